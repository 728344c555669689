"""What a model makes of the rows around an event."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from tsad.alarms.events import places
from tsad.alarms.model import FittedModel
from tsad.io.chunk import Chunk, Scored
from tsad.kernels.engine import Engine
from tsad.preprocessing.channels import SCORED, Role
from tsad.preprocessing.gaps import filled_from_others

_ANCHOR_ROWS = 9
_STEPWISE = (Role.DIFFERENCED, Role.COUNTER, Role.ANGLE)


class Explainer:
    """A model, and where it computes."""

    def __init__(self, fitted: FittedModel, engine: Engine, *, in_place: bool) -> None:
        """`in_place` says that it was fitted on these very rows, which must not be matched to themselves."""
        self.fitted, self.engine, self.in_place = fitted.with_details().to(engine.device), engine, in_place
        self.channels = self.fitted.ensemble.preparation.channels
        self._starts: list[Any] = []
        self._rows_before = [0]
        self._has_values = False

    @property
    def inputs(self) -> list[str]:
        """Those that the user named."""
        return self.channels.named(Role.INPUT, Role.STATE)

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
        """What each of these channels should have read, if the model has an opinion."""
        stepwise = [name for name in names if self.channels.roles[name] in _STEPWISE]
        lines = self.details(scored, "expected") | self._carried_on(scored.chunk, event, stepwise)
        known = [name for name in names if name in lines and not np.isnan(lines[name]).all()]
        return {name: lines[name].clip(*self._plausible(scored.chunk, name)) for name in known}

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

    def _carried_on(self, chunk: Chunk, event: slice, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Each channel's level before the event, moved only by the steps that the other channels explain.

        Members expect the last reading plus a step, which would copy a fault one row late.
        """
        lines = {name: np.full(len(chunk), np.nan) for name in names}
        if names and event.start:
            rows = slice(max(0, event.start - _ANCHOR_ROWS), event.stop)
            for name, steps in self._unexplained_steps(chunk, names).items():
                strayed = np.nancumsum(steps[rows])
                strayed -= np.median(strayed[: event.start - rows.start])
                lines[name][rows] = chunk.values[rows, self.fitted.channels.index(name)] - strayed
        return lines

    @torch.inference_mode()
    def _unexplained_steps(self, chunk: Chunk, names: Sequence[str]) -> dict[str, np.ndarray]:
        preparation, scored = self.fitted.ensemble.preparation, self.channels.named(*SCORED)
        readings = preparation.upload(chunk, self.fitted.series_of(chunk))
        span, hidden = preparation(readings), [scored.index(name) for name in names]
        known = torch.cat([span.values, span.context], 1)[:, : len(preparation.precision)].clone()
        known[:, hidden] = torch.nan
        guess = filled_from_others(known, preparation.precision)[:, : len(scored)]
        steps = preparation.of_scored(readings.values) - preparation.restore(guess, span, readings)
        return dict(zip(names, steps[:, hidden].T.cpu().numpy(), strict=True))
