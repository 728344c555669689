"""Mistakes that would otherwise show only after a long run, or in a puzzling way."""

import tempfile
from collections.abc import Collection, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from tsad.alarms.limits import limits_of
from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk
from tsad.io.output import PathLike
from tsad.io.plan import ReadPlan
from tsad.io.stages.units import check_one_unit
from tsad.training.recipe import Recipe
from tsad.training.training_set import FEWEST_ROWS


def check_writable(out: PathLike) -> None:
    folder = next(each for each in Path(out).expanduser().absolute().parents if each.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise TsadError(f"cannot write {out} ({error.strerror}); choose another --out") from None


def check_upright(name: str, plan: ReadPlan, rows: int | None) -> None:
    """Some libraries lay an array out as channels by time."""
    channels = len(plan.channels)
    if not plan.named and rows is not None and channels > max(rows, FEWEST_ROWS):
        message = (
            f"{name}: has {rows:,} rows of {channels:,} channels, and so looks transposed; "
            "each row must be one time, so give its transpose"
        )
        if rows < FEWEST_ROWS:
            raise TsadError(message)
        log.warning(message)


def check_units(name: str, channels: Sequence[str], sample: Sequence[Chunk]) -> None:
    """A channel that changes its unit would be learnt with a spread that hides every fault."""
    for series, own in groupby(sample, lambda chunk: chunk.series):
        chunks, where = list(own), f"{name}, series {series!r}" if series else name
        for at, channel in enumerate(channels):
            check_one_unit(where, channel, np.concatenate([each.values[:, at] for each in chunks]))


def check_levels(recipe: Recipe, series: Collection[str], members: int) -> None:
    """The thresholds and limits that a recipe sets by hand."""
    rules = recipe.rules
    if unknown := {*rules.score.thresholds, *rules.member.limits, *rules.lasting.levels} - {*series}:
        raise TsadError(
            f"[rules] names the series {min(unknown)!r}, which the data lacks; "
            'take it out, or outside a fleet name it ""'
        )
    check_limits(recipe, members)


def check_alarm_on(recipe: Recipe, channels: Sequence[str], inputs: Collection[str]) -> None:
    limits_of(recipe.rules.limit.alarm_on, tuple(name for name in channels if name not in inputs))


def check_limits(recipe: Recipe, members: int) -> None:
    if any(len(each) != members for each in recipe.rules.member.limits.values()):
        raise TsadError(f"limits in [rules.member] needs {members} numbers, one for each member")
