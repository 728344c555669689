"""Reading data for a model as its training data was read."""

from typing import Any

import numpy as np

from tsad.errors import log
from tsad.io.options import Hints, ReadArguments, ReadOptions
from tsad.io.plan import ReadPlan
from tsad.io.tables.sentinels import channel_of
from tsad.model.fitted import FittedModel
from tsad.model.provenance import Provenance
from tsad.preprocessing.channels import Role
from tsad.preprocessing.wall_clock import is_bare_offset


def remembered(options: ReadOptions, plan: ReadPlan) -> Provenance:
    """What the rows mean and how they were written. Forgetting it would silently change the scores."""
    keys = ("missing", "running", "series", "resample", "max_gap", "date_order")
    reading = {key: getattr(options, key) for key in keys} | {"inputs": plan.inputs}
    hints = {key: getattr(options, key) for key in ("time_format", "tag", "ignore")}
    hints["date_order"] = plan.date_order
    return Provenance(
        step=plan.step,
        reading=_given(reading),
        hints=_given(hints),
        units=plan.units,
        zone_given=bool(options.zone),
    )


def options_for(fitted: FittedModel, reading: ReadArguments) -> ReadOptions:
    """The given options over the remembered ones. "none" turns a remembered one off.

    A further value for --missing leaves those of single channels in force.
    """
    given = {key: value for key, value in reading.items() if value is not None}
    merged: dict[str, Any] = fitted.provenance.reading | given
    for key in fitted.provenance.reading:
        if str(merged[key]) in ("none", "['none']"):
            del merged[key]
    hints: dict[str, Any] = {key: value for key, value in fitted.provenance.hints.items() if key not in given}
    is_aligned = not fitted.ensemble.preparation.channels.held
    learnt_from = (
        fitted.provenance.step,
        fitted.provenance.units,
        is_aligned,
        fitted.channels,
        _ranges(fitted),
    )
    options = ReadOptions.of(**merged).but(hints=Hints(hints, *learnt_from))
    learnt = filter(channel_of, fitted.provenance.reading.get("missing", ()))
    return options.with_missing(learnt) if options.missing else options


def check_plan(fitted: FittedModel, plan: ReadPlan, name: str) -> None:
    """Warn if a recording's time of day may not be counted as that of the training rows was.

    With no more than offsets to go by, the model cannot follow clocks that change.
    """
    channels, theirs = fitted.ensemble.preparation.channels, plan.zone
    ours = channels.zone
    if fitted.provenance.zone_given or not channels.calendar or theirs is None or theirs in (ours, "UTC"):
        return
    if ours is None and is_bare_offset(theirs):
        log.warning(
            f"{name}: the time of day is counted at {theirs}, as in its first row; if its clocks change "
            "in summer, name their zone, as in --zone Europe/Berlin"
        )
    elif ours and is_bare_offset(ours):
        log.warning(
            f"{name}: its time zone is {theirs}, but the model counts the time of day at {ours} all year; "
            "if it should follow clocks that change, train or update it with their zone, "
            "as in --zone Europe/Berlin"
        )


def _ranges(fitted: FittedModel) -> dict[str, np.ndarray]:
    """Of the channels whose levels are known, and vary."""
    preparation = fitted.ensemble.preparation
    roles = preparation.channels.roles.values()
    has_level = np.array([role in (Role.MEASURED, Role.DIFFERENCED, Role.INPUT) for role in roles])
    is_of_steps = np.array([role is Role.DIFFERENCED for role in roles])
    ranges = {}
    for series, each in preparation.scalings.items():
        figures = [each.low, each.high, each.centre, np.where(is_of_steps, np.inf, each.spread)]
        ranges[series] = np.where(has_level & (each.spread > 0), figures, np.nan)
    return ranges


def _given(options: dict[str, Any]) -> dict[Any, Any]:
    return {key: value for key, value in options.items() if value}
