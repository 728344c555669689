"""Each series' threshold and other alarm levels, from how high its normal rows score."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from scipy.ndimage import minimum_filter1d
from torch import Tensor

from tsad import tuned
from tsad.errors import log
from tsad.model.fitted import FittedModel
from tsad.scoring.ensemble import Ensemble
from tsad.training.fleet import own_share
from tsad.training.normal_levels import rows_of_series, score_of, with_levels
from tsad.training.recipe import Recipe
from tsad.training.target import Target
from tsad.training.training_set import Segment

_QUIETEST = 0.3  # members that never passed this saw no variation at all, and rounding must not alarm
_RARE = 1000  # rows between false alarms of lasting scores at least, and so the fewest to set their level
_ROUNDING = 1e-3
_UNSTEADY = 5  # times the rate that was asked for


def label_free(
    model: FittedModel, segments: Sequence[Segment], levels: Tensor, recipe: Recipe, *, trust_all: bool
) -> FittedModel:
    """A series with few rows leans on the levels of the whole fleet."""
    ensemble, target = model.ensemble, Target.of(recipe.threshold, model.provenance.step)
    margin = recipe.threshold.margin
    raised = _with_headroom(ensemble, levels, target)
    score, rule = score_of(ensemble, raised), target.wording + f", times {margin:g}" * (margin != 1)
    of_series = rows_of_series(segments, score)
    everyone = np.concatenate(list(of_series.values()))
    has_lasting = bool(ensemble.conditional) and len(everyone) >= _RARE
    pooled = _threshold(ensemble, score[everyone], target)
    before = model.thresholds if model.provenance.threshold_rule == rule else {}
    has_limits = ensemble.combination.combine in ("weighted", "mean") and len(levels) > 1
    of_fleet = cache(lambda: _limits(ensemble, raised[:, everyone], target))
    seldom_of_fleet = cache(lambda: _seldom_lasting(model, score[everyone], target))
    thresholds, limits, lasting = {}, {}, {}
    for series, rows in of_series.items():
        share, prior = own_share(len(rows)) if series else 1, before.get(series, margin * pooled) / margin
        threshold = share * _threshold(ensemble, score[rows], target) + (1 - share) * prior
        thresholds[series] = threshold = margin * max(
            threshold, _least(ensemble, score[rows], target, trust_all)
        )
        if series in model.rules.member.limits:
            limits[series] = _kept_limits(model, series, levels[:, rows], target)
        elif has_limits:
            own = _limits(ensemble, raised[:, rows], target) if share == 1 else of_fleet()
            limits[series] = tuple(margin * each for each in own)
        if has_lasting and series not in model.rules.lasting.levels:
            seldom = _seldom_lasting(model, score[rows], target) if share == 1 else seldom_of_fleet()
            lasting[series] = max(
                min(margin * seldom, threshold), _share_of(ensemble, threshold, tuned.LASTING)
            )
    if not any(segment.label.any() for segment in segments):
        flagged = sum(
            np.count_nonzero(score[rows] > thresholds[series]) for series, rows in of_series.items()
        )
        _tell_of_rate(target, len(everyone), flagged / len(everyone))
    return with_levels(model, rule, thresholds, limits, lasting)


def _with_headroom(ensemble: Ensemble, levels: Tensor, target: Target) -> Tensor:
    """A rare alarm is set as if normal rows had risen as far as the members expect; one of 1% is not."""
    rarity = float(np.clip(np.log10(target.rows_apart) - 2, 0, 1))
    headroom = torch.tensor([[each.headroom * each.gain] for each in ensemble.normalisers])
    return levels + rarity * headroom


def _least(ensemble: Ensemble, score: np.ndarray, target: Target, trust_all: bool) -> float:
    """What a threshold must reach, whatever the tail's fit says."""
    quiet = float(
        score_of(ensemble, torch.tensor([[_QUIETEST * each.gain] for each in ensemble.normalisers]))[0]
    )
    if score.max() <= quiet:
        return quiet
    if trust_all and not target.events:
        return float(np.quantile(score, 1 - 1 / target.rows_apart, method="higher"))
    return -math.inf


def _limits(ensemble: Ensemble, levels: Tensor, target: Target) -> list[float]:
    """The damped level at which each member raises the alarm by itself.

    One with little say is hardly heard in the mean, and so gets a limit nearer to its own threshold. The
    members' false alarms add up, so each has only its share of them.
    """
    shared, limits = replace(target, rows_apart=target.rows_apart * len(ensemble.counted)), []
    for each, normaliser in zip(levels.double().numpy(), ensemble.normalisers, strict=True):
        times = min(1 + tuned.ALONE * normaliser.gain, tuned.ALONE)
        limits.append(max(times * max(target.level(each), normaliser.gain), shared.level(each)))
    return [float(each) for each in ensemble.damped(torch.tensor(limits).float())]


def _seldom_lasting(model: FittedModel, score: np.ndarray, target: Target) -> float:
    """The level that normal scores seldom stay above."""
    runs = minimum_filter1d(score, model.rules.lasting.rows)
    return _threshold(model.ensemble, runs, replace(target, rows_apart=max(target.rows_apart, _RARE)))


def _threshold(ensemble: Ensemble, score: np.ndarray, target: Target) -> float:
    """It is found on the scale of the members' levels, before their `power` and the damping."""
    if (power := _power(ensemble)) == 1:
        return target.level(score)
    return math.log1p(target.level(np.expm1(score) ** (1 / power)) ** power)


def _share_of(ensemble: Ensemble, threshold: float, share: float) -> float:
    """Likewise on that scale."""
    power = _power(ensemble)
    return share * threshold if power == 1 else math.log1p(math.expm1(threshold) * share**power)


def _power(ensemble: Ensemble) -> float:
    powers = (ensemble.members[number].settings.power for number in ensemble.counted)
    return max(powers) if ensemble.combination.damping == "log" else 1


def _kept_limits(model: FittedModel, series: str, levels: Tensor, target: Target) -> tuple[float, ...]:
    """A new threshold drops no member's events. A limit rises only if these normal rows pass it."""
    damped = torch.stack(list(model.ensemble.damped(levels))).nan_to_num(0).double().numpy()
    share = 0 if target.events else 1 / target.rows_apart / len(damped)
    needed = np.quantile(damped, 1 - share, axis=1, method="higher") * (1 + _ROUNDING)
    return tuple(np.maximum(model.rules.member.limits[series], needed).tolist())


def _tell_of_rate(target: Target, rows: int, rate: float) -> None:
    """`rate` is the share of rows over the threshold, from members that were not fitted to them."""
    if rows < target.rows_needed:
        log.warning(
            f"{rows:,} normal rows are too few to be sure of {target.wording}, so the threshold is "
            f"extrapolated; about {target.rows_needed:,} would do"
        )
    if target.events:
        return
    if rate > _UNSTEADY / target.rows_apart and rate * rows > 10:
        log.warning(
            f"the data is unsteady: {rate:.1%} of its rows would be flagged by a model of the others, so "
            "expect more false alarms than asked for; train on more of it, or --exclude what was not normal"
        )
    elif rows >= target.rows_needed:
        log.info(f"expect about {max(rate, 0.5 / target.rows_apart):.2%} of normal rows to be flagged")
