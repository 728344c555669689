"""The flags that several commands share."""

from collections.abc import Mapping
from inspect import Parameter
from pathlib import Path
from typing import Any

from tsad.cli.parameters import option, switch
from tsad.io.arguments import OPTIONS, flag_of


def reading(*without: str) -> list[Parameter]:
    """The flags with which data is read, but for those that make no sense for a command."""
    return [
        option(f"{flag_of(key)} {each.metavar or ''}", each.help, each.typed_as, name=key, show_default=False)
        for key, each in OPTIONS.items()
        if key not in without
    ]


def for_report(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a command's flags with which its report must read and score the data again."""
    return {name: value for name, value in given.items() if name in (*OPTIONS, "device", "backend")}


def _checked_report(path: Path | None) -> Path | None:
    """A bad name is refused before the long work, not after it."""
    if path is not None:
        from tsad.api.report import check_report

        check_report(path)
    return path


ENGINE = (
    option("--device auto|cpu|cuda[:N]", "Where to compute.", default="auto"),
    option("--backend auto|torch", "The fastest kernels, or plain torch as the reference.", default="auto"),
)
SEED = option("--seed", "Seed of every random choice.", int, 0, min=0, max=2**32 - 1)
JSON = switch("--json", "Print JSON instead of text.", name="as_json")
REPORT = option("--report FILE", "Also write an HTML report.", Path, callback=_checked_report)
DASRS = (
    option("--low X", "dasrs: the range's low end.", float),
    option("--high X", "dasrs: the range's high end.", float),
    option("--theta N", "dasrs: levels in the range (7).", int),
    option("--sequence-size N", "dasrs: levels in a run (2).", int),
)
