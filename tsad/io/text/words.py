"""What column names and cell texts mean, in the words that exporters use."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache


def _set(words: str) -> frozenset[str]:
    return frozenset(word.replace("_", " ") for word in words.split())


MISSING = _set(
    "nan -nan +nan na n/a n.a. n/e n/d nd null none nil nat missing undefined unknown invalid error err <na> "
    "? - -- --- ---- – — . * \\n inf -inf +inf infinity -infinity ∞ -∞ 1.#qnan -1.#ind 1.#inf -1.#inf "
    "#n/a #na #value! #div/0! #ref! #num! #name? #null! (null) (blank) "
    "bad bad_data bad_input bad_quality no_data nodata no_result no_sample i/o_timeout comm_fail calc_failed "
    "pt_created shutdown scan_off intf_shut configure not_connect over_range under_range out_of_serv "
    "arc_off-line unit_down failed unavailable offline"
) | {""}
STATES = {
    **dict.fromkeys(_set("true yes on open opened running run started active wahr ja ein vrai oui"), 1.0),
    **dict.fromkeys(_set("false no off closed close stopped stop inactive falsch nein aus faux non"), 0.0),
}
RUNNING = {
    **STATES,
    **dict.fromkeys(_set("idle standby down shutdown maintenance offline n f"), 0.0),
} | dict.fromkeys(("up", "online", "operating", "y", "t"), 1.0)
LABELS = {
    **dict.fromkeys(_set("true yes y t wahr anomaly anomalous abnormal attack fault faulty failure"), 1.0),
    **dict.fromkeys(_set("outlier bad broken"), 1.0),
    **dict.fromkeys(_set("false no n f falsch normal nominal ok good healthy benign inlier"), 0.0),
}
SUMMARIES = _set(
    "total totals subtotal grand_total sum average avg mean min minimum max maximum count summe gesamt"
)

TAGS = _set(
    "tag tagname tag_name tag_id tagid name series sensor sensor_id sensor_name metric metric_name variable "
    "variable_name var_name varname "
    "channel channel_name signal signal_name parameter point point_name point_id item item_id itemid "
    "key field entity_id measurement measure_name topic node_id attribute kpi messstelle"
)
VALUES = _set(
    "value values val reading measurement measure_value var_value varvalue float_value floatvalue "
    "int_value intvalue result state wert valor"
)
REMARKS = _set(
    "quality dataintegrity validity status unit units uom "
    "comment comments note notes remark description flag state mode"
)
PHASES = _set("state status mode phase step stage cycle")
SWITCHED = _set("0 1 on off true false open closed start stop started running stopped")
STARTS = _set("start begin from since started starts von beginn anfang debut début inicio")
ENDS = _set("end stop to until finish finished ended ends bis ende fin")
TIME_ROLES = STARTS | ENDS | _set("max min maximum minimum peak high low tmx tmn tmax tmin utc gmt local")
"""Words that make a further time a row's bound, the moment of an extreme, or the clock in another zone."""
ASSETS = _set("series asset machine device equipment unit pump turbine host station site anlage maschine")

_PLACES = _set("location instance node line room plant meter register address mac serial slave")
_KEY_WORDS = (ASSETS | TAGS | _PLACES) - REMARKS
_TIMES = _set(
    "time timestamp timestamps datetime date dates ts epoch unixtime elapsed stamp zeit zeitstempel datum "
    "yyyymmdd yyyymmddhh yyyymmddhhmm "
    "uhrzeit fecha hora temps heure tiempo tijd czas horodatage время дата "
    "时间 日期 日付 時刻 日時 年月日 年月日時"
)
_TIME_QUALIFIERS = _set("unix utc gmt local posix in since start end rel relative abs absolute sample log of")
TIME_UNITS = {
    name: seconds
    for names, seconds in {
        "ns nanos nanoseconds": 1e-9,
        "us μs usec micros microseconds": 1e-6,
        "ms msec millis milliseconds": 1e-3,
        "s sec secs second seconds": 1.0,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86_400.0,
    }.items()
    for name in names.split()
}
YEARS = ("year", "yr", "yy", "yyyy", "jahr", "año", "ano")
HOURS = ("hour", "hr", "hh", "stunde", "hour ending", "hour beginning", "hour of day")
CALENDAR_PARTS = (
    YEARS,
    ("month", "mo", "mm", "mon", "monat", "mes"),
    ("day", "dy", "dd", "tag", "día", "dia"),
    HOURS,
    ("minute", "min", "mm", "mn"),
    ("second", "sec", "ss"),
)
DAY_OF_YEAR = ("doy", "day of year", "dayofyear", "yday", "jday", "julian day")
SUBSECONDS = _set("millitm millisecond milliseconds")
_COUNTERS = _set(
    "index idx row rows rownum rowid record records rec recno id no nr num number n i seq sequence sample "
    "samples scan line counter count unnamed level lfd step frame tick cycle"
)
_LABEL_WORDS = _set("label labels anomaly anomalies anomalous outlier changepoint attack groundtruth truth")
_WEAK_LABEL_WORDS = _set("fault faulty failure abnormal class target y")
_LABEL_QUALIFIERS = _set("is has flag id type code number true normal machine ground state status")


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Text without its case, stray spaces and Unicode variants, for matching."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@lru_cache(maxsize=4096)
def words_of(name: str) -> tuple[str, ...]:
    """The words of a name such as `isAnomaly`, `time_ms` or `Time (s)`."""
    return tuple(re.findall(r"[^\W\d_]+", plain(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))))


def letters(text: str) -> str:
    """Only the letters and digits of a name, which survive a comment mark or a change of encoding."""
    return re.sub(r"[\W_]+", "", plain(text[:200]))


def phrase(name: str) -> str:
    return " ".join(words_of(name))


def is_summary(text: str) -> bool:
    """True of `Total`, and of `Daily max`."""
    return not SUMMARIES.isdisjoint(words_of(text))


def mentions_time(name: str) -> bool:
    return not _TIMES.isdisjoint(words_of(name))


def names_time(name: str) -> bool:
    """True of `Time (s)` and `unix_timestamp`, but not of `response_time`."""
    others = set(words_of(name)) - _TIMES - _TIME_QUALIFIERS - TIME_UNITS.keys()
    return mentions_time(name) and not others


def names_axis(name: str) -> bool:
    """True of `t`, `X_Value` and `ms`, which may be a time."""
    return set() < set(words_of(name)) <= {"t", "year", "x", "value", "axis", *TIME_UNITS}


def names_counter(name: str) -> bool:
    return _COUNTERS.issuperset(words_of(name)) and not re.fullmatch(r"[A-Za-z]?[ _]?\d+", name)


def names_asset(name: str) -> bool:
    """True of `Machine`, `site_id` and `Tag`, but not of `Sensor 1`, which is one of several channels."""
    words = set(words_of(name)) - {"id", "name", "no", "nr", "number", "index", "code"}
    return (phrase(name) in TAGS or set() < words <= _KEY_WORDS) and not re.search(r"\d", name)


def names_key(name: str) -> bool:
    return names_asset(name) or words_of(name)[-1:] == ("id",)


def names_label(name: str) -> bool:
    """True of `is_anomaly` and `Fault`, but not of `fault_current` or `target_speed`."""
    words = set(words_of(name))
    if words & _LABEL_WORDS or phrase(name) == "change point":
        return True
    return bool(words & _WEAK_LABEL_WORDS) and words <= _WEAK_LABEL_WORDS | _LABEL_QUALIFIERS


def find_name(name: str, names: Sequence[str]) -> int | None:
    """Where a name is: exactly, or else but for its case and spaces if only one such fits."""
    if name in names:
        return names.index(name)
    close = [index for index, each in enumerate(names) if plain(each) == plain(name)]
    return close[0] if len(close) == 1 else None


def find_names(wanted: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """Where those of some names are that exist. One may hold commas, at which a list of names was split."""
    found: dict[str, int] = {}
    start = 0
    while start < len(wanted):
        for end in range(start + 1, min(start + 4, len(wanted)) + 1):
            if (index := find_name(",".join(wanted[start:end]), names)) is not None:
                found |= dict.fromkeys(wanted[start:end], index)
                start = end - 1
                break
        start += 1
    return found


def distinct_names(names: Iterable[str]) -> tuple[str, ...]:
    """Tidy names, with `.1`, `.2` and so on after those that repeat, and a name for those with none."""
    seen: dict[str, int] = {}
    for index, given in enumerate(names):
        base = " ".join(re.sub(r"[\x00-\x1f\x7f\ufeff]", " ", given).split()) or f"Unnamed: {index}"
        name = base
        while name in seen:
            seen[base] += 1
            name = f"{base}.{seen[base]}"
        seen[name] = 0
    return tuple(seen)
