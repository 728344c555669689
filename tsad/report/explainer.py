"""What a model makes of the rows around an event."""

from bisect import bisect_right
from collections.abc import Iterable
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
_FAR = 5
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

    def expected(self, scored: Scored, event: slice, name: str, suspects: Iterable[str]) -> np.ndarray | None:
        """What a channel should have read, if the model has an opinion. `suspects` may be faulty too.

        Members expect a channel that wanders to be where it last was, and so copy a fault one row late. Such
        a channel is instead carried on from before the event, moved only as the other channels explain.
        """
        if (line := self.details(scored, "expected").get(name)) is None:
            return None
        chunk = scored.chunk
        actual = chunk.values[:, self.fitted.channels.index(name)]
        own = self._unexplained(chunk, name, suspects)
        if self.channels.roles[name] in _STEPWISE:
            line = actual - _since_before(np.nancumsum(own), event)
        elif _left_its_path(own, actual - line, event):
            line = actual - _since_before(own, event)
        return None if np.isnan(line).all() else line.clip(*self._plausible(chunk, name))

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
    def _unexplained(self, chunk: Chunk, name: str, suspects: Iterable[str]) -> np.ndarray:
        """What the inputs and sound channels leave of each reading, or of each step if those are scored."""
        preparation, scored = self.fitted.ensemble.preparation, self.channels.named(*SCORED)
        readings = preparation.upload(chunk, self.fitted.series_of(chunk))
        span = preparation(readings)
        known = torch.cat([span.values, span.context], 1)[:, : len(preparation.precision)].clone()
        known[:, [scored.index(each) for each in (name, *suspects) if each in scored]] = torch.nan
        guess = filled_from_others(known, preparation.precision)[:, : len(scored)]
        left = preparation.of_scored(readings.values) - preparation.restore(guess, span, readings)
        return left[:, scored.index(name)].cpu().numpy()


def _since_before(line: np.ndarray, event: slice) -> np.ndarray:
    """How far a line is from where it was just before the event. NaN away from the event."""
    first, change = max(0, event.start - _ANCHOR_ROWS), np.full(len(line), np.nan)
    change[first : event.stop] = line[first : event.stop] - _median(line[first : event.start])
    return change


def _left_its_path(own: np.ndarray, errors: np.ndarray, event: slice) -> bool:
    """Whether a channel's own part used to step far less than the members err, and moved far in the event."""
    before = own[: event.start]
    lags = 1, max(1, min(event.stop - event.start, len(before) // 2))
    step, reach = (_median(np.abs(before[lag:] - before[:-lag])) for lag in lags)
    moved = np.fmax.reduce(np.abs(_since_before(own, event)))
    return bool(_FAR * step < _median(np.abs(errors[: event.start])) and _FAR * reach < moved)


def _median(values: np.ndarray) -> float:
    present = values[~np.isnan(values)]
    return float(np.median(present)) if len(present) else np.nan
