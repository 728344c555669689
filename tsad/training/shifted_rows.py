"""How far training's own weeks wander; and an update's shifts, which only a person can declare normal."""

from collections.abc import Sequence
from math import inf

import numpy as np

from tsad.alarms.days import Days
from tsad.alarms.recent import WEEK
from tsad.alarms.shifts import Shifts
from tsad.alarms.standing_shift import Shift
from tsad.alarms.summaries import summary_of_shift
from tsad.alarms.terms import Terms, time_type_of
from tsad.alarms.wander import wander_in
from tsad.errors import log
from tsad.io.chunk import Chunk, places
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
    for numbers, terms in _by_series(model, chunks):
        own = [chunks[each] for each in numbers]
        series = model.series_of(own[0])
        for shift, end in _shifts(_days(model, own, terms, engine), terms):
            name = f"{series}/" * bool(series) + model.channels[shift.channel]
            said = f"{series}: " * bool(series) + summary_of_shift(shift, terms, has_ended=end < inf)
            if accepted.everything or (series, shift.channel) in accepted.channels:
                log.info(f"{said} It is accepted as normal")
                continue
            log.warning(f"{said} It is not learnt; if it is normal, give --accept {name}")
            for number, chunk in zip(numbers, own, strict=True):
                rows[number] |= (places(chunk) >= shift.since) & (places(chunk) <= end)
    return rows


def wander(model: FittedModel, chunks: Sequence[Chunk], engine: Engine) -> tuple[float, ...]:
    """For each channel, that of the middle series. Empty if none lasts a week."""
    found = []
    for numbers, terms in _by_series(model, chunks) if model.ensemble.conditional else ():
        own = [chunks[each] for each in numbers]
        if sum(map(len, own)) * terms.step >= WEEK * terms.day:
            found.append(wander_in(_days(model.against_training(), own, terms, engine)))
    return tuple(np.median(np.nan_to_num(found), 0).round(2).tolist()) if found else ()


def _by_series(model: FittedModel, chunks: Sequence[Chunk]) -> list[tuple[list[int], Terms]]:
    """The numbers of the chunks that have one series and one kind of clock, with their terms."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for number, chunk in enumerate(chunks):
        groups.setdefault((chunk.series, time_type_of(chunk)), []).append(number)
    return [(numbers, model.terms.on(time_type)) for (_, time_type), numbers in groups.items()]


def _days(model: FittedModel, chunks: Sequence[Chunk], terms: Terms, engine: Engine) -> Days:
    in_order = sorted(chunks, key=lambda chunk: places(chunk)[0])
    return Days.joined([Days.of(scored, terms) for scored in Scorer(model, engine).score(in_order)])


def _shifts(days: Days, terms: Terms) -> list[tuple[Shift, float]]:
    """Those of one series, each with its end."""
    shifts = Shifts()
    changes = shifts.push(days, terms) if days else []
    ended = [(shift, change.at) for change, shift in changes if change.ending and shift.event.score > _FAINT]
    return ended + [(each, inf) for each in shifts.standing]
