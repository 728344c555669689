"""How often a recording has a row, and which way its time runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tsad.io.time.clock import Clock

LONG_GAP_STEPS = 20
FEW_STEPS = 20
"""Fewer do not show how often rows come."""
LASTING_STEPS = 200
"""So many at another fixed step show that a logger was set to it."""


@dataclass(frozen=True)
class Cadence:
    """Lengths are in seconds."""

    step: float | None = None
    tick: float = 0.0
    """From one time to the next. It is longer than the step if several rows share each time."""
    steps: int = 0
    """How many ticks were seen."""
    newest_first: bool = False
    start: float = 0.0
    """The earliest time seen, by which files are put in order."""
    end: float = 0.0
    """The latest time seen."""
    is_even: bool = True
    """False if rows come at no fixed step, so that `step` is their mean."""

    @classmethod
    def of(cls, series: list[np.ndarray], overall: np.ndarray, clock: Clock) -> "Cadence":
        """From the first times of each series or tag; or, if each has but one, from all together."""
        if not len(overall):
            return cls()
        start, end = float(overall.min()), float(overall.max())
        moves = _moves(series)
        if not moves.any():
            series = [overall[np.sort(np.unique(overall, return_index=True)[1])]]
            moves = np.diff(series[0])
        if not moves.any():
            return cls(start=start, end=end)
        newest_first = np.count_nonzero(moves < 0) > 2 * np.count_nonzero(moves > 0)
        if moves.min() < 0:
            moves = _moves([np.sort(times) for times in series])
        steps = moves * seconds_per_unit(clock)
        ticks = steps[steps > 0]
        tick = float(np.sort(ticks)[(len(ticks) - 1) // 2])
        near = ticks[(ticks > 0.6 * tick) & (ticks < 1.6 * tick)]
        is_even = len(near) >= 0.7 * len(ticks) or len(ticks) < FEW_STEPS
        is_even = is_even or bool(np.isclose(ticks[1:], ticks[:-1], 0.1, 0).mean() > 0.98)  # but for a change
        if not is_even:
            tick = float(f"{np.minimum(ticks, 100 * tick).mean():.3g}")
        elif abs(near.mean() / tick - 1) > 0.02:  # rounded times: 360 Hz ticks by 3, 3 and 2 ms
            tick = float(near.mean())
        sharing = len(steps) / len(ticks) if len(steps) > 1.4 * len(ticks) > 10 else 1
        if abs(round(sharing) / sharing - 1) < 0.05:
            sharing = round(sharing)
        return cls(float(f"{tick / sharing:.9g}"), tick, len(ticks), bool(newest_first), start, end, is_even)

    @classmethod
    def of_pauses(cls, seconds: Sequence[float] | np.ndarray, clock: Clock | None) -> "Cadence":
        if clock is None or not len(seconds):
            return cls()
        times = np.cumsum(np.append(0, seconds)) / seconds_per_unit(clock)
        return cls.of([times], times, clock)

    def is_unlike(self, step: float | None) -> bool:
        """Whether rows plainly come at another step. A mean of uneven steps is only a rough guide."""
        tolerance = 1.2 if self.is_even else 3
        return bool(step and self.step and not 1 / tolerance < self.step / step < tolerance)

    def has_left(self, step: float, before: "Cadence") -> bool:
        """Whether rows now come at another fixed step. Copies and a coarse clock leave the tick as it was."""
        tick = step if before.is_unlike(step) else before.tick or step
        is_sure = self.is_even and self.steps >= FEW_STEPS
        return is_sure and self.is_unlike(step) and Cadence(self.tick).is_unlike(tick)

    def long_gap(self, expected: float | None) -> float:
        """The longest pause within a stretch. The step a model expects counts unless ours plainly differs."""
        step = self.step
        if expected and (step is None or self.steps < FEW_STEPS or 1 / 3 < step / expected < 3):
            step = expected
        if step is None:
            return np.inf
        shared_tick = self.tick if self.step and self.tick > 1.3 * self.step else 0
        return max(LONG_GAP_STEPS * step, 2 * shared_tick) * 1.001


def _moves(series: list[np.ndarray]) -> np.ndarray:
    """From each time to the next of its own series."""
    moves = [times[1:] - times[:-1] for times in series if len(times) > 1]
    return np.concatenate(moves) if moves else np.empty(0)


def seconds_per_unit(clock: Clock) -> float:
    return 1e-9 if clock.has_dates else clock.unit if clock.kind == "number" else 1.0
