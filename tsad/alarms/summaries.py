"""An event in one sentence, from what the event itself holds."""

from dataclasses import replace

import numpy as np

from tsad.alarms.events import Event, causes
from tsad.alarms.standing_shift import Shift
from tsad.alarms.terms import Terms
from tsad.io.chunk import Reason

PREDICATES = {
    Reason.MISSING: "had no readings",
    Reason.SILENT: "sent no rows",
    Reason.OUT_OF_RANGE: "was far outside its training range",
    Reason.STUCK: "was stuck at one value",
    Reason.CONSTANT_MOVED: "left the one value that it had in training",
    Reason.UNKNOWN_STATE: "was in a state that training never saw",
    Reason.INPUT: "was frozen or impossible",
}
UNUSUAL = "behaved unusually"
_PAST_LIMIT = ", which is past its limit"
_MOSTLY = 0.75
_CREPT = 0.25
"""A trend is worded as one only while its rate accounts for this share of its size."""
_ONE_SIDED = 0.5
"""A mean deviation of this share of the mean size is worth stating. Under it, the channel swung."""
_FAINT_PEAK, _FAINT_SHARE = 0.1, 0.02


def summary_of(event: Event, terms: Terms) -> str:
    """Of an alarm, or of missing data."""
    broken = [each for each in terms.inputs if event.reason is Reason.INPUT and event.attribution[each]]
    if not broken:
        return _of_top(event, terms)
    inputs = " and ".join(terms.channels[each] for each in broken)
    what = PREDICATES[Reason.INPUT] if len(broken) == 1 else "were frozen or impossible"
    subject = f"input{'s' * (len(broken) > 1)} {inputs} {what}"
    if event.top not in broken:
        return f"{_of_top(replace(event, reason=Reason.SCORE), terms)} In that time the {subject}."
    length, beside = terms.length(event.start, event.end), _beside_an_input(event, terms)
    return f"The {subject} for {length}, so the channels predicted from that cannot be judged.{beside}"


def _beside_an_input(event: Event, terms: Terms) -> str:
    """Of the channels that were judged all along, and took a part of the blame."""
    least = _FAINT_SHARE * sum(event.attribution)
    found = zip(terms.channels, event.attribution, event.readings, event.excess, strict=False)
    return "".join(
        f" Meanwhile {name} was too {'high' if excess > 0 else 'low'}."
        for name, blame, readings, excess in found
        if blame > least and readings >= _MOSTLY * event.flagged
    )


def _of_top(event: Event, terms: Terms) -> str:
    length = terms.length(event.start, event.end)
    if (top := event.top) is None:
        subject = "The series" if event.reason is Reason.SILENT else "The data"
        return f"{subject} {PREDICATES.get(event.reason, UNUSUAL)} for {length}."
    name, (value, expected, excess) = terms.channels[top], event.of_top
    if event.reason is Reason.MISSING:
        *others, last = causes(event.attribution, terms.channels)
        name = " and ".join(filter(None, [", ".join(others), last]))
    if event.reason in PREDICATES or not (peak := value - expected) or np.isnan(peak):
        return f"{name} {PREDICATES.get(event.reason, UNUSUAL)} for {length}."
    mean = excess / terms.row_hours / event.flagged
    read, due = (terms.amount(name, each, abs(peak)) for each in (value, expected))
    if event.flagged == 1:
        return f"{name} read {read} where {due} was expected."
    is_one_sided = abs(event.excess[top]) >= _ONE_SIDED * event.sizes[top]
    how = f"ran {off_by(name, mean, terms)}" if is_one_sided else UNUSUAL
    limit = _PAST_LIMIT * (event.reason is Reason.LIMIT)
    how += ", on and off," * (event.flagged < _MOSTLY * event.rows)
    if is_one_sided and peak / (mean or peak) < _FAINT_PEAK:  # the score peaked as the channel jumped back
        return f"{name} {how} for {length}{limit}."
    return f"{name} {how} for {length}{limit}; at the peak it read {read} where {due} was expected."


def summary_of_shift(shift: Shift, terms: Terms, *, has_ended: bool) -> str:
    name, (value, expected, _) = terms.channels[shift.channel], shift.event.of_top
    off = off_by(name, size := value - expected if has_ended else shift.deviation, terms)
    side, length = "high" if shift.told > 0 else "low", terms.length(shift.since, shift.event.end)
    limit = _PAST_LIMIT * (not has_ended and shift.is_past_limit(terms))
    months = (shift.event.end - shift.since) / (30 * terms.calendar_day)
    if shift.event.reason is Reason.TREND and size and shift.trend * months / size > _CREPT:
        month = "30 days" if terms.clock == "dates" else terms.length(terms.step, 30 * terms.day)
        rate = f", at {terms.amount(name, abs(shift.trend), abs(shift.trend))} in {month}"
        crept = "crept" if has_ended else "has crept"
        return f"{name} {crept} to {off}{limit}{rate}."
    if has_ended:
        return f"{name} was {side} for {length}, and for some days about {off}."
    settled = " Its alarm has settled, and has not cleared." * shift.is_alarm
    link = "and" if shift.deviation * shift.told > 0 else "but"
    return f"{name} has been {side} for {length}, {link} is lately {off}{limit}.{settled}"


def off_by(channel: str, deviation: float, terms: Terms) -> str:
    size = terms.amount(channel, abs(deviation), abs(deviation))
    return f"{size} {'above' if deviation > 0 else 'below'} what was expected"
