"""Each reading option, declared once: its keyword, its type, its flag and the check of its value.

The command line is built from this module, so it imports nothing heavy.
"""

import codecs
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypedDict, Union

from tsad.errors import TsadError
from tsad.io.durations import to_seconds
from tsad.io.text.units import linear_map

if TYPE_CHECKING:
    import pandas as pd

Moment = str | float | date
Names: TypeAlias = str | Sequence[str] | None
Times: TypeAlias = Union[str, os.PathLike[str], "pd.DataFrame", Sequence[tuple[Moment, Moment]]]
Check = Callable[[Any, str], Any]
"""From what a user gave, and the option's flag, to its normal form; or a refusal."""

_COUNTS_OF_TIME = ("s", "ms", "us", "ns", "excel", "number")
_NOT_FOR_FILES = ("idna", "punycode", "unicode-escape", "raw-unicode-escape")


def _text(value: Any, flag: str) -> str:
    return str(value).strip()


def _names(value: Any, flag: str) -> tuple[str, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        value = str(value).split(",")
    return tuple(str(name) for name in value if str(name).strip())


def _values(value: Any, flag: str) -> tuple[str, ...]:
    values = [value] if isinstance(value, str) or not isinstance(value, Iterable) else value
    return tuple(str(each).strip() for each in values)


def _conversions(value: Any, flag: str) -> tuple[tuple[str, ...], ...]:
    found = []
    for text in _values(value, flag):
        channel, _, units = text.rpartition("=")
        unit, _, into = units.partition(":")
        if text != "none" and not (channel and unit and linear_map(unit, into)):
            raise TsadError(
                f"{flag}: cannot use {text!r}; write known units, as in pressure=psi:bar or t=F:C"
            )
        found.append((channel, unit, into) if channel else (text,))
    return tuple(found)


def _as_given(value: Any, flag: str) -> Any:
    return value


def _switch(value: Any, flag: str) -> bool:
    if value not in (True, False):
        raise TsadError(f"{flag} must be True or False, not {value!r}")
    return bool(value)


def _duration(value: Any, flag: str) -> str:
    to_seconds(value, flag)
    return str(value).strip()


def _one_of(*choices: str) -> Check:
    def check(value: Any, flag: str) -> str:
        if str(value).lower() not in choices:
            raise TsadError(f"{flag} must be {' or '.join(map(repr, choices))}, not {value!r}")
        return str(value).lower()

    return check


def _time_format(value: Any, flag: str) -> str:
    import pandas as pd

    text = str(value).strip()
    if text.lower() in _COUNTS_OF_TIME:
        return text.lower()
    if "%" not in text:
        raise TsadError(
            f"{flag} must be a strptime pattern such as '%d/%m/%Y %H:%M', "
            f"or one of {', '.join(_COUNTS_OF_TIME)}; not {value!r}"
        )
    try:
        pd.to_datetime(["x"], format=text, errors="coerce")
    except Exception as error:  # a field that comes twice fails as a regular expression
        raise TsadError(f"{flag} {text!r} is no strptime pattern ({error})") from None
    return text


def is_known_zone(name: str) -> bool:
    import pandas as pd

    try:
        return pd.Timestamp(0, tz=name).tz is not None
    except (LookupError, ValueError, OSError):
        return False


def _zone(value: Any, flag: str) -> str:
    if not is_known_zone(str(value)):
        raise TsadError(f"{flag} {value!r} is not known; write it like Europe/Berlin or +02:00")
    return str(value)


def _delimiter(value: Any, flag: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(value).lower(), str(value))
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise TsadError(f"{flag} must be one character, 'tab' or 'space', not {value!r}")
    return delimiter


def _line(value: Any, flag: str) -> int:
    if not isinstance(value, int) or value < 0:
        raise TsadError(f"{flag} must be the line of the column names, or 0 for none, not {value!r}")
    return int(value)


def _encoding(value: Any, flag: str) -> str:
    try:
        "a".encode(str(value))  # which takes only text encodings
        name = codecs.lookup(str(value)).name
    except (LookupError, ValueError):
        name = None
    if name is None or name in _NOT_FOR_FILES:
        raise TsadError(f"{flag} {value!r} is no encoding of text files; try utf-8, utf-16 or cp1252")
    return name


@dataclass(frozen=True)
class Option:
    metavar: str | None
    help: str
    check: Check = _text
    flag: str | None = None
    """Where it is not the keyword's own."""
    typed_as: Any = str | None
    """What the command line makes of it."""


class ReadArguments(TypedDict, total=False):
    """How to read data. All is worked out from the data itself unless it is given here."""

    time: Annotated[str | None, Option("COL", "The time column; DATE,TIME for two; 'none' if there is none.")]
    columns: Annotated[Names, Option("A,B", "Use only these channels.", _names)]
    ignore: Annotated[Names, Option("A,B", "Leave these columns out.", _names)]
    inputs: Annotated[Names, Option("A,B", "Columns that explain the others and are never scored.", _names)]
    missing: Annotated[
        str | float | Sequence[str | float] | None,
        Option(
            "VALUE",
            "A value, or CHANNEL=VALUE, that means no reading. Repeatable.",
            _values,
            typed_as=list[str] | None,
        ),
    ]
    convert: Annotated[
        Names,
        Option(
            "CHANNEL=FROM:TO",
            "Convert a channel's unit. Repeatable. 'none' takes all readings as they are.",
            _conversions,
            typed_as=list[str] | None,
        ),
    ]
    label: Annotated[str | None, Option("COL", "The column that marks anomalous rows.")]
    labels: Annotated[
        Times | None, Option("FILE", "A table of the start and end times of known anomalies.", _as_given)
    ]
    exclude: Annotated[
        Times | None,
        Option("FILE", "A table of start and end times to neither train on nor score.", _as_given),
    ]
    start: Annotated[Moment | None, Option("TIME", "Drop rows before this time.", flag="--from")]
    end: Annotated[
        Moment | None, Option("TIME", "Drop rows after this time; a bare date includes its day.", flag="--to")
    ]
    running: Annotated[
        str | None, Option("COL", 'A column that is 0 or off during stops, or a condition: "speed > 3".')
    ]
    series: Annotated[str | None, Option("COL|folder", "What tells the assets of a fleet apart.")]
    continuous: Annotated[
        bool, Option(None, "Join the files of a series in time order.", _switch, typed_as=bool)
    ]
    resample: Annotated[str | None, Option("STEP", "Average rows onto a grid, such as 1min.", _duration)]
    max_gap: Annotated[
        str | None,
        Option("TIME", "The longest pause that a window may span; 20 steps by default.", _duration),
    ]
    tag: Annotated[str | None, Option("COL", "The columns that name a long table's channels, or 'none'.")]
    date_order: Annotated[
        str | None,
        Option("dmy|mdy|ymd", "How to read a date such as 01/02/03.", _one_of("dmy", "mdy", "ymd")),
    ]
    time_format: Annotated[
        str | None, Option("FORMAT", "A strptime pattern, or s, ms, us, ns, excel or number.", _time_format)
    ]
    zone: Annotated[
        str | None,
        Option(
            "ZONE", "The data's time zone, such as Europe/Berlin. Times that carry none are in it.", _zone
        ),
    ]
    decimal: Annotated[str | None, Option(".|,", "The decimal mark.", _one_of(".", ","))]
    delimiter: Annotated[
        str | None, Option("CHAR", "What separates fields: a character, 'tab' or 'space'.", _delimiter)
    ]
    header: Annotated[
        int | None,
        Option("LINE", "The line of the column names, from 1; 0 for none.", _line, typed_as=int | None),
    ]
    sheet: Annotated[
        str | None, Option("NAME", "The sheet of a workbook, or a group or array of an instrument file.")
    ]
    encoding: Annotated[str | None, Option("NAME", "The text encoding, such as cp1251.", _encoding)]


OPTIONS: dict[str, Option] = {
    key: kind.__metadata__[0] for key, kind in ReadArguments.__annotations__.items()
}


def flag_of(key: str) -> str:
    return OPTIONS[key].flag or "--" + key.replace("_", "-")
