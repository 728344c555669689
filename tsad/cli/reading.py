"""The flags with which every command reads its data."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Annotated, Any, overload

import typer

Command = Callable[..., None]


def _flag(name: str, metavar: str | None, help: str, kind: Any = str | None) -> Any:
    return Annotated[kind, typer.Option(name, metavar=metavar, help=help, show_default=False)]


_FLAGS = {
    "time": _flag("--time", "COL", "The time column; DATE,TIME for two; 'none' if there is none."),
    "columns": _flag("--columns", "A,B", "Use only these channels."),
    "ignore": _flag("--ignore", "A,B", "Leave these columns out."),
    "inputs": _flag("--inputs", "A,B", "Columns that explain the others and are never judged."),
    "missing": _flag("--missing", "VALUE", "A value that means no reading. Repeatable.", list[str] | None),
    "label": _flag("--label", "COL", "The column that marks anomalous rows."),
    "labels": _flag("--labels", "FILE", "A table of the start and end times of known anomalies."),
    "exclude": _flag("--exclude", "FILE", "A table of start and end times to neither train on nor score."),
    "start": _flag("--from", "TIME", "Drop rows before this time."),
    "end": _flag("--to", "TIME", "Drop rows after this time; a bare date includes its day."),
    "running": _flag("--running", "COL", "A column that is 0, false or off while the machine is stopped."),
    "series": _flag("--series", "COL|folder", "What tells the assets of a fleet apart."),
    "continuous": _flag("--continuous", None, "Join the files of a series in time order.", bool),
    "resample": _flag("--resample", "STEP", "Average rows onto a grid, such as 1min."),
    "max_gap": _flag("--max-gap", "TIME", "The longest pause that a window may span; 20 steps by default."),
    "tag": _flag("--tag", "COL", "The column that names the channels of a long table, or 'none'."),
    "date_order": _flag("--date-order", "dmy|mdy|ymd", "How to read a date such as 01/02/03."),
    "time_format": _flag("--time-format", "FORMAT", "A strptime pattern, or s, ms, us, ns, excel or number."),
    "zone": _flag("--zone", "ZONE", "The time zone of times that carry none, such as Europe/Berlin."),
    "decimal": _flag("--decimal", ".|,", "The decimal mark."),
    "delimiter": _flag("--delimiter", "CHAR", "What separates fields: a character, 'tab' or 'space'."),
    "header": _flag("--header", "LINE", "The line of the column names, from 1; 0 for none.", int | None),
    "sheet": _flag("--sheet", "NAME", "The sheet of a workbook."),
    "encoding": _flag("--encoding", "NAME", "The text encoding, such as cp1251."),
}


@overload
def reads(command: Command, /) -> Command: ...
@overload
def reads(*, without: Collection[str]) -> Callable[[Command], Command]: ...
def reads(command: Command | None = None, /, *, without: Collection[str] = ()) -> Any:
    """Replace a command's `reading` parameter by the reading flags, and pass it those that were given.

    A flag is left out if its key is in `without`, or if the command has a parameter of that name.
    """
    if command is None:
        return lambda command: _with_flags(command, without)
    return _with_flags(command, without)


def _with_flags(command: Command, without: Collection[str]) -> Command:
    signature = inspect.signature(command, eval_str=True)
    own = [parameter for parameter in signature.parameters.values() if parameter.name != "reading"]
    keys = [key for key in _FLAGS if key not in without and key not in signature.parameters]
    flags = [
        inspect.Parameter(
            key,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if key == "continuous" else None,
            annotation=_FLAGS[key],
        )
        for key in keys
    ]

    @functools.wraps(command)
    def run(*arguments: Any, **keywords: Any) -> None:
        values = {key: keywords.pop(key, None) for key in keys}
        given = {key: value for key, value in values.items() if value is not None and value is not False}
        command(*arguments, reading=given, **keywords)

    run.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in own + flags}
    return run
