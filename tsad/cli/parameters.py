"""Declaring a command's arguments and flags.

Each has the name of a keyword of the Python API, so a command hands them on as they come. One that was not
given is left out, and the API's own default holds.
"""

import functools
from collections.abc import Callable
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

Command: TypeAlias = Callable[..., None]

REQUIRED: Any = Parameter.empty


def takes(*parameters: Parameter) -> Callable[[Command], Command]:
    """Give a command these parameters, in the order in which `--help` lists them."""

    def declare(command: Command) -> Command:
        @functools.wraps(command)
        def run(**values: Any) -> None:
            command(**{name: value for name, value in values.items() if value not in (None, [])})

        run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return declare


def argument(name: str, metavar: str, help: str | None, kind: Any = Path) -> Parameter:
    """One whose `metavar` is in square brackets may be left out."""
    annotation = Annotated[kind, typer.Argument(metavar=metavar, help=help)]
    default = None if metavar.startswith("[") else REQUIRED
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def option(usage: str, help: str, kind: Any = str, default: Any = None, **settings: Any) -> Parameter:
    """From its usage, such as "--merge-gap N". The `settings` are Typer's, or a `name` not the flag's."""
    flags, _, metavar = usage.partition(" ")
    name = settings.pop("name", flags.partition("/")[0].partition(",")[0][2:].replace("-", "_"))
    annotation = Annotated[
        kind, typer.Option(*flags.split(","), metavar=metavar or None, help=help, **settings)
    ]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def switch(flag: str, help: str, **settings: Any) -> Parameter:
    return option(flag, help, bool, False, **settings)
