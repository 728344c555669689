"""Dates and times of day written as text, in any of the usual ways."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.errors import TsadError
from tsad.io.source import mapped

NAT = np.iinfo(np.int64).min
SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR
LEAP_YEAR = 2000

_MONTHS = {
    prefix: number
    for number, prefixes in enumerate(
        [
            "jan jän ene gen",
            "feb fév fev",
            "mar mär mrz mrt maa",
            "apr avr abr",
            "may mai mei mag maj",
            "jun juin giu",
            "jul juil lug",
            "aug aoû aou ago",
            "sep set",
            "oct okt ott out",
            "nov",
            "dec dez déc dic",
        ],
        1,
    )
    for prefix in prefixes.split()
}
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1} | {
    **{"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6},
    **{"pst": -8, "pdt": -7, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}

# These patterns are read both by Python, for single cells, and by Arrow, for columns.
_ACCENTED = r"[aeu]?(?:[^\x00-\x7f]{1,3}|\?{1,2})"  # or what a wrong encoding left of the letter
_MONTH_STARTS = {re.sub("[äéû]", lambda _: _ACCENTED, prefix): number for prefix, number in _MONTHS.items()}
_MONTH = rf"(?:{'|'.join(_MONTH_STARTS)})(?:[a-z?]|[^\x00-\x7f])*"
_DATE = (
    r"\d{1,4}[-/.年] ?\d{1,2}[-/.月] ?(?:\d{4}|\d{1,2})[.日]?"
    rf"|\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ]*(?:\d{{4}}|\d{{1,2}})"
    rf"|{_MONTH}[-/. ]+\d{{1,2}}(?:st|nd|rd|th)?[-/., ]+(?:\d{{4}}|\d\d)"
    r"|(?:19|20)\d\d-[01]\d"
)
_DAYTIME = (
    r"(?P<hour>\d{1,2})(?:[:.h-](?P<minute>\d{1,2})(?:[:.-](?P<second>\d{1,2})(?:[.,:](?P<part>\d+))?)?)?"
    r"\s*(?P<half>[ap]\.? ?m\.?)?"
)
_ZONE = r"(?P<zone>(?:[a-z]{1,4})?\s*(?:[+-]\d{1,2}(?::?\d\d)?)?)(?:\s*(?:\[.*|\(.*\)|utc|\w+/[\w/]+))?"
_WEEKDAY = r"(?:[a-z]{2,4}|[a-z]{3,6}(?:day|tag|di|woch|che))\.?,?\s+"
_STAMP = rf"^(?:{_WEEKDAY})??(?P<date>{_DATE})(?:(?:[t\s,_@-]+|\s+at\s+){_DAYTIME}\s*{_ZONE})?$"
_ELAPSED = (
    r"^(?:(?P<days>\d{1,5}) days?,? )?(?P<hour>\d{1,5})(?P<mark>[:.])(?P<minute>\d\d?)"
    r"(?:[:.](?P<second>\d\d?)(?:[.,:](?P<part>\d+))?)?\s*(?P<half>[ap]\.? ?m\.?)?"
    r"(?: ?[-–] ?\d\d?:[\d:]+)?$"  # an interval is known by its start
)
_MINUTES = r"^(\d\d?):(\d\d\.\d+)$"  # 12:34.5 has no hours
_WRAPPING = " \t'\"=[]"
_RESPELLINGS = {
    r"^((?:19|20)\d\d)([01]\d)([0-3]\d)$": r"\1-\2-\3",
    r"^((?:19|20)\d\d)([01]\d)([0-3]\d)[t _-]?(\d\d)$": r"\1-\2-\3 \4:00",
    r"^((?:19|20)\d\d)-?([01]\d)-?([0-3]\d)[t :_-]?(\d\d):?(\d\d)$": r"\1-\2-\3 \4:\5",
    r"^((?:19|20)\d\d)-?([01]\d)-?([0-3]\d)[t _-]?(\d\d):?(\d\d):?(\d\d)"
    r"((?:[.,:]\d+)?(?: *[a-z+-][^,;|\t]*)?)$": r"\1-\2-\3 \4:\5:\6\7",
    r"^(\d+/?[a-z]{3}/?\d{2,4}):(\d.*)$": r"\1 \2",  # web server logs, and SAS
    r"^(?:l?dt|dtl)#(\d{4}-\d\d-\d\d)-(.*)$": r"\1 \2",  # programmable controllers
    r"^(\d{4})_(\d\d)_(\d\d)[ _-](\d\d)[_:](\d\d)[_:](\d\d)$": r"\1-\2-\3 \4:\5:\6",
    r"^[a-z]{3} ([a-z]{3}) +(\d+) ([\d:.]+)( [a-z]+)? (\d{4})$": r"\1 \2 \5 \3\4",  # C's ctime
    r"^(\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?),? (\d+[-/.]\d+[-/.]\d+)$": r"\2 \1",
    r"^(.*\d:\d\d(?::\d\d)?) - (?:\d+[-/.]\d+[-/.]\d+ .*|\d\d:\d\d)$": r"\1",  # an interval's start
    r"^(.*\d\S?) ?(?:오전|上午|午前) ?([\d:.]+)$": r"\1 \2 am",
    r"^(.*\d\S?) ?(?:오후|下午|午後) ?([\d:.]+)$": r"\1 \2 pm",
}
_WITHOUT_YEAR = {
    r"^(\d\d?)([-/.])(\d\d?)\.?,?\s+(\d\d?:\d\d.*)$": r"\1\2\3\2YEAR \4",
    rf"^({_MONTH}\.?[- ]+\d\d?|\d\d?[-. ]+{_MONTH}\.?),?\s+(\d\d?:\d\d[\d:.]*(?: ?[ap]m)?)$": r"\1 YEAR \2",
}
_ANY_STAMP = re.compile("|".join([_STAMP, *_RESPELLINGS, *_WITHOUT_YEAR]), re.ASCII)
_ANY_ELAPSED = re.compile(_ELAPSED, re.ASCII)


class AmbiguousDates(TsadError):
    """Dates that could be day-first or month-first. Those of other files may settle it."""

    dates: Sequence[str] = ()


def is_date(text: str) -> bool:
    found = _ANY_STAMP.match(" ".join(text[:80].lower().split()).strip(_WRAPPING))
    if found is None or found["date"] is None:
        return found is not None
    return any(_day_number(found["date"], order) != NAT for order in ("dmy", "mdy", "ymd"))


def is_daytime(text: str) -> bool:
    """True of 13:56 and 18.00.00, but not of 18.00, which is a number."""
    text = " ".join(text[:80].lower().split()).strip(_WRAPPING)
    if re.match(_MINUTES, text):
        return True
    found = _ANY_ELAPSED.match(text)
    if found is None:
        return False
    return found["mark"] == ":" or (len(found["second"] or "") == 2 and not found["part"])


@dataclass(frozen=True)
class Stamps:
    """A column of dates and times, taken apart but with its order of day and month still open."""

    dates: list[str]
    """Each date once, as written."""
    which: np.ndarray
    daytime: np.ndarray
    """Nanoseconds since midnight, or NAT."""
    has_daytime: np.ndarray
    offset: np.ndarray
    """Nanoseconds ahead of UTC, or NAT if the text has no zone."""

    @classmethod
    def of(cls, text: pa.Array) -> "Stamps":
        text = _tidy(text)
        found = pc.extract_regex(text, _STAMP)
        if found.null_count > text.null_count:
            for pattern, replacement in _RESPELLINGS.items():
                text = pc.replace_substring_regex(text, pattern, replacement)
            found = pc.extract_regex(text, _STAMP)
        parts = _groups(found)
        dates = parts["date"].dictionary_encode()
        daytime = _daytime(parts)
        return cls(
            dates.dictionary.to_pylist(),
            dates.indices.to_numpy(),
            np.where(daytime > DAY, NAT, daytime),
            mapped(parts["hour"], bool, bool),
            mapped(parts["zone"], _offset),
        )

    @property
    def zone(self) -> str | None:
        """The first offset, as the name of a zone, if most of the times have one."""
        offsets = self.offset[self.offset != NAT]
        if 2 * len(offsets) <= len(self.offset):
            return None
        hours, minutes = divmod(abs(int(offsets[0])) // (60 * SECOND), 60)
        return f"{'-' if offsets[0] < 0 else '+'}{hours:02}:{minutes:02}" if offsets[0] else "UTC"

    def wall(self, order: str | None) -> np.ndarray:
        """Nanoseconds since 1970 on the writer's own clock, or NAT."""
        days = np.array([_day_number(text, order or "dmy") for text in self.dates], np.int64)[self.which]
        return np.where((days == NAT) | (self.daytime == NAT), NAT, days * DAY + self.daytime)


def lacks_year(text: pa.Array) -> bool:
    """True of times such as `03/14 06:00` and `Mar 14 06:00:00`."""
    first = text.drop_null()[:7]
    return 2 * pc.not_equal(with_year(first, LEAP_YEAR), _tidy(first)).true_count > len(first)


def with_year(text: pa.Array, year: int) -> pa.Array:
    text = _tidy(text)
    for pattern, replacement in _WITHOUT_YEAR.items():
        text = pc.replace_substring_regex(text, pattern, replacement)
    return pc.replace_substring(text, "YEAR", str(year))


def to_elapsed(text: pa.Array) -> np.ndarray:
    """Nanoseconds in times of day, or in lengths such as `1 days 02:30:00`; NAT for other text."""
    text = pc.replace_substring_regex(_tidy(text), _MINUTES, r"0:\1:\2")
    parts = _groups(pc.extract_regex(text, _ELAPSED))
    daytime = _daytime(parts)
    unread = (mapped(parts["hour"], bool) == 0) | (daytime == NAT)
    return np.where(unread, NAT, daytime + mapped(parts["days"], _whole) * DAY)


def is_order_open(dates: Collection[str]) -> bool:
    """Whether more dates could still change the choice of an order."""
    if all(re.match(r"\d{4}", text) for text in dates) or len(dates) > 400:
        return False
    orders = _possible_orders(dates)
    if "dmy" in orders and "mdy" in orders and not all(re.search("[a-z]{3}", text) for text in dates):
        return True
    return "ymd" in orders[1:] and len(dates) < 3 and not any(re.search(r"\d{4}", text) for text in dates)


def _possible_orders(dates: Collection[str]) -> list[str]:
    """The orders under which the most dates exist. All three, if the order makes no difference to any."""
    valid = {order: sum(_day_number(text, order) != NAT for text in dates) for order in ("dmy", "mdy", "ymd")}
    orders = [order for order, count in valid.items() if count == max(valid.values())]
    if "dmy" in orders and "mdy" in orders and any(re.match(r"\d\d?\. ?\d", text) for text in dates):
        orders.remove("mdy")  # nobody who writes points puts the month first
    return orders


def decide_order(
    dates: Sequence[str], many_a_day: bool | None, name: str, fallback: str | None = None
) -> str | None:
    """One order for a whole column: by the ranges of its fields, then by the regularity of its step.

    `many_a_day` is None for dates that need not be regular. The result is None if all orders agree.
    """
    orders = _possible_orders(dates)
    days = {order: np.unique([_day_number(text, order) for text in dates]) for order in orders}
    days = {order: numbers[numbers != NAT] for order, numbers in days.items()}
    if len(orders) > 1 and all(len({_day_number(text, order) for order in orders}) == 1 for text in dates):
        return None
    if fallback in orders:
        return fallback
    costs = {order: _irregularity(np.diff(numbers), many_a_day) for order, numbers in days.items()}
    if "ymd" in orders[1:] and costs["ymd"] >= min(costs[order] for order in orders[:-1]) / 2:
        orders.remove("ymd")  # a two-digit year seldom comes first
    best, *others = sorted(orders, key=costs.__getitem__)
    others = [order for order in others if any(_day_number(d, order) != _day_number(d, best) for d in dates)]
    if all(costs[order] > 2 * costs[best] for order in others):
        return best
    example = next(text for text in dates if _day_number(text, others[0]) != _day_number(text, best))
    error = AmbiguousDates(
        f"{name}: a date such as {example!r} can be read in two ways; "
        f"pass --date-order {best} or --date-order {others[0]}"
    )
    error.dates = dates
    raise error


def _irregularity(steps: np.ndarray, many_a_day: bool | None) -> float:
    if not len(steps) or many_a_day is None:
        return 0.0
    if many_a_day:  # the step is under a day, so every day without rows is a gap
        return float((steps - 1).sum())
    return float(np.mean(np.abs(steps / np.median(steps) - 1) > 0.15))


@lru_cache(maxsize=4096)
def _day_number(text: str, order: str) -> int:
    numbers = re.findall(r"\d+", text)
    if month_name := re.search(_MONTH, text):
        month = next(number for start, number in _MONTH_STARTS.items() if re.match(start, month_name[0]))
        year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) < 4 and month_name.start())
        year, day = numbers if year_first else numbers[::-1]
    elif len(numbers) < 2:
        return NAT
    else:
        fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, [*numbers, "1"], strict=False))
        year, month, day = fields["y"], int(fields["m"]), fields["d"]
    full_year = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 69 else 1900)
    try:
        return (date(full_year, month, int(day)) - date(1970, 1, 1)).days if 1700 < full_year < 2250 else NAT
    except ValueError:
        return NAT


def _tidy(text: pa.Array) -> pa.Array:
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.replace_substring_regex(text, r"[\x{a0}\x{202f}]", " ")
    return pc.utf8_lower(pc.utf8_trim(text, _WRAPPING))


def _groups(found: pa.StructArray) -> dict[str, pa.Array]:
    return {field.name: part.fill_null("") for field, part in zip(found.type, found.flatten(), strict=True)}


def _whole(digits: str) -> int:
    return int(digits or 0)


def _daytime(parts: dict[str, pa.Array]) -> np.ndarray:
    hour, minute, second = (mapped(parts[name], _whole) for name in ("hour", "minute", "second"))
    half = mapped(parts["half"], lambda text: "ap".index(text[0]) if text else -1)
    hour = np.where((half < 0) | (hour > 12), hour, hour % 12 + 12 * half)
    part = pc.utf8_slice_codeunits(pc.utf8_rpad(parts["part"], 9, "0"), 0, 9).cast(pa.int64()).to_numpy()
    return np.where((minute > 59) | (second > 60), NAT, ((hour * 60 + minute) * 60 + second) * SECOND + part)


def _offset(zone: str) -> int:
    if found := re.search(r"([+-])(\d{1,2}?):?(\d\d)?$", re.sub(r"([+-]\d\d)$", r"\1:00", zone)):
        minutes = int(found[2]) * 60 + _whole(found[3])
        return int(found[1] + "1") * minutes * 60 * SECOND if minutes < 24 * 60 else NAT
    return _ZONE_HOURS[zone.strip()] * HOUR if zone.strip() in _ZONE_HOURS else NAT
