"""Deciding whether the time of day and week explains the channels, on rows that were held out."""

from collections.abc import Sequence

import torch

from tsad.errors import log
from tsad.members import linear
from tsad.members.member import TooLittleData
from tsad.preprocessing.channels import Channels
from tsad.preprocessing.preparation import Preparation
from tsad.preprocessing.scaling import learn_preparation
from tsad.preprocessing.wall_clock import is_bare_offset
from tsad.training.training_set import Piece, folds, normal_rows, parts_where

_DAY, _WEEK = (24.0, 12.0, 8.0, 6.0), (168.0, 84.0, 56.0, 28.0, 21.0)
"""In hours. The last two of the week's let a day's swing differ at weekends."""
_FEWEST_CYCLES = 5
_FOLDS = 3
_LEAST_GAIN = 0.25
"""Of the variance that is left, in every fold. A schedule can change, so the clock must earn its place."""


def with_calendar(preparation: Preparation, pieces: Sequence[Piece], step: float | None) -> Preparation:
    """The preparation with those cycles of the clock as inputs that help."""
    if not step or any(piece.chunk.time is None or piece.chunk.time.dtype.kind != "M" for piece in pieces):
        return preparation
    hours = sum(int(piece.usable.sum()) for piece in pieces) * step / 3600 / len(preparation.scalings)
    left = None
    for name, cycles in (("day", _DAY), ("week", _WEEK)):
        visible = tuple(cycle for cycle in cycles if cycle * 3600 > 2 * step)
        if not visible or hours < _FEWEST_CYCLES * cycles[0]:
            continue
        channels = preparation.channels.model_copy(
            update={"calendar": preparation.channels.calendar + visible}
        )
        trial = learn_preparation(channels, normal_rows(pieces))
        try:
            left, after = (
                _unexplained(preparation, pieces) if left is None else left,
                _unexplained(trial, pieces),
            )
        except TooLittleData:
            break
        if (after < (1 - _LEAST_GAIN) * left).all():
            log.info(f"the time of {name} explains the channels, and serves as an input")
            preparation, left = trial, after
    return preparation


def tell_of_zone(channels: Channels, *, was_given: bool) -> None:
    """One season's data cannot show whether the clocks change."""
    if channels.calendar and channels.zone and is_bare_offset(channels.zone) and not was_given:
        log.warning(
            f"the time of day is counted at {channels.zone} all year; if the data keeps to clocks that "
            "change in summer, name their zone, as in --zone Europe/Berlin"
        )


def _unexplained(preparation: Preparation, pieces: Sequence[Piece]) -> torch.Tensor:
    """In each fold, the mean square that a regression on the inputs, fitted to the other folds, leaves."""
    spans, fold_of, left = [piece.span(preparation) for piece in pieces], folds(pieces, _FOLDS), []
    for fold in range(_FOLDS):
        others, own = (
            parts_where(spans, [(each == fold) == side for each in fold_of]) for side in (False, True)
        )
        regression = linear.learn_regression(others, 0, torch.empty(0))
        errors, valid = linear.sample_rows(own, map(regression.residual, own), 0)
        left.append((errors * valid).square().mean())
    return torch.stack(left)
