"""A model: an ensemble and its alarm rules, and the results that they give for a chunk."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
import torch

from tsad.alarms.decider import Decider
from tsad.alarms.events import EventRules
from tsad.alarms.observation import Observation
from tsad.alarms.rules import Rules
from tsad.alarms.suppression import Suppression
from tsad.alarms.terms import DAY, Terms
from tsad.errors import TsadError
from tsad.io.chunk import Chunk, Scored
from tsad.io.repairs import Repairs
from tsad.io.results.tables import Columns
from tsad.io.rows import BLANK_SERIES
from tsad.kernels.engine import Engine
from tsad.kernels.wanted import Wanted
from tsad.model.download import downloaded
from tsad.model.provenance import Provenance
from tsad.model.replay import AbsentBuffer, ReplayBuffer
from tsad.preprocessing.channels import SCORED, Role, Scaling
from tsad.preprocessing.preparation import Readings
from tsad.preprocessing.scaling import typical_scaling
from tsad.scoring.baseline import SETTLING_BLOCKS, Baselines, Settling
from tsad.scoring.ensemble import Ensemble

NEWCOMER = "(new)"
"""The key that stands for every asset which a fleet's model has not seen."""
_COPIES = WeakKeyDictionary[Ensemble, dict[torch.device, Ensemble]]()
"""An ensemble stays on a card for as long as it lives on the host."""


@dataclass(frozen=True)
class FittedModel:
    """What `tsad.Model` holds."""

    ensemble: Ensemble
    rules: Rules
    events: EventRules = field(default_factory=EventRules)
    provenance: Provenance = field(default_factory=Provenance)
    suppression: Suppression = field(default_factory=Suppression)
    replay: ReplayBuffer | AbsentBuffer | None = field(default=None, repr=False)
    details: bool = False
    """Whether results have each member's score, and each channel's share and expected value."""
    repairs: Repairs = field(default_factory=Repairs)
    """Those that its results allow for. Like `details`, they are no part of its file."""
    digest: str | None = field(default=None, init=False)
    """That of the file that it came from. A changed model has none."""

    @property
    def channels(self) -> tuple[str, ...]:
        return self.ensemble.preparation.names

    @property
    def thresholds(self) -> dict[str, float]:
        return self.rules.score.thresholds

    @cached_property
    def fleet(self) -> bool:
        return "" not in self.ensemble.preparation.scalings

    @property
    def threshold(self) -> float | dict[str, float]:
        """As users see it: a number, or for a fleet one for each series."""
        return dict(self.thresholds) if self.fleet else self.thresholds[""]

    @cached_property
    def look_back(self) -> int:
        """A row's result depends on this many rows before it, and on no earlier one."""
        of_scores = self.ensemble.look_back
        of_rules = (max(rule.look_back, of_scores + rule.scores_back) for rule in self.rules.enabled())
        return max(of_rules, default=of_scores) + self.suppression.look_back

    @cached_property
    def look_ahead(self) -> int:
        return self.ensemble.look_ahead + self.suppression.look_ahead

    @cached_property
    def inner_reach(self) -> tuple[int, int]:
        """The look-back and look-ahead, given the evidence of the members that have no baseline."""
        back, ahead = (0, 0) if self.suppression.is_active else self.ensemble.outer_reach
        of_rules = max((rule.look_back for rule in self.rules.enabled()), default=0)
        return max(self.look_back - back, of_rules), self.look_ahead - ahead

    @property
    def warm_up(self) -> float:
        """How long before a row its series' rows bear on its score, across gaps and stops.

        It is in seconds for dates, in a numeric clock's own unit, and in rows where there is no clock.
        """
        return self.settling.warm_up(self.look_back) if self.settling else 0

    @property
    def settling(self) -> Settling | None:
        return self.ensemble.settling if self.ensemble.conditional else None

    @property
    def errors_digest(self) -> str:
        return self.ensemble.errors_digest

    def against_training(self) -> Self:
        """The same model with no baseline, so that a fault stays flagged however long it lasts."""
        return replace(self, ensemble=self.ensemble.changed(settling=None)).known_as(self.digest)

    @property
    def timing(self) -> dict[str, int]:
        """What results keep beside their rows, so that events and lead times can be found from them."""
        return {"look_ahead": self.look_ahead, **self.events.model_dump()}

    @cached_property
    def terms(self) -> Terms:
        facts, step = self.provenance, self.provenance.step or 0
        has_dates = any(each.start for each in facts.history) or (step and not facts.history)
        day = DAY if has_dates else (step or 1) * max(facts.rows / SETTLING_BLOCKS, 1)
        day = self.settling.block if self.settling else day
        scored, limits = self.ensemble.preparation.channels.scored, self.rules.limit.limits(self.ensemble)
        return Terms(
            self.channels,
            facts.units,
            step,
            day,
            self.events.merge_gap,
            limits=tuple(each._replace(channel=scored.item(each.channel)) for each in limits),
            independent=tuple(scored[self.ensemble.is_independent.cpu().numpy()].tolist()),
            inputs=tuple(self.ensemble.preparation.channels.having(Role.INPUT).tolist()),
            wander=facts.wander,
            repairs=self.repairs,
        )

    @cached_property
    def decider(self) -> Decider:
        return Decider(self.ensemble, self.rules, self.suppression)

    @cached_property
    def columns(self) -> Columns:
        """Of its results."""
        scored = [self.channels[each] for each in self.ensemble.preparation.channels.scored]
        details = [f"member.{self.ensemble.members[each].settings.name}" for each in self.ensemble.counted]
        details += [f"{kind}.{name}" for kind in ("share", "expected") for name in scored]
        return Columns(self.channels, reason=True, details=tuple(details) if self.details else ())

    def to(self, device: torch.device) -> Self:
        """The same model with its tensors on `device`."""
        here = self.ensemble.preparation.scored.device
        if here == device or (here.type == device.type and device.index is None):
            return self
        copies = _COPIES.setdefault(self.ensemble, {}) if device.type == "cuda" else {}
        if device not in copies:
            copies[device] = copy.deepcopy(self.ensemble).to(device)
        return replace(self, ensemble=copies[device]).known_as(self.digest)

    def with_details(self, details: bool = True) -> Self:
        return replace(self, details=details).known_as(self.digest)

    def warn_of_unknown(self, repairs: Repairs, seen: Iterable[str | None]) -> None:
        """Of repairs for a series that neither it knows nor the data has shown."""
        repairs.warn_of_unknown({name for name in (*self.thresholds, *seen) if name})

    def with_repairs(self, repairs: Repairs) -> Self:
        return replace(self, repairs=repairs).known_as(self.digest)

    def known_as(self, digest: str | None) -> Self:
        object.__setattr__(self, "digest", digest)
        return self

    def with_scalings(self, scalings: dict[str, Scaling]) -> Self:
        preparation = self.ensemble.preparation.with_scalings(scalings)
        return replace(self, ensemble=self.ensemble.changed(preparation=preparation))

    def adopting(self, series: Iterable[str], margin: float | None = None) -> Self:
        """The model with the fleet's typical scaling and levels for those series that it has not seen."""
        if not self.fleet or not (new := [each for each in series if each not in self.thresholds]):
            return self
        typical = typical_scaling(list(self.ensemble.preparation.scalings.values()))
        rules = self.rules.adopting(new, margin or self.provenance.newcomer_margin or 1)
        return replace(self.with_scalings(dict.fromkeys(new, typical)), rules=rules).known_as(self.digest)

    @cached_property
    def with_newcomer(self) -> Self:
        """The model that has every key which `series_of` gives."""
        return self.adopting([NEWCOMER] if self.provenance.newcomer_margin else [])

    def series_of(self, chunk: Chunk) -> str:
        """The key of a chunk's scaling and threshold."""
        return self.key_of(chunk.series)

    def key_of(self, series: str | None) -> str:
        if not self.fleet:
            return ""
        if series is None:
            raise TsadError("the model is of a fleet; say which series the rows are from with --series")
        if series in self.ensemble.preparation.scalings:
            return series
        if not self.provenance.newcomer_margin or series == BLANK_SERIES:
            raise TsadError(
                f"the model has not seen series {series!r}; "
                "add it from some of its normal rows with `tsad calibrate MODEL DATA --out MODEL2`"
            )
        return NEWCOMER

    def threshold_of(self, series: str | None) -> float:
        return self._knowing([key := self.key_of(series)]).thresholds[key]

    def _knowing(self, keys: Sequence[str]) -> Self:
        return self.with_newcomer if NEWCOMER in keys else self

    def score(
        self, chunk: Chunk, engine: Engine, baselines: Baselines | None = None, around: Chunk | None = None
    ) -> Scored:
        """Score a chunk as if it were its whole stretch. The caller drops rows too near a false end.

        It needs only a halo of the `inner_reach`, if it is part of one `around` it that has the whole halo.
        """
        model = self._knowing([key := self.series_of(chunk)])

        def uploaded(rows: Chunk) -> Readings:
            return self._with_wanted(model.ensemble.preparation.upload(rows, key), [rows])

        readings = replace(uploaded(chunk), around=uploaded(around)) if around else uploaded(chunk)
        return model._scored(chunk, readings, engine, baselines)

    def can_join(self, chunk: Chunk) -> bool:
        """Whether `score_together` takes it. Suppression rests on one stretch of one series."""
        is_plain = chunk.origin is None and not self.suppression.is_active
        return is_plain and len(chunk) >= self.ensemble.shortest_joined

    def score_together(
        self, chunks: Sequence[Chunk], engine: Engine, baselines: Baselines | None = None
    ) -> Scored:
        """What `score` gives for each chunk, from one pass and laid end to end."""
        model = self._knowing(keys := [*map(self.series_of, chunks)])
        readings = model.ensemble.preparation.upload_together(chunks, keys, timed=self.ensemble.reads_time)
        return model._scored(chunks[0], self._with_wanted(readings, chunks), engine, baselines)

    def _with_wanted(self, readings: Readings, chunks: Sequence[Chunk]) -> Readings:
        """The members need speak only of the rows that get a result, and of those that it draws on."""
        length, before, after = np.array([(len(chunk), *chunk.halo) for chunk in chunks]).T
        if self.suppression.is_active or not (before.any() or after.any()):
            return readings
        ends, (back, ahead) = length.cumsum(), self.ensemble.evidence_reach
        wanted = Wanted(ends - length + before, ends - after)
        return replace(readings, wanted=wanted.widened(self.look_back - back, self.look_ahead - ahead))

    @torch.inference_mode()
    def _scored(
        self, chunk: Chunk, readings: Readings, engine: Engine, baselines: Baselines | None
    ) -> Scored:
        output = self.ensemble(readings, engine, expected=True, baselines=baselines)
        names = self.ensemble.preparation.channels.named(*SCORED)
        replaced = baselines.replaced(names, engine.device) if baselines else None
        seen = Observation(self.ensemble, readings, output, replaced)
        return downloaded(chunk, seen, self.decider(seen), details=self.details)
