"""The flags with which every command reads its data."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Annotated, Any, overload

import typer

from tsad.io.arguments import OPTIONS, flag_of

Command = Callable[..., None]


_FLAGS = {
    key: Annotated[
        option.typed_as,
        typer.Option(flag_of(key), metavar=option.metavar, help=option.help, show_default=False),
    ]
    for key, option in OPTIONS.items()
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
            default=False if OPTIONS[key].typed_as is bool else None,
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
