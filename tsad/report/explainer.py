"""What a model makes of the rows around an event."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from tsad.errors import TsadError
from tsad.evaluation.results import Results
from tsad.io.chunk import Chunk, Scored, places
from tsad.kernels.engine import Engine
from tsad.model.fitted import FittedModel
from tsad.persistence.model_file import model_digest
from tsad.preprocessing.channels import SCORED, Role
from tsad.preprocessing.gaps import filled_from_others

FEWEST_BEFORE = 20
"""With fewer rows before an event, they may all be part of its fault, and say nothing of what is usual."""

_ANCHOR_ROWS = 9
_FAR = 4  # times what is usual
_STEPWISE = (Role.DIFFERENCED, Role.COUNTER, Role.ANGLE)


class Explainer:
    """A model, and where it computes."""

    def __init__(self, fitted: FittedModel, engine: Engine, *, in_place: bool) -> None:
        """`in_place` says that it was fitted on these very rows, which must not be matched to themselves."""
        self.fitted = fitted.with_newcomer.with_details().to(engine.device)
        self.engine, self.in_place = engine, in_place
        self.channels = self.fitted.ensemble.preparation.channels
        self._starts: list[Any] = []
        self._rows_before = [0]
        self._has_values = False

    def vouch_for(self, results: Results) -> None:
        """Refuse the results of another model, and tell those that keep no settings what this one's were."""
        if results.stored.get("model", digest := model_digest(self.fitted)) != digest:
            raise TsadError(f"{results.name} was scored by another model; give that one, or drop --model")
        results.stored = {"threshold": self.fitted.threshold, **self.fitted.timing, **results.stored}

    @property
    def inputs(self) -> list[str]:
        """Those that the user named."""
        return self.channels.named(Role.INPUT, Role.STATE)

    @property
    def knows_spread(self) -> bool:
        """Whether its expected values come with their usual errors. Such values never follow a fault."""
        return any(each.settings.view != "past" for each in self.fitted.ensemble.conditional.values())

    def follow(self, chunk: Chunk) -> None:
        """Count rows as fitting did: through the stretches that are active and not blank."""
        if not self.in_place:
            return
        if chunk.offset == 0:
            self._starts.append(places(chunk)[0])
            self._rows_before.append(self._rows_before[-1])
            self._has_values = False
        self._has_values |= chunk.active and bool(chunk.mask.any())
        if self._has_values:
            self._rows_before[-1] = self._rows_before[-2] + chunk.offset + len(chunk)

    def origin(self, chunk: Chunk) -> int | None:
        """The place in training of some rows that have been followed."""
        if not self.in_place:
            return None
        return self._rows_before[bisect_right(self._starts, places(chunk)[0]) - 1] + chunk.offset

    def score(self, chunk: Chunk) -> Scored:
        return self.fitted.score(replace(chunk, origin=self.origin(chunk)), self.engine)

    def details(self, scored: Scored, kind: str) -> dict[str, np.ndarray]:
        """The columns of one kind, such as "member", by their own names."""
        names = self.fitted.columns.details
        lines = zip(names, scored.details_of(len(names)).T, strict=True)
        return {name.partition(".")[2]: line for name, line in lines if name.startswith(f"{kind}.")}

    def expected(self, scored: Scored, event: slice, names: Sequence[str]) -> dict[str, np.ndarray]:
        """What an event's channels should have read, where the model has an opinion. The first leads it.

        Members with no spread copy a fault one row late. If it shows without them, the
        channels are instead carried on from their last usual rows, moved only as the other channels explain.
        """
        chunk, said = scored.chunk, self.details(scored, "expected")
        own = {name: self._unexplained(chunk, name, names) for name in names if name in said}
        shows = bool(own) and not self.knows_spread and _left_its_path(next(iter(own.values())), event)
        lines = {}
        for name, part in own.items():
            line = said[name]
            if shows or self.channels.roles[name] in _STEPWISE:
                carried = chunk.values[:, self.fitted.channels.index(name)] - _since_usual(part, event)
                line = np.where(np.isnan(carried), line, carried)
            if not np.isnan(line).all():
                lines[name] = line if self.knows_spread else line.clip(*self._plausible(chunk, name))
        return lines

    def training_range(self, chunk: Chunk, name: str) -> tuple[float, float] | None:
        """None for a counter or an angle, of which training kept only the steps."""
        if self.channels.roles[name] in (Role.COUNTER, Role.ANGLE):
            return None
        scaling = self.fitted.ensemble.preparation.scalings[self.fitted.series_of(chunk)]
        column = self.fitted.channels.index(name)
        return float(scaling.low[column]), float(scaling.high[column])

    def known_states(self, name: str) -> tuple[float, ...]:
        switches = {Role.CONTEXT: (0.0, 1.0), Role.IDLE: (0.0,)}
        return self.channels.states.get(name) or switches.get(self.channels.roles[name], ())

    def _plausible(self, chunk: Chunk, name: str) -> tuple[float, float]:
        """The range seen in training or here. Beside a fault, a regression may expect a negative flow."""
        limits = self.training_range(chunk, name) or (-np.inf, np.inf)
        seen = np.r_[limits, chunk.values[:, self.fitted.channels.index(name)]]
        return np.fmin.reduce(seen), np.fmax.reduce(seen)

    @torch.inference_mode()
    def _unexplained(self, chunk: Chunk, name: str, suspects: Sequence[str]) -> np.ndarray:
        """What the inputs and sound channels leave of each reading; if steps are scored, of their sum."""
        preparation, scored = self.fitted.ensemble.preparation, self.channels.named(*SCORED)
        readings = preparation.upload(chunk, self.fitted.series_of(chunk))
        span = preparation(readings)
        known = torch.cat([span.values, span.context], 1)[:, : len(preparation.precision)].clone()
        known[:, [scored.index(each) for each in suspects if each in scored]] = torch.nan
        guess = filled_from_others(known, preparation.precision)[:, : len(scored)]
        left = preparation.of_scored(readings.values) - preparation.restore(guess, span, readings)
        own = left[:, scored.index(name)].cpu().numpy()
        return np.nancumsum(own) if self.channels.roles[name] in _STEPWISE else own


def _since_usual(line: np.ndarray, event: slice) -> np.ndarray:
    """How far a line is from its last usual rows, from those to the event's end; NaN elsewhere.

    A fault often begins before its alarm does, so the rows just before an event may not be usual.
    """
    before, change = line[: event.start], np.full(len(line), np.nan)
    distance = np.abs(before - _median(before))
    usual = np.flatnonzero(distance <= _FAR * _median(distance))[-_ANCHOR_ROWS:]
    if len(usual) and len(before) >= FEWEST_BEFORE:
        since = slice(usual[-1] + 1, event.stop)
        change[since] = line[since] - _median(line[usual])
    return change


def _left_its_path(line: np.ndarray, event: slice) -> bool:
    """Whether a line moved far more in the event than it used to in as many rows, or in fewer."""
    before = line[: event.start]
    longest = max(1, min(event.stop - event.start + _ANCHOR_ROWS // 2, len(before) // 2))
    reach = max(_median(np.abs(before[lag:] - before[:-lag])) for lag in (longest, -(-longest // 2)))
    return bool(_FAR * reach < np.fmax.reduce(np.abs(_since_usual(line, event))))


def _median(values: np.ndarray) -> float:
    present = values[~np.isnan(values)]
    return float(np.median(present)) if len(present) else np.nan
