"""Slow changes, read from daily sums: alarms that have settled, faint steps and creeps.

Each stands until its channel is back where training expects it, or has been repaired.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from tsad.alarms.builder import Change, Ending
from tsad.alarms.days import FLAGGED, SETTLED, Days
from tsad.alarms.events import Event
from tsad.alarms.new_sensors import NewSensors
from tsad.alarms.recent import ALARMING, MONTH, RECENT, WEEK, Recent, median
from tsad.alarms.standing_shift import Shift
from tsad.alarms.terms import Terms
from tsad.alarms.wander import LEAST_SHIFT, least_shifts
from tsad.io.chunk import Reason
from tsad.io.repairs import ACKNOWLEDGED

KEPT_DAYS = 60
_TIMES_DAILY_NOISE = 2
_SHORTEST_CREEP = 10  # days
_RETURNED = 0.2
"""A large fault is over as soon as its last days are at this share of it."""


@dataclass
class Shifts:
    """Follows one series. A day is judged once a row of a later day has come."""

    days: Days | None = None
    standing: list[Shift] = field(default_factory=list)
    off: list[int] = field(default_factory=list)
    """The channels that are away from training. Those that only follow another have no `Shift`."""
    new_sensors: NewSensors = field(default_factory=NewSensors)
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
        is_quiet = ~((np.abs(days.z) > LEAST_SHIFT) | (days.sums[:, SETTLED] > 0)).any(1)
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
        return self.new_sensors.recent(days, terms, [each.channel for each in self.standing])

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
        standing = [each.plain() for each in self.standing]
        own = {"days": days, "standing": standing, "off": self.off, "returned": self.returned}
        return own | vars(self.new_sensors)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        days, standing = state["days"] and Days(**state["days"]), map(Shift.from_plain, state["standing"])
        new_sensors = NewSensors(state["offsets"], state["followers"])
        return cls(days, list(standing), state["off"], new_sensors, state["returned"])

    def _settled(self, days: Days, terms: Terms) -> list[tuple[Change, Shift]]:
        """The alarms that the baseline has taken up on the last of these days."""
        if len(days) <= WEEK or not days.sums[-1, SETTLED].any():
            return []
        recent, changes = self.recent(days, terms), []
        alarming = (days.sums[:, FLAGGED] >= ALARMING * days.rows[:, None]) & ~np.isnan(recent.z)
        alarming, starts = alarming[-MONTH - 1 : -1], days.first[-MONTH - 1 : -1]
        has_lasted = (alarming.sum(0) >= WEEK) & alarming[-RECENT:].any(0)
        last = np.nan_to_num(median(recent.z[-RECENT - 1 : -1]))
        # A fault drags the channels that are predicted from it, and on a harmless side that is no news.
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
        if not self.off and not terms.repairs.rows and not (np.abs(days[-1:].z) > LEAST_SHIFT).any():
            return []
        recent = self.recent(days, terms)
        week, last = median(recent.z[-WEEK:]), median(recent.z[-RECENT:])
        least, changes = least_shifts(terms), []
        for shift in list(self.standing):
            shift.extend(recent, terms)
            channel, side, size = shift.channel, np.sign(shift.told), abs(shift.told)
            is_back = side * last[channel] < _RETURNED * size and _RETURNED * size > shift.limit
            # A faint change comes and goes with the weather, and would be told anew after each lull.
            is_since = days.last >= shift.since
            since = recent.z[is_since, channel][-(WEEK if shift.is_alarm else MONTH) :]
            has_faded = side * week[channel] < shift.limit / 2 and side * median(since) < least[channel] / 2
            # A few wild rows in each day keep its mean up, though the channel no longer leans.
            leans = side * recent.lean[is_since, channel]
            is_upright = max(median(leans[-WEEK:]), median(leans[-MONTH:])) < LEAST_SHIFT / 2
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
        is_quiet = days.sums[:, FLAGGED].max(1) < ALARMING * days.rows
        if not is_quiet[-1]:
            return []
        z = recent.z[is_quiet]
        week, is_known = median(z[-WEEK:]), np.count_nonzero(~np.isnan(z), axis=0) >= WEEK
        limit = np.fmax(least_shifts(terms), _TIMES_DAILY_NOISE * median(np.abs(np.diff(z, axis=0))))
        leans = np.abs(median(recent.lean[is_quiet][-WEEK:])) > LEAST_SHIFT
        is_off = is_known & leans & (np.abs(week) > limit) & (np.sign(week) * z[-1] > LEAST_SHIFT)
        stays = {channel for channel in self.off if not abs(week[channel]) < limit[channel] / 2}
        told = {shift.channel for shift in self.standing}
        before = np.nan_to_num(median(z[-MONTH - WEEK : -MONTH]))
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
        shift.told = float(median(recent.z[-shift.span :, channel]))
        shift.measure(recent, terms)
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
    sums, before = recent.days.sums, recent.z[-MONTH - 1 : -1]
    has_moved = (np.sign(median(before[-RECENT:])) * before > LEAST_SHIFT).sum(0) >= MONTH / 2
    is_mostly_excused = (sums[-2:-1, SETTLED] > sums[-2:-1, FLAGGED]).any(0)
    return np.asarray((sums[-1, SETTLED] > 0) & (has_moved | is_mostly_excused))


def _onset(z: np.ndarray) -> tuple[int, Reason]:
    """The day from which a step or a straight creep fits best. Days before the first count as normal."""
    padding, level = KEPT_DAYS - len(z), median(z[-WEEK:])
    line = np.r_[np.zeros(padding), (z / level).clip(-1, 2)]  # lest an alarm's days decide
    known = np.flatnonzero(~np.isnan(line))
    after = known - np.arange(1, known[-1] + 1)[:, None] + 1
    shapes = np.stack([after > 0, after.clip(0)]).astype(float)
    shapes -= shapes.mean(2, keepdims=True)
    fits = np.square((shapes @ line[known]).clip(0)) / np.square(shapes).sum(2).clip(1e-9)
    fits[1, -_SHORTEST_CREEP:] = 0
    is_creep, day = np.unravel_index(fits.argmax(), fits.shape)
    return max(int(day) + 1 - padding, 0), Reason.TREND if is_creep else Reason.SHIFT
