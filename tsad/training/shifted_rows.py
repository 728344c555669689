"""The shifts and trends in an update's rows, which only a person can declare normal."""

from collections.abc import Sequence
from math import inf

import numpy as np

from tsad.alarms.days import Days
from tsad.alarms.events import places
from tsad.alarms.shifts import Shift, Shifts
from tsad.alarms.summaries import summary_of_shift
from tsad.alarms.terms import Terms, time_type_of
from tsad.errors import log
from tsad.io.chunk import Chunk
from tsad.kernels.engine import Engine
from tsad.model.fitted import FittedModel
from tsad.scoring.scorer import Scorer
from tsad.training.lessons import Accepted

_FAINT = 2
"""In usual errors. A smaller shift that went by itself is weather, and is learnt."""


def shifted_rows(
    model: FittedModel, chunks: Sequence[Chunk], accepted: Accepted, engine: Engine
) -> list[np.ndarray]:
    """For each chunk, the rows of shifts and trends that are not accepted. Each of those is told of."""
    rows = [np.zeros(len(chunk), bool) for chunk in chunks]
    groups: dict[tuple[object, ...], list[int]] = {}
    for number, chunk in enumerate(chunks):
        groups.setdefault((chunk.series, time_type_of(chunk)), []).append(number)
    for (_, time_type), numbers in groups.items():
        own, terms = [chunks[each] for each in numbers], model.terms.on(time_type)
        series = model.series_of(own[0])
        for shift, end in _shifts(model, own, terms, engine):
            name = f"{series}/" * bool(series) + model.channels[shift.channel]
            said = f"{series}: " * bool(series) + summary_of_shift(shift, terms, has_ended=end < inf)
            if accepted.everything or (series, shift.channel) in accepted.channels:
                log.info(f"{said} It is accepted as normal")
                continue
            log.warning(f"{said} It is not learnt; if it is normal, give --accept {name}")
            for number, chunk in zip(numbers, own, strict=True):
                rows[number] |= (places(chunk) >= shift.since) & (places(chunk) <= end)
    return rows


def _shifts(
    model: FittedModel, chunks: Sequence[Chunk], terms: Terms, engine: Engine
) -> list[tuple[Shift, float]]:
    """Those of one series, each with its end."""
    in_order = sorted(chunks, key=lambda chunk: places(chunk)[0])
    days = Days.joined([Days.of(scored, terms) for scored in Scorer(model, engine).score(in_order)])
    shifts = Shifts()
    changes = shifts.push(days, terms) if days else []
    ended = [(shift, change.at) for change, shift in changes if change.ending and shift.event.score > _FAINT]
    return ended + [(each, inf) for each in shifts.standing]
