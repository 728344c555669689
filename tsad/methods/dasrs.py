"""DASRS Rest (Dias 2019): a row is as surprising as its last few levels are rare so far."""

import json
import os
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from tsad.errors import TsadError
from tsad.io.output import atomic
from tsad.kernels import dasrs as kernel
from tsad.schema import Schema

STATE_FORMAT = 1
THRESHOLD = 0.5
"""A score is one over a whole number, so only a run that is new and not damped lies above this."""

_MOST_COUNTER_BITS = 25
_Count = Annotated[int, Field(ge=0, lt=2**62)]


def probation_rows(rows: int) -> int:
    """How many of a series' first rows a detector may learn from without being scored, as in NAB."""
    return min(rows * 15 // 100, 750)


class DasrsResult(NamedTuple):
    """DASRS's answer for one row."""

    score: float
    """From 0 to 1, or NaN if the row has no value or the range is still being learned."""
    anomaly: bool
    top_channel: int
    """The index of the channel with the highest score, or -1."""


class DasrsScores(NamedTuple):
    """The fields of `DasrsResult`, as one array each."""

    score: np.ndarray
    anomaly: np.ndarray
    top_channel: np.ndarray


class _Settings(BaseModel):
    theta: int = Field(ge=1, le=2**20)
    sequence_size: int = Field(ge=1)
    probation: _Count
    rest: _Count


class _ChannelState(BaseModel):
    limits: tuple[FiniteFloat, FiniteFloat]
    waiting: list[FiniteFloat] | None
    registers: tuple[_Count, _Count, _Count, _Count]
    counts: list[tuple[_Count, _Count]]


class _State(Schema):
    method: str = "dasrs"
    format: int = STATE_FORMAT
    settings: _Settings
    channels: list[_ChannelState]


class Dasrs:
    """A streaming detector that needs no training, in memory that never grows.

    Each channel is cut into levels, and every run of `sequence_size` levels is counted. A row scores one
    over its run's count, damped for `rest` rows after a new run, and takes its highest channel's score.
    A score of 1 after probation is an anomaly. Missing values are passed over.

    Args:
        channels: How many values a row has.
        low, high: The usual range, for all channels or for each. Without it a channel takes the range of
            its probation, during which it has no score.
        theta: How many levels the range is cut into.
        sequence_size: How many consecutive levels make a run.
        probation: How many values of a channel pass before it may raise an alarm.
        rest: How long scores stay damped; a fifth of the probation by default.

    Example:
        >>> detector = tsad.Dasrs(low=0, high=100, probation=10)
        >>> detector.update_many([20, 21] * 10).anomaly.any(), detector.update(95).anomaly
        (np.False_, True)
        >>> detector.interrupt()
        >>> detector.save("state.json")
        >>> tsad.Dasrs.load("state.json").state() == tsad.Dasrs.from_state(detector.state()).state()
        True
    """

    def __init__(
        self,
        *,
        channels: int = 1,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        theta: int = 7,
        sequence_size: int = 2,
        probation: int = 750,
        rest: int | None = None,
    ) -> None:
        try:
            rest = probation // 5 if rest is None else rest
            self._settings = _Settings(
                theta=theta, sequence_size=sequence_size, probation=probation, rest=rest
            )
        except ValidationError as error:
            raise TsadError(f"DASRS cannot use this setting: {_first_problem(error)}") from None
        if channels < 1:
            raise TsadError(f"DASRS needs at least one channel, not {channels}")
        self._bits = kernel.level_bits(self._settings.theta)
        run_bits = self._bits * self._settings.sequence_size
        if run_bits + np.log2(channels) > _MOST_COUNTER_BITS:
            raise TsadError(
                f"theta {theta} and a sequence size of {sequence_size} give too many runs to count "
                f"for {channels} channels; lower one of them"
            )
        self._counts = np.zeros((channels, 1 << run_bits), np.int64)
        self._registers = np.zeros((channels, 4), np.int64)
        self._ranges = np.zeros((channels, 2))
        self._waiting: dict[int, list[float]] = {}  # the first values of channels that have no range yet
        if low is not None or high is not None:
            self._ranges = _checked_ranges(low, high, channels)
        elif probation < 2:
            raise TsadError("DASRS cannot learn a range without probation; give low and high, or a probation")
        else:
            self._waiting = {channel: [] for channel in range(channels)}

    @property
    def channels(self) -> int:
        """How many values a row has."""
        return len(self._ranges)

    def update(self, row: ArrayLike) -> DasrsResult:
        """Take the next row.

        Args:
            row: A number, or one for each channel. NaN is a missing value.

        Returns:
            A named tuple: the `score`, from 0 to 1 or NaN if there is none yet; whether it is an `anomaly`;
            and the index of the `top_channel`, or -1.
        """
        score, anomaly, top_channel = self.update_many(_numbers(row).reshape(1, -1))
        return DasrsResult(float(score[0]), bool(anomaly[0]), int(top_channel[0]))

    def update_many(self, rows: ArrayLike) -> DasrsScores:
        """Take the next rows, with exactly the results of `update` on each.

        Args:
            rows: An array of rows by channels; for one channel, also a flat one.

        Returns:
            A named tuple of arrays: `score`, `anomaly` and `top_channel`.
        """
        values = _numbers(rows)
        if values.ndim == 1 and (self.channels == 1 or not values.size):
            values = values.reshape(-1, self.channels)
        if values.ndim != 2 or values.shape[1] != self.channels:
            raise TsadError(f"DASRS expects rows of {self.channels} values, but got the shape {values.shape}")
        if self._waiting:
            values = self._learn_ranges(values.copy())
        return self._advance(values, slice(None))

    def interrupt(self) -> None:
        """Mark a gap in the stream: the counts stay, and the next row starts a new run."""
        self._registers[:, kernel.RUN_LENGTH] = 0

    def state(self) -> dict[str, Any]:
        """All that the detector has learned.

        Returns:
            Plain values, ready for JSON and for `from_state`.
        """
        channels = [
            _ChannelState(
                limits=self._ranges[channel].tolist(),
                waiting=self._waiting.get(channel),
                registers=self._registers[channel].tolist(),
                counts=[(int(run), int(counts[run])) for run in np.flatnonzero(counts)],
            )
            for channel, counts in enumerate(self._counts)
        ]
        return _State(settings=self._settings, channels=channels).model_dump(mode="json")

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Go on from a state.

        Args:
            state: What `state()` gave.

        Returns:
            That detector, ready for its next row.
        """
        if not isinstance(state, dict) or state.get("method") != "dasrs":
            raise TsadError("this is not a DASRS state; give one that tsad saved")
        if state.get("format") != STATE_FORMAT:
            raise TsadError(f"the state has format {state.get('format')!r}, not {STATE_FORMAT}; upgrade tsad")
        try:
            saved = _State.model_validate(state)
        except ValidationError as error:
            raise TsadError(f"the state is damaged ({_first_problem(error)}); start a new one") from None
        low, high = np.array([channel.limits for channel in saved.channels]).reshape(-1, 2).T
        detector = cls(channels=len(saved.channels), low=low, high=high, **saved.settings.model_dump())
        for index, channel in enumerate(saved.channels):
            runs, counts = np.array(channel.counts, np.int64).reshape(-1, 2).T
            overdue = channel.waiting is not None and len(channel.waiting) >= saved.settings.probation
            if overdue or (runs >= detector._counts.shape[1]).any():
                raise TsadError(
                    f"the state is damaged (channel {index} defies its settings); start a new one"
                )
            detector._counts[index, runs] = counts
            detector._registers[index] = channel.registers
            if channel.waiting is not None:
                detector._waiting[index] = channel.waiting
        return detector

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state as JSON. A crash leaves the old file whole.

        Args:
            path: The file to write.
        """
        with atomic(Path(path)) as temporary:
            temporary.write_text(json.dumps(self.state()))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Go on from a saved state.

        Args:
            path: A file that `save` wrote.

        Returns:
            That detector, ready for its next row.
        """
        try:
            return cls.from_state(json.loads(Path(path).read_bytes()))
        except TsadError as error:
            raise TsadError(f"{path}: {error}") from None
        except OSError as error:
            raise TsadError(f"{path}: {error.strerror}; check the path") from None
        except (ValueError, RecursionError):
            raise TsadError(f"{path}: this is not a DASRS state; give one that tsad saved") from None

    def __repr__(self) -> str:
        return f"Dasrs(channels={self.channels}, {', '.join(f'{k}={v}' for k, v in self._settings)})"

    def _learn_ranges(self, values: np.ndarray) -> np.ndarray:
        """Hold back the values of probation, and count them once they have given a range."""
        for channel, waiting in list(self._waiting.items()):
            rows = np.flatnonzero(np.isfinite(values[:, channel]))[: self._settings.probation - len(waiting)]
            waiting.extend(values[rows, channel].tolist())
            values[rows, channel] = np.nan
            if len(waiting) == self._settings.probation:
                self._ranges[channel] = min(waiting), max(waiting)
                self._advance(np.array(self._waiting.pop(channel))[:, None], slice(channel, channel + 1))
        return values

    def _advance(self, values: np.ndarray, channels: slice) -> DasrsScores:
        rows, settings = len(values), self._settings
        results = DasrsScores(np.empty(rows), np.empty(rows, bool), np.empty(rows, np.int32))
        kernel.advance(
            np.ascontiguousarray(values),
            self._ranges[channels],
            self._registers[channels],
            self._counts[channels],
            settings.theta,
            self._bits,
            settings.sequence_size,
            settings.rest,
            settings.probation,
            *results,
        )
        return results


def _numbers(values: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise TsadError(f"DASRS takes numbers only, with NaN for a missing one ({error})") from None


def _checked_ranges(low: ArrayLike | None, high: ArrayLike | None, channels: int) -> np.ndarray:
    if low is None or high is None:
        raise TsadError("give DASRS both ends of the range, low and high, or neither")
    ends = [_numbers(end).ravel() for end in (low, high)]
    if any(len(end) not in (1, channels) for end in ends):
        raise TsadError(f"low and high must each be one number, or one for each of the {channels} channels")
    ranges = np.column_stack([np.broadcast_to(end, channels) for end in ends])
    if not np.isfinite(ranges).all() or (ranges[:, 0] > ranges[:, 1]).any():
        raise TsadError("low and high must be finite, and low may not exceed high")
    return ranges


def _first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    return f"{'.'.join(map(str, problem['loc']))}: {problem['msg'].lower()}"
