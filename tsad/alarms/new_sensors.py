"""The offsets of sensors that were replaced, which count as normal from then on."""

from dataclasses import dataclass, field

import numpy as np

from tsad.alarms.days import FLAGGED, LEAN, Days
from tsad.alarms.recent import ALARMING, WEEK, Recent, median
from tsad.alarms.terms import Terms
from tsad.alarms.wander import least_shifts
from tsad.io.repairs import ACKNOWLEDGED, REPLACED, Repair


@dataclass
class NewSensors:
    """Of one series."""

    offsets: dict[str, list[float]] = field(default_factory=dict)
    """Of each sensor that was replaced, by its number and the time: in usual errors, and in its unit."""
    followers: dict[str, list[int]] = field(default_factory=dict)
    """By a replaced sensor's name and the time, the channels that have an offset because it has."""

    def recent(self, days: Days, terms: Terms, shifted: list[int]) -> Recent:
        """The days as the repairs leave them. The channels that are `shifted` follow no new sensor."""
        recent = Recent(days, days.z, days.deviation, days.mean(LEAN))
        followers: dict[int, Repair] = {}
        latest = {
            channel: repair
            for repair in terms.repairs_of(days.series)
            for channel, name in enumerate(terms.channels)
            if repair.covers(name) and repair.action != ACKNOWLEDGED and repair.time <= days.last[-1]
        }
        for repair in terms.repairs_of(days.series):
            if repair.action != REPLACED or repair not in latest.values():
                continue
            for channel in self._followers(repair, recent, terms, shifted):
                if channel not in latest or latest[channel].time < repair.time:
                    followers[channel] = repair
        for channel, repair in (latest | followers).items():
            tables, is_after = (recent.z, recent.deviation), days.first >= repair.time
            offsets, key = [0.0, 0.0], f"{channel} {repair.time}"
            if repair.action == REPLACED:
                is_new = np.count_nonzero(is_after) <= WEEK or key not in self.offsets
                if is_new:
                    self.offsets[key] = [float(median(each[is_after, channel][:WEEK])) for each in tables]
                offsets = self.offsets[key]
            for table, offset in zip(tables, offsets, strict=True):
                table[:, channel] = np.where(is_after, table[:, channel] - np.nan_to_num(offset), np.nan)
            if repair.action == REPLACED:  # its rows were cut off around the old sensor's level
                recent.lean[:, channel] = recent.z[:, channel]
        return recent

    def _followers(self, repair: Repair, recent: Recent, terms: Terms, shifted: list[int]) -> list[int]:
        """The sound channels that a new sensor's offset may move. Its first week decides."""
        days, key = recent.days, f"{repair.channel} {repair.time}"
        since = (days.first >= repair.time).argmax() if days.first[-1] >= repair.time else len(days) - 1
        if len(days) - since <= WEEK or key not in self.followers:
            week, is_own = slice(since, since + WEEK), np.array([*map(repair.covers, terms.channels)])
            is_off = is_own & (np.abs(median(recent.z[week])) > least_shifts(terms))
            is_sound = ~is_own & (days.sums[week, FLAGGED].sum(0) < ALARMING * days.rows[week].sum())
            is_sound[[*terms.independent, *shifted]] = False
            self.followers[key] = np.flatnonzero(is_sound & is_off.any()).tolist()
        return self.followers[key]
