"""Reading data for a model as its training data was read."""

from typing import Any

from tsad.alarms.model import FittedModel
from tsad.errors import log
from tsad.io.durations import describe_seconds
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.plan import ReadPlan

_STEP_TOLERANCE = 1.2


def remembered(options: ReadOptions, plan: ReadPlan) -> dict[str, Any]:
    """The options that say what the rows mean. Forgetting one in scoring would silently change the scores."""
    keys = ("missing", "running", "series", "resample", "max_gap", "date_order")
    kept = {key: getattr(options, key) for key in keys} | {"inputs": plan.inputs}
    return {key: value for key, value in kept.items() if value}


def options_for(fitted: FittedModel, reading: ReadArguments) -> ReadOptions:
    """The given options over the remembered ones. "none" turns a remembered one off."""
    given = {key: value for key, value in reading.items() if value is not None}
    merged: dict[str, Any] = fitted.provenance.reading | given
    for key in fitted.provenance.reading:
        if str(merged[key]) in ("none", "['none']"):
            del merged[key]
    return ReadOptions.of(**merged)


def check_plan(fitted: FittedModel, plan: ReadPlan, name: str) -> None:
    """Warn if a recording's rows come at another pace than the training rows did."""
    ours, theirs = fitted.provenance.step, plan.step
    if ours and theirs and not 1 / _STEP_TOLERANCE < theirs / ours < _STEP_TOLERANCE:
        remedy = f"use --resample {describe_seconds(ours)}" if theirs < ours else "train at this step"
        log.warning(
            f"{name}: its sampling step is {describe_seconds(theirs)}, but the model's is "
            f"{describe_seconds(ours)}, so its scores mean little; {remedy}"
        )
