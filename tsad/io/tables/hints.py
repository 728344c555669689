"""Reading a source with the options that its model was trained with, where they suit it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations

from tsad.errors import TsadError
from tsad.io.sample import Sample
from tsad.io.tables.layout import TableLayout, find_layout
from tsad.io.time.cadence import Cadence
from tsad.io.time.clock import is_missing
from tsad.io.time.dates import AmbiguousDates


def hinted_layout(sample: Sample, channels: Sequence[str] | None) -> TableLayout:
    """With as many hints as suit the source. A mistake is the one that it shows with none."""
    options = sample.options
    hints = {key: value for key, value in options.hints.options.items() if not getattr(options, key)}
    order = hints.pop("date_order", None)

    def tried(hinted: Sample) -> TableLayout:
        try:
            return find_layout(hinted, channels)
        except AmbiguousDates:
            if order is None:
                raise
        return find_layout(hinted.but(date_order=order), channels)

    found = []
    for count in range(len(hints), 0, -1):
        for keys in combinations(hints, count):
            with suppress(TsadError):
                found.append(tried(sample.but(**{key: hints[key] for key in keys})))
    try:
        found.append(tried(sample))
    except TsadError:
        if not any(layout.clock or not options.hints.step for layout in found):
            raise
    return min(found, key=lambda layout: _misfit(sample, layout)) if hints else found[0]


def _misfit(sample: Sample, layout: TableLayout) -> tuple[bool, int, int]:
    """A clock where training had one, then few times unread, then a step of the same magnitude."""
    trained = sample.options.hints.step
    if layout.clock is None:
        return trained is not None, 0, 0
    time = layout.clock.read(sample.block)
    known = time[~is_missing(time)]
    step = Cadence.of([known], known, layout.clock).step
    decades = round(abs(math.log10(step / trained))) if step and trained else 0
    return trained is None, len(time) - len(known), decades
