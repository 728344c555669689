"""Slow changes, read from daily sums: alarms that have settled, faint steps and creeps.

Each stands until its channel is back where training expects it, or has been repaired.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from tsad.alarms.builder import Change, Ending
from tsad.alarms.days import COUNT, EXPECTED, FLAGGED, LEAN, SCORE, SETTLED, Days
from tsad.alarms.events import Event
from tsad.alarms.terms import Terms
from tsad.io.chunk import Reason
from tsad.io.repairs import ACKNOWLEDGED, REPLACED, Repair

KEPT_DAYS = 60
WEEK, _MONTH, _RECENT = 7, 28, 3
_LEAST_SHIFT = 0.6
"""In usual errors: enough under 1 that a step of one noise deviation is told within days."""
_TIMES_DAILY_NOISE = 2
_TIMES_WANDER = 1.5
"""Later weeks go farther than those that were learnt. By trial, on the turbine and the substations."""
_ODD_WEEK = 3
"""Times the upper quartile of training's weeks, which Gaussian ones pass once in 35 years."""
_ALWAYS_TOLD = 3
"""In usual errors, lest a fault in training hide what the baseline takes up."""
_ALARMING = 0.25
"""A day with this share of flagged rows is one of an alarm, which needs no notice."""
_SHORTEST_CREEP = 10  # days
_RETURNED = 0.2
"""A large fault is over as soon as its last days are at this share of it."""


@dataclass
class Shift:
    """A channel that stands away from training."""

    event: Event
    """It starts when it could first be told."""
    channel: int
    since: Any
    """When it began, as far as the days show."""
    is_alarm: bool
    """Whether it was an alarm before it settled."""
    told: float
    """Its size in usual errors, with its sign, when it was last told."""
    limit: float = _LEAST_SHIFT
    """The size from which it counted. It has returned at half of that."""
    deviation: float = 0
    """In its last week."""
    trend: float = 0
    """The change of that in 30 days, at its peak."""
    grown: Any = None
    """When it last doubled, which an earlier acknowledgement does not cover."""

    @property
    def span(self) -> int:
        """The days over which its peak is measured. A brief alarm must not pass for that of a faint shift."""
        return _RECENT if self.is_alarm else WEEK

    def is_past_limit(self, terms: Terms) -> bool:
        return terms.is_past_limit(self.channel, self.deviation, self.event.expected[self.channel])

    def plain(self) -> dict[str, Any]:
        return vars(self) | {"event": self.event.plain()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        return replace(cls(**plain), event=Event.from_plain(plain["event"]))


@dataclass
class Recent:
    """The last days of a series, less those before a repair, and with a new sensor's offset taken out."""

    days: Days
    z: np.ndarray
    deviation: np.ndarray
    lean: np.ndarray
    """All (days, channels)."""

    def trend(self, channel: int, terms: Terms) -> float:
        """The median slope between any two days, which a single odd day does not move."""
        known = ~np.isnan(self.deviation[:, channel])
        at, deviation = self.days.number[known], self.deviation[known, channel]
        early, late = np.triu_indices(len(at), 1)
        slopes = (deviation[late] - deviation[early]) / (at[late] - at[early])
        days_a_month = 30 * terms.calendar_day / (terms.day * terms.tick)
        return float(np.median(slopes)) * days_a_month if len(at) >= _RECENT else np.nan

    def distance(self, counted: np.ndarray) -> float:
        """The last day's score against training, less the part owed to errors that are not `counted`."""
        days = self.days
        score = np.fmax.reduce(self.now(days.sums[:, SCORE] / days.rows[:, None]), initial=0)
        whole, part = np.linalg.norm(np.nan_to_num(self.now(days.z))), np.linalg.norm(counted)
        return float(score * (part / whole if part < whole else 1))

    def now(self, table: np.ndarray) -> np.ndarray:
        """The mean over the last day. As far as that is incomplete, the days before it fill in."""
        rows = (self.days.sums[:, COUNT] * ~np.isnan(table))[-_RECENT:]
        later = rows.sum(0) - rows.cumsum(0)
        rows = np.minimum(rows, rows.max(0) - later).clip(0)
        total = rows.sum(0)
        return np.asarray(np.nansum(rows * table[-_RECENT:], 0) / np.where(total > 0, total, np.nan))


@dataclass
class Shifts:
    """Follows one series. A day is judged once a row of a later day has come."""

    days: Days | None = None
    standing: list[Shift] = field(default_factory=list)
    off: list[int] = field(default_factory=list)
    """The channels that are away from training. Those that only follow another have no `Shift`."""
    offsets: dict[str, list[float]] = field(default_factory=dict)
    """Of each sensor that was replaced, by its number and the time: in usual errors, and in its unit."""
    followers: dict[str, list[int]] = field(default_factory=dict)
    """By a replaced sensor's name and the time, the channels that have an offset because it has."""
    returned: dict[str, Any] = field(default_factory=dict)
    """When each channel's last shift ended, by its number. The next began no earlier."""

    def push(self, part: Days, terms: Terms) -> list[tuple[Change, Shift]]:
        """What a series' next days, or rows of its latest, change."""
        same_day = None if self.days is None or self.standing else self.days.continued(part)
        if same_day and not same_day.has_settled_today:
            self.days = same_day  # as in most of a stream's batches
            return []
        whole = Days.joined([part] if self.days is None else [self.days, part])
        days = Days.joined([whole], "number")
        first = 0 if self.days is None else int(days.number.searchsorted(self.days.number[-1]))
        changes = []
        is_quiet = ~((np.abs(days.z) > _LEAST_SHIFT) | (days.sums[:, SETTLED] > 0)).any(1)
        for index in range(first, len(days)):
            if is_quiet[index] and not (self.off or self.standing or terms.repairs.rows):
                continue
            window = days[max(index + 1 - KEPT_DAYS, 0) : index + 1]
            changes += self._settled(window, terms) + self.repaired(window.last.item(-1), terms)
            if index + 1 < len(days):
                changes += self._judged(window, days.first.item(index + 1), terms)
        self.days = whole[whole.number >= days.number[-KEPT_DAYS:][0]]
        return changes

    def recent(self, days: Days, terms: Terms) -> Recent:
        recent = Recent(days, days.z, days.deviation, days.mean(LEAN))
        followers: dict[int, Repair] = {}
        latest = {
            channel: repair
            for repair in terms.repairs_of(days.series)
            for channel, name in enumerate(terms.channels)
            if repair.covers(name) and repair.action != ACKNOWLEDGED and repair.time <= days.last[-1]
        }
        for repair in (each for each in terms.repairs_of(days.series) if each in [*latest.values()]):
            for channel in self._followers(repair, recent, terms) if repair.action == REPLACED else ():
                if channel not in latest or latest[channel].time < repair.time:
                    followers[channel] = repair
        for channel, repair in (latest | followers).items():
            tables, is_after = (recent.z, recent.deviation), days.first >= repair.time
            offsets, key = [0.0, 0.0], f"{channel} {repair.time}"
            if repair.action == REPLACED:
                is_new = np.count_nonzero(is_after) <= WEEK or key not in self.offsets
                if is_new:
                    self.offsets[key] = [float(_median(each[is_after, channel][:WEEK])) for each in tables]
                offsets = self.offsets[key]
            for table, offset in zip(tables, offsets, strict=True):
                table[:, channel] = np.where(is_after, table[:, channel] - np.nan_to_num(offset), np.nan)
            if repair.action == REPLACED:  # its rows were cut off around the old sensor's level
                recent.lean[:, channel] = recent.z[:, channel]
        return recent

    def repaired(self, now: Any, terms: Terms) -> list[tuple[Change, Shift]]:
        """End what has been repaired by now."""
        changes = []
        for shift in list(self.standing):
            for repair in terms.repairs_of(shift.event.series):
                is_done = repair.action != ACKNOWLEDGED and shift.since < repair.time <= now
                if is_done and repair.covers(terms.channels[shift.channel]):
                    changes.append(self._ended(shift, max(repair.time, shift.event.end), "repair"))
                    break
        return changes

    def state(self) -> dict[str, Any]:
        days = None if self.days is None else vars(self.days)
        return vars(self) | {"days": days, "standing": [each.plain() for each in self.standing]}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        days, standing = state["days"] and Days(**state["days"]), map(Shift.from_plain, state["standing"])
        return replace(cls(**state), days=days, standing=list(standing))

    def _followers(self, repair: Repair, recent: Recent, terms: Terms) -> list[int]:
        """The sound channels that a new sensor's offset may move. Its first week decides."""
        days, key = recent.days, f"{repair.channel} {repair.time}"
        since = (days.first >= repair.time).argmax() if days.first[-1] >= repair.time else len(days) - 1
        if len(days) - since <= WEEK or key not in self.followers:
            week, is_own = slice(since, since + WEEK), np.array([*map(repair.covers, terms.channels)])
            is_off = is_own & (np.abs(_median(recent.z[week])) > _least_shifts(terms))
            is_sound = ~is_own & (days.sums[week, FLAGGED].sum(0) < _ALARMING * days.rows[week].sum())
            is_sound[[*terms.independent, *(each.channel for each in self.standing)]] = False
            self.followers[key] = np.flatnonzero(is_sound & is_off.any()).tolist()
        return self.followers[key]

    def _settled(self, days: Days, terms: Terms) -> list[tuple[Change, Shift]]:
        """The alarms that the baseline has taken up on the last of these days."""
        if len(days) <= WEEK or not days.sums[-1, SETTLED].any():
            return []
        recent, changes = self.recent(days, terms), []
        alarming = (days.sums[:, FLAGGED] >= _ALARMING * days.rows[:, None]) & ~np.isnan(recent.z)
        alarming, starts = alarming[-_MONTH - 1 : -1], days.first[-_MONTH - 1 : -1]
        has_lasted = (alarming.sum(0) >= WEEK) & alarming[-_RECENT:].any(0)
        last = np.nan_to_num(_median(recent.z[-_RECENT - 1 : -1]))
        # A fault drags the channels that are told from it, and on a harmless side that is no news.
        is_told = terms.matters(last) | (abs(last) > np.max(abs(last) * has_lasted * terms.matters(last)))
        for channel in np.flatnonzero(has_lasted & is_told & _is_taken_up(recent)).tolist():
            earlier = next((each for each in self.standing if each.channel == channel), None)
            if earlier and earlier.is_alarm:
                continue
            since, at = starts.item(alarming[:, channel].argmax()), days.first.item(-1)
            changes += [self._ended(earlier, at, "alarm")] if earlier else []
            before = Recent(days[:-1], recent.z[:-1], recent.deviation[:-1], recent.lean[:-1])
            changes.append(self._opened(before, channel, since, at, Reason.SHIFT, terms, is_alarm=True))
        return changes

    def _judged(self, days: Days, at: Any, terms: Terms) -> list[tuple[Change, Shift]]:
        """What the last of these days changes, now that the next has begun `at`."""
        if not self.off and not terms.repairs.rows and not (np.abs(days[-1:].z) > _LEAST_SHIFT).any():
            return []
        recent = self.recent(days, terms)
        week, last = _median(recent.z[-WEEK:]), _median(recent.z[-_RECENT:])
        least, changes = _least_shifts(terms), []
        for shift in list(self.standing):
            _extend(shift, recent, terms)
            channel, side, size = shift.channel, np.sign(shift.told), abs(shift.told)
            is_back = side * last[channel] < _RETURNED * size and _RETURNED * size > shift.limit
            # A faint change comes and goes with the weather, and would be told anew after each lull.
            is_since = days.last >= shift.since
            since = recent.z[is_since, channel][-(WEEK if shift.is_alarm else _MONTH) :]
            has_faded = side * week[channel] < shift.limit / 2 and side * _median(since) < least[channel] / 2
            # A few wild rows in each day keep its mean up, though the channel no longer leans.
            leans = side * recent.lean[is_since, channel]
            is_upright = max(_median(leans[-WEEK:]), _median(leans[-_MONTH:])) < _LEAST_SHIFT / 2
            if is_back or has_faded or is_upright:
                changes.append(self._ended(shift, at, "returned"))
            elif side * week[channel] > 2 * size:
                shift.told, shift.grown = float(week[channel]), at
                reason = Reason.SHIFT if shift.is_alarm else _onset(recent.z[:, channel])[1]
                shift.event = replace(shift.event, reason=reason)
                changes.append((Change(shift.event, at, news="escalate"), replace(shift)))
        return changes + self._noticed(recent, at, terms)

    def _noticed(self, recent: Recent, at: Any, terms: Terms) -> list[tuple[Change, Shift]]:
        """Channels explain each other, so one that is off moves others. Only the first mover is told,
        and any channel that no other can move.
        """
        days = recent.days
        is_quiet = days.sums[:, FLAGGED].max(1) < _ALARMING * days.rows
        if not is_quiet[-1]:
            return []
        z = recent.z[is_quiet]
        week, is_known = _median(z[-WEEK:]), np.count_nonzero(~np.isnan(z), axis=0) >= WEEK
        limit = np.fmax(_least_shifts(terms), _TIMES_DAILY_NOISE * _median(np.abs(np.diff(z, axis=0))))
        leans = np.abs(_median(recent.lean[is_quiet][-WEEK:])) > _LEAST_SHIFT
        is_off = is_known & leans & (np.abs(week) > limit) & (np.sign(week) * z[-1] > _LEAST_SHIFT)
        stays = {channel for channel in self.off if not abs(week[channel]) < limit[channel] / 2}
        told = {shift.channel for shift in self.standing}
        before = np.nan_to_num(_median(z[-_MONTH - WEEK : -_MONTH]))
        is_explained = bool(told) or (is_off & ~terms.matters(week)).any()
        moved = np.nan_to_num(np.abs(week - before)) if is_explained else np.where(is_off, np.abs(week), 0)
        channel, self.off = int(moved.argmax()), sorted({*np.flatnonzero(is_off).tolist(), *stays, *told})
        is_new = is_off & terms.matters(week)
        movers = {*terms.independent} if is_explained and channel in stays else {*terms.independent, channel}
        changes = []
        for channel in sorted(each for each in movers - told if is_new[each]):
            if (returned := self.returned.get(str(channel), -np.inf)) > days.first[-WEEK]:
                continue  # the week still holds the shift that has just ended
            onset, reason = _onset(z[:, channel])
            since = max(days.first[is_quiet].item(onset), returned)
            changes.append(self._opened(recent, channel, since, at, reason, terms, is_alarm=False))
            self.standing[-1].limit = float(limit[channel])
        return changes

    def _opened(
        self,
        recent: Recent,
        channel: int,
        since: Any,
        at: Any,
        reason: Reason,
        terms: Terms,
        *,
        is_alarm: bool,
    ) -> tuple[Change, Shift]:
        nothing = (0.0,) * len(terms.channels)
        alone = tuple(float(each == channel) for each in range(len(nothing)))
        event = Event(recent.days.series, 0, -1, at, at, at, 0.0, 0, alone, reason, excess=nothing)
        shift = Shift(event, channel, since, is_alarm, 0)
        shift.told = float(_median(recent.z[-shift.span :, channel]))
        _measure(shift, recent, terms)
        self.standing.append(shift)
        self.off = sorted({*self.off, channel})
        return Change(shift.event, at), replace(shift)

    def _ended(self, shift: Shift, at: Any, ending: Ending) -> tuple[Change, Shift]:
        self.standing.remove(shift)
        if ending == "returned":
            self.returned[str(shift.channel)] = at
        return Change(shift.event, at, ending), shift


def _is_taken_up(recent: Recent) -> np.ndarray:
    """For each channel. A baseline that is only unsure excuses a few rows, long before it has moved."""
    sums, before = recent.days.sums, recent.z[-_MONTH - 1 : -1]
    has_moved = (np.sign(_median(before[-_RECENT:])) * before > _LEAST_SHIFT).sum(0) >= _MONTH / 2
    is_mostly_excused = (sums[-2:-1, SETTLED] > sums[-2:-1, FLAGGED]).any(0)
    return np.asarray((sums[-1, SETTLED] > 0) & (has_moved | is_mostly_excused))


def _least_shifts(terms: Terms) -> np.ndarray:
    return np.clip(
        _TIMES_WANDER * np.array(terms.wander or [0] * len(terms.channels)), _LEAST_SHIFT, _ALWAYS_TOLD
    )


def wander_in(days: Days) -> np.ndarray:
    """For each channel, how far its farthest week lies from the expected value. NaN if it has no week.

    A week that stands far out from the others held a fault, which must not hide the next one.
    """
    z = Days.joined([days], "number").z
    if len(z) < WEEK:
        return np.full(z.shape[1], np.nan)
    weeks = pd.DataFrame(np.abs(np.median(sliding_window_view(z, WEEK, 0), 2)))
    return np.asarray(weeks[weeks <= _ODD_WEEK * weeks.quantile(0.75)].max())


def _extend(shift: Shift, recent: Recent, terms: Terms) -> None:
    """Add the last day to a shift's event."""
    event, days = shift.event, recent.days
    excess = np.add(
        event.excess, np.nan_to_num(recent.deviation[-1]) * days.sums[-1, COUNT] * terms.row_hours
    )
    rows, end = days.rows.item(-1), days.last.item(-1)
    shift.event = replace(event, last=event.last + rows, end=end, excess=tuple(excess.tolist()))
    latest = recent.z[-shift.span :, shift.channel]
    if np.isnan(latest).mean() < 0.5 and np.sign(shift.told) * _median(latest) > event.score:
        _measure(shift, recent, terms)
    if not np.isnan(week := float(_median(recent.deviation[-WEEK:, shift.channel]))):
        shift.deviation = week


def _measure(shift: Shift, recent: Recent, terms: Terms) -> None:
    """Take the last days for a shift's peak. Its score is their size in usual errors."""
    z, deviation, expected = (
        _median(each[-shift.span :]) for each in (recent.z, recent.deviation, recent.days.mean(EXPECTED))
    )
    shift.deviation, shift.trend = float(deviation[shift.channel]), recent.trend(shift.channel, terms)
    shift.event = replace(
        shift.event,
        peak=shift.event.end,
        score=float(abs(z[shift.channel])),
        values=tuple((expected + deviation).tolist()),
        expected=tuple(expected.tolist()),
    )


def _onset(z: np.ndarray) -> tuple[int, Reason]:
    """The day from which a step or a straight creep fits best. Days before the first count as normal."""
    padding, level = KEPT_DAYS - len(z), _median(z[-WEEK:])
    line = np.r_[np.zeros(padding), (z / level).clip(-1, 2)]  # lest an alarm's days decide
    known = np.flatnonzero(~np.isnan(line))
    after = known - np.arange(1, known[-1] + 1)[:, None] + 1
    shapes = np.stack([after > 0, after.clip(0)]).astype(float)
    shapes -= shapes.mean(2, keepdims=True)
    fits = np.square((shapes @ line[known]).clip(0)) / np.square(shapes).sum(2).clip(1e-9)
    fits[1, -_SHORTEST_CREEP:] = 0
    is_creep, day = np.unravel_index(fits.argmax(), fits.shape)
    return max(int(day) + 1 - padding, 0), Reason.TREND if is_creep else Reason.SHIFT


def _median(days: np.ndarray) -> np.ndarray:
    """Over the days that have a value; NaN where none has."""
    if not len(days):
        return np.full(days.shape[1:], np.nan)
    ordered, count = (
        np.sort(days, 0),
        (~np.isnan(days)).sum(0, keepdims=True),
    )  # ten times `nanmedian`'s speed
    low, high = (np.take_along_axis(ordered, middle, 0)[0] for middle in ((count - 1) // 2, count // 2))
    return np.asarray((low + high) / 2)
