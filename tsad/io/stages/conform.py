"""Bringing data to the step that a model learnt, where that is certain."""

from collections.abc import Iterator

import numpy as np

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.durations import describe_seconds, to_seconds
from tsad.io.options import ReadOptions
from tsad.io.stages.resample import MAX_GROWTH
from tsad.io.time.cadence import FEW_STEPS, LASTING_STEPS, Cadence, seconds_per_unit
from tsad.io.time.clock import Clock


def grid_for(name: str, clock: Clock | None, cadence: Cadence, options: ReadOptions) -> float | None:
    """The step in seconds to resample to: that of --resample, or the model's if its rows span several."""
    expected = options.hints.step
    if options.resample is not None:
        return _given_grid(name, clock, cadence, options)
    if clock is None or cadence.steps < FEW_STEPS or not cadence.is_unlike(expected):
        return None
    assert cadence.step
    assert expected
    rows, step = expected / cadence.step, describe_seconds(expected)
    if clock.has_dates and rows > 1 and (not cadence.is_even or abs(rows / round(rows) - 1) < 0.02):
        options.notes.note(
            name, f"its rows are averaged to the model's step, and results have one every {step}"
        )
        return expected
    remedy = f"pass --resample {step} to average them" if rows > 1 else "train a model at this step"
    if not clock.has_dates:
        remedy += ", or --time none if those are no times"
    raise other_step(name, cadence.step, expected, remedy)


def other_step(name: str, step: float, expected: float, remedy: str) -> TsadError:
    theirs, ours = describe_seconds(step), describe_seconds(expected)
    return TsadError(f"{name}: its rows come every {theirs}, but the model's step is {ours}; {remedy}")


def at_one_step(
    chunks: Iterator[Chunk], name: str, clock: Clock, first: Cadence, expected: float, channel: int | None
) -> Iterator[Chunk]:
    """The chunks, until a series goes on at another fixed step. One with no fixed step may just be idle.

    With a `channel`, only the rows count that have a reading of it.
    """
    tails: dict[str | None, np.ndarray] = {}
    unit = seconds_per_unit(clock)
    for chunk in chunks:
        if chunk.active and chunk.time is not None:
            time = chunk.time.view(np.int64) if clock.has_dates else chunk.time
            time = time if channel is None else time[~np.isnan(chunk.values[:, channel])]
            time = np.concatenate([tails.get(chunk.series, time[:0]), time])
            ends = time[::LASTING_STEPS]
            tails[chunk.series] = time[(len(ends) - 1) * LASTING_STEPS :].copy()
            is_odd = abs((ends[1:] - ends[:-1]) * (unit / LASTING_STEPS / expected) - 1) > 0.15
            for start in is_odd.nonzero()[0] * LASTING_STEPS:
                pauses = np.diff(time[start : start + LASTING_STEPS + 1]) * unit
                if np.count_nonzero(abs(pauses / expected - 1) < 0.05) > 0.9 * LASTING_STEPS:
                    continue  # a gap, as between stretches
                cadence = Cadence.of_pauses(pauses[pauses >= 0], clock)
                if cadence.step and cadence.has_left(expected, first):
                    middle = time[start + LASTING_STEPS // 2]
                    when = middle.astype("M8[ns]").astype("M8[s]") if clock.has_dates else middle
                    step, longer = map(describe_seconds, (expected, max(expected, cadence.step)))
                    in_training = f" ({longer} in training)" * (longer != step)
                    remedy = f"pass --resample {step}{in_training}, or leave them out with --exclude"
                    raise other_step(f"{name}, around {when}", cadence.step, expected, remedy)
        yield chunk


def _given_grid(name: str, clock: Clock | None, cadence: Cadence, options: ReadOptions) -> float:
    if clock is None:
        raise TsadError(f"{name}: --resample needs a time column, and none was found; name it with --time")
    grid, step, expected = to_seconds(options.resample, "--resample"), cadence.step, options.hints.step
    if expected and Cadence(grid).is_unlike(expected):
        raise TsadError(
            f"--resample {options.resample} is not the model's step of {describe_seconds(expected)}; "
            "drop it, or train a model with it"
        )
    if step is not None and step > MAX_GROWTH * grid * 1.001:
        raise TsadError(
            f"{name}: --resample {options.resample} would make {step / grid:,.0f} rows "
            f"of each one; choose a step nearer to the data's {describe_seconds(step)}"
        )
    return grid
