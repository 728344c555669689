"""What happened in an event, in a sentence that an operator can use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tsad.alarms.events import Event
from tsad.alarms.summaries import PREDICATES, UNUSUAL
from tsad.io.chunk import Reason
from tsad.io.states import is_state
from tsad.report.details import Detail
from tsad.report.explainer import FEWEST_BEFORE
from tsad.report.legend import Legend
from tsad.report.survey import Survey

_SPIKE_ROWS = 3
_FLAT_ROWS = 8
BRIEF_ROWS = 16
_MOSTLY = 0.75
_ONE_SIDED = 0.6
"""The share by which the squared deviations on one side must outweigh those on the other."""
_CLEAR = 1.5
"""How many times its usual size a deviation must be, to be named as the cause."""


class Account(NamedTuple):
    sentence: str
    aside: str
    """The other channels with a share, if there are any."""
    kind: tuple[str | None, Reason, str | None, str, bool]
    """Alike events have one asset, reason, channel and manner, and are all brief or not."""


class _Clause(NamedTuple):
    manner: str
    text: str
    holds: np.ndarray | None = None
    """The rows of which it is true, if they can be told. A rule starts late, and a score lingers."""
    size: float = 0
    """How far the channel was off, in its own units."""


def account_of(detail: Detail, legend: Legend, survey: Survey) -> Account:
    """It says as much as is known: the values if there is data, and what was expected if there is a model."""
    event, name = detail.event, detail.leader
    subjects = [name or "The data"]
    clause = _Clause("", PREDICATES.get(event.reason, UNUSUAL))
    if name in detail.actual and detail.at is not None and (during := detail.during(detail.at)).any():
        assert name is not None
        clause = _Channel(name, detail, during, legend).clause() or clause
    if event.is_notice:
        subjects = detail.blank or list(detail.causes) or subjects
    sentence = f"{_listed(subjects)} {clause.text}"
    lasting, is_unbroken = _as_long_as(clause.holds, detail)
    if clause.manner not in ("spike", "dip"):
        sentence += f", {'for' if is_unbroken else 'on and off for'} {survey.axis.length(lasting)}"
    sentence += ", up to the last row." if lasting.end == survey.series[event.series].last else "."
    if event.summary and event.reason not in PREDICATES:
        sentence = event.summary
    others = [each for each in detail.causes if each not in subjects]
    aside = f"Also involved: {_listed(others)}." if others else ""
    kind = event.series, event.reason, name, clause.manner, event.rows <= BRIEF_ROWS
    return Account(sentence, aside, kind)


def _as_long_as(holds: np.ndarray | None, detail: Detail) -> tuple[Event, bool]:
    """The event with its ends moved to those of the rows that hold, and whether most rows between do.

    They may begin before it. An end that lies beyond the rows at hand stays.
    """
    event, at = detail.event, detail.at
    if holds is None or at is None:
        return event, True
    during = np.flatnonzero(detail.during(at))
    if not len(rows := during[holds[during]]):
        return event, True
    first, last = rows[0] - np.cumprod(holds[: rows[0]][::-1]).sum(), rows[-1]
    if at[0] <= event.start:
        event = replace(event, first=event.first + first - during[0], start=at[first])
    if at[-1] >= event.end:
        event = replace(event, last=event.last + last - during[-1], end=at[last])
    return event, holds[first : last + 1].mean() > _MOSTLY


@dataclass(frozen=True)
class _Channel:
    """The leading channel, around its event."""

    name: str
    detail: Detail
    during: np.ndarray
    legend: Legend

    @property
    def actual(self) -> np.ndarray:
        return self.detail.actual[self.name]

    def clause(self) -> _Clause | None:
        reason, values = self.detail.event.reason, self.actual[self.during]
        if reason is Reason.MISSING:
            return _Clause("", PREDICATES[reason], np.isnan(self.actual))
        if not len(values := values[~np.isnan(values)]):
            return None
        if reason is Reason.UNKNOWN_STATE:
            return self._unknown_state(values)
        if reason is Reason.CONSTANT_MOVED:
            return self._constant_moved(values)
        if reason is Reason.OUT_OF_RANGE:
            return self._out_of_range(values)
        if reason is Reason.INPUT:
            return self._out_of_range(values) or self._stuck(values)
        is_flat = len(values) >= _FLAT_ROWS and np.ptp(values) == 0
        if reason is Reason.STUCK or (is_flat and self.name not in self.detail.expected):
            return self._stuck(values)
        deviation, beyond = self._deviation(), self._out_of_range(values)
        # Channels that leave their range together still explain each other.
        return beyond if not deviation or (beyond and beyond.size > _CLEAR * deviation.size) else deviation

    def _reading(self, value: float, scale: float | None = None) -> str:
        return self.legend.reading(self.name, value, scale)

    def _stuck(self, values: np.ndarray) -> _Clause:
        held = _commonest(values)
        return _Clause("flat", f"was stuck at {self._reading(held)}", self.actual == held)

    def _unknown_state(self, values: np.ndarray) -> _Clause | None:
        if not len(unknown := values[~np.isin(values, self.detail.known_states)]):
            return None
        if self.detail.known_states == (0,) and not is_state(unknown).any():
            return self._constant_moved(unknown)
        state = _commonest(unknown)
        text = f"was {self._reading(state)}, a state that training never saw"
        return _Clause(str(state), text, self.actual == state)

    def _constant_moved(self, values: np.ndarray) -> _Clause | None:
        if self.detail.training_range is None:
            return None
        constant = self.detail.training_range[0]
        moved = self._reading(values[np.abs(values - constant).argmax()])
        text = f"moved to {moved}, though the model knows it only at {self._reading(constant)}"
        return _Clause("", text, np.abs(self.actual - constant) > 0)

    def _out_of_range(self, values: np.ndarray) -> _Clause | None:
        if self.detail.training_range is None:
            return None
        low, high = self.detail.training_range
        over, under = values.max() - high, low - values.min()
        if not max(over, under) > 0:
            return None
        manner, verb, extreme = (
            ("high", "rose", values.max()) if over > under else ("low", "fell", values.min())
        )
        reached, least, most = (self._reading(each, high - low) for each in (extreme, low, high))
        text = f"{verb} to {reached}, outside its training range of {least} to {most}"
        return _Clause(manner, text, (self.actual > high) | (self.actual < low), max(over, under))

    def _deviation(self) -> _Clause | None:
        expected, basis = self._baseline()
        error = self.actual - expected
        rows = np.flatnonzero(self.during & ~np.isnan(error))
        if not len(rows) or not (peak := np.abs(error[rows]).max()):
            return None
        relative = error[rows] / peak
        lean = (relative * np.abs(relative)).sum() / (relative**2).sum()
        breadth = (relative**2).sum() ** 2 / (relative**4).sum()  # the rows that bear the deviation
        is_spike = breadth <= _SPIKE_ROWS and abs(lean) >= _ONE_SIDED
        size = peak * (1 if is_spike else np.sqrt((relative**4).sum() / (relative**2).sum()))
        before = error[: rows[0]][~np.isnan(error[: rows[0]])]
        if (spread := self.detail.spread.get(self.name)) is not None:
            if size < _CLEAR * np.median(spread[rows]):
                return _Clause("pattern", "stayed near its usual level, but moved in an unusual way")
        elif len(before) >= FEWEST_BEFORE and size < _CLEAR * np.sqrt(np.median(before**2)):
            return _Clause("pattern", "stayed near its level before, but moved in an unusual way")
        if abs(lean) < _ONE_SIDED:
            text = f"swung up to {self._reading(peak, peak)} either side of {basis}"
            return _Clause("swing", text, size=peak)
        sided = error[rows] * np.sign(lean)
        side, usual = "above" if lean > 0 else "below", float(np.median(sided))
        if is_spike:
            reached, off = self._reading(self.actual[rows[sided.argmax()]], peak), self._reading(peak, peak)
            manner, verb = ("spike", "spiked") if lean > 0 else ("dip", "dipped")
            return _Clause(manner, f"{verb} to {reached}, which is {off} {side} {basis}", size=peak)
        manner = "high" if lean > 0 else "low"
        if usual > peak / 2:
            holds = error * np.sign(lean) > usual / 2
            return _Clause(manner, f"ran {self._reading(usual, usual)} {side} {basis}", holds, peak)
        return _Clause(manner, f"ran up to {self._reading(peak, peak)} {side} {basis}", size=peak)

    def _baseline(self) -> tuple[np.ndarray | float, str]:
        """What to compare the readings with, and its name."""
        if self.name not in self.detail.expected:
            before = self.actual[: self.during.argmax()]
            return np.nan if np.isnan(before).all() else float(np.nanmedian(before)), "its level before"
        if not (inputs := self.legend.inputs):
            return self.detail.expected[self.name], "what was expected"
        named = [*inputs] if len(inputs) <= 3 else ["the inputs"]
        named += ["the other channels"] * self.legend.has_peers
        is_one = len(named) == 1 == len(inputs)
        return self.detail.expected[self.name], f"what {_listed(named)} explain{'s' * is_one}"


def _commonest(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def _listed(names: Sequence[str], most: int = 4) -> str:
    *first, last = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return f"{', '.join(first)} and {last}" if first else last
