"""Lengths that users give as rows (`90`) or as times (`15min`)."""

import re

from tsad.errors import TsadError
from tsad.io.text.words import TIME_UNITS

_SECONDS = TIME_UNITS | {"µs": 1e-6, "m": 60.0} | dict.fromkeys(("w", "week", "weeks"), 604_800.0)
_PART = r"(\d{1,12}(?:\.\d+)?|\.\d+)\s*([a-zµ]+)\s*"
_LONGEST = 100 * 365 * 86_400.0  # nanosecond clocks overflow not far beyond


def to_seconds(value: object, what: str) -> float:
    """The length of a time such as `15min` or `1h30min`. `what` names the option, for errors."""
    text = str(value).strip()
    parts = re.findall(_PART, text.lower()) if re.fullmatch(f"(?:{_PART})+", text.lower()) else []
    could_be_months = text.endswith("M")
    if parts and not could_be_months and all(unit in _SECONDS for _, unit in parts):
        seconds = sum(float(number) * _SECONDS[unit] for number, unit in parts)
        if 1e-9 <= seconds <= _LONGEST:
            return seconds
    raise TsadError(f"{what}: {text!r} is not a length of time; write it like 30s, 15min, 2h or 7d")


def to_rows(value: int | str, step: float | None, what: str) -> int:
    """A length in rows, for data whose rows are `step` seconds apart. A time is at least one row."""
    text = str(value).strip()
    if re.fullmatch(r"[0-9]{1,18}", text):
        return int(text)
    if re.fullmatch(r"0+\s*[a-z]+", text):
        return 0
    if not re.search("[a-zA-Z]", text):
        raise TsadError(f"{what}: {text!r} is neither a number of rows nor a time; write it like 90 or 15min")
    seconds = to_seconds(text, what)
    if not step:
        raise TsadError(f"{what}: {text} needs data with a time column; give a number of rows, or --time COL")
    return max(1, round(seconds / step))


def describe_seconds(seconds: float) -> str:
    """A time in its most natural unit, in a form that `to_seconds` reads."""
    for unit in ("d", "h", "min", "s", "ms", "us"):
        count = seconds / _SECONDS[unit]
        if count >= 3 or (count >= 1 and (count == round(count) or unit.endswith("s"))):
            return f"{count:.4g}{unit}"
    return f"{seconds * 1e9:.4g}ns"
