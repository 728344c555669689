"""Reading a source with the options that its model was trained with, where they suit it."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

from tsad.errors import TsadError
from tsad.io.options import ReadOptions
from tsad.io.tables.layout import TableLayout
from tsad.io.time.dates import AmbiguousDates


class Attempt(NamedTuple):
    """What some options make of a source's first rows."""

    layout: TableLayout
    untimed: int
    step: float | None


def hinted_layout(options: ReadOptions, attempt: Callable[[ReadOptions], Attempt]) -> TableLayout:
    """With as many hints as suit the source. A mistake is the one that it shows with none."""
    hints = {key: value for key, value in options.hints.options.items() if not getattr(options, key)}
    order = hints.pop("date_order", None)

    def tried(given: dict[str, Any]) -> Attempt:
        try:
            return attempt(options.but(**given))
        except AmbiguousDates:
            if order is None:
                raise
        return attempt(options.but(**given, date_order=order))

    found = []
    for count in range(len(hints), 0, -1):
        for keys in combinations(hints, count):
            with suppress(TsadError):
                found.append(tried({key: hints[key] for key in keys}))
    try:
        found.append(tried({}))
    except TsadError:
        if not any(each.layout.clock or not options.hints.step for each in found):
            raise
    return min(found, key=lambda each: _misfit(each, options.hints.step)).layout


def _misfit(attempt: Attempt, step: float | None) -> tuple[bool, int, int]:
    """A clock where training had one, then few times unread, then a step of the same magnitude."""
    decades = round(abs(math.log10(attempt.step / step))) if attempt.step and step else 0
    return (attempt.layout.clock is None) != (step is None), attempt.untimed, decades
