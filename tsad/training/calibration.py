"""Setting a model's normalisers, weights and thresholds from its members' scores on a sample."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.ndimage import binary_dilation, minimum_filter1d
from torch import Tensor

from tsad import tuned
from tsad.alarms.events import EventRules
from tsad.alarms.rules import OF_SERIES
from tsad.errors import TsadError, log
from tsad.io.durations import to_rows
from tsad.kernels.engine import Engine
from tsad.members.conditional.member import ConditionalMember
from tsad.members.member import Member
from tsad.members.neighbours import NeighboursMember
from tsad.model.fitted import FittedModel
from tsad.scoring.ensemble import Ensemble
from tsad.scoring.normaliser import Normaliser
from tsad.training.fleet import own_share
from tsad.training.raw_scores import RawScores, raw_scores
from tsad.training.recipe import Recipe
from tsad.training.search import tune
from tsad.training.target import Target
from tsad.training.training_set import Segment

_QUIETEST = 0.3  # members that never passed this saw no variation at all, and rounding must not alarm
_LEAST_GAIN = 0.05  # of the way from flagging every row to a perfect F-beta
_MOST_FALSE = 0.1  # normal rows that a lone member may flag, for each labelled one
_ECHO = 64  # rows beside a labelled fault in which a conditional network may still echo it
_RARE = 1000  # rows between false alarms of lasting scores at least, and so the fewest to set their level
_ROUNDING = 1e-3
_MOST_OPTIMISM = 1.25  # a greater ratio tells of an odd held-out block, which the tail's fit sees anyway
_UNSTEADY = 5  # times the rate that was asked for


def fit_normalisers(
    members: Sequence[Member[Any]], raw: RawScores, segments: Sequence[Segment], *, rescale: bool
) -> list[Normaliser]:
    usable = np.concatenate([segment.usable for segment in segments])
    return [
        replace(Normaliser.fit(member, [each[number] for each in raw], usable, rescale=rescale), gain=gain)
        for number, (member, gain) in enumerate(zip(members, _gains(members), strict=True))
    ]


def _gains(members: Sequence[Member[Any]]) -> list[float]:
    """Of the conditional networks and the search, whichever leaves more variance unexplained has less say.

    Even in pure noise the nearest of many windows explains some, which is not counted for the search.
    """
    networks = [each for each in members if isinstance(each, ConditionalMember)]
    searches = [each for each in members if isinstance(each, NeighboursMember)]
    of_networks = [float(each.tensors["explains"].max()) for each in networks if each.settings.view != "past"]
    if not of_networks or not searches:
        return [1.0] * len(members)
    ratio = (tuned.EXPLAINED * max(of_networks) / max(each.explains for each in searches)) ** 2
    gains = {id(each): min(ratio, 1) for each in networks}
    gains |= {id(each): float(np.clip(1 / ratio, tuned.LEAST_SAY, 1)) for each in searches}
    return [gains.get(id(each), 1.0) for each in members]


def event_rules(rules: EventRules, recipe: Recipe, step: float | None) -> EventRules:
    """The rules, with what the recipe says of them in rows."""
    asked = recipe.events.model_dump(exclude_none=True)
    return rules.model_copy(
        update={key: to_rows(value, step, "--" + key.replace("_", "-")) for key, value in asked.items()}
    )


def calibrated(
    model: FittedModel,
    segments: Sequence[Segment],
    raw: RawScores,
    recipe: Recipe,
    engine: Engine,
    *,
    trust_all: bool,
) -> FittedModel:
    """The model with thresholds for the segments' series, and tuned weights if there are labelled anomalies.

    With `trust_all` every normal row counts. Otherwise a few that stand out from the others do not.
    """
    levels = _levels(model.ensemble, raw)
    model = _label_free(model, segments, _as_if_unseen(levels, segments), recipe, trust_all=trust_all)
    if any(segment.label.any() for segment in segments):
        if (better := _tuned(model, segments, levels, recipe, engine)) is None:
            log.warning("the labelled rows look no different from the rest, so they are not used")
        else:
            model = replace(better, provenance=better.provenance.model_copy(update={"tuned_on_labels": True}))
    elif any(segment.chunk.label is not None for segment in segments):
        log.warning("the labels mark no anomaly, so the weights and threshold are set as without labels")
    changes = recipe.rule_changes
    model = _with(model, recipe.rules.score.thresholds, {}, model.provenance.threshold_rule)
    for rule, key in OF_SERIES.items():
        if key in changes.get(rule, {}):  # the other series keep theirs
            changes[rule][key] = getattr(getattr(model.rules, rule), key) | changes[rule][key]
    rules = model.rules.overlaid(changes)
    rules.limit.limits(model.ensemble)  # refuses a channel that is not scored
    return replace(model, rules=rules)


def _as_if_unseen(levels: Tensor, segments: Sequence[Segment]) -> Tensor:
    """Networks do better on rows that they learnt from, and the held-out ones are too few to fit a tail to.

    So each member's levels on the former are scaled up, by as much as the latter run higher.
    """
    usable, held_out = (
        torch.from_numpy(np.concatenate([getattr(segment, name) for segment in segments]))
        for name in ("usable", "held_out")
    )
    sides = [levels[:, usable & side] for side in (held_out, ~held_out)]
    if not all(side.numel() for side in sides):
        return levels
    unseen, learnt = (torch.tensor([_upper_decile(each) for each in side.numpy()]) for side in sides)
    optimism = (unseen / learnt).nan_to_num(1).clamp(1, _MOST_OPTIMISM)
    return levels.where(held_out, levels * optimism[:, None])


def _upper_decile(levels: np.ndarray) -> float:
    """Torch's quantile refuses more than 2**24 values."""
    present = levels[~np.isnan(levels)]
    return float(np.quantile(present, 0.9)) if len(present) else math.nan


def _label_free(
    model: FittedModel, segments: Sequence[Segment], levels: Tensor, recipe: Recipe, *, trust_all: bool
) -> FittedModel:
    ensemble, target = model.ensemble, Target.of(recipe.threshold, model.provenance.step)
    margin = recipe.threshold.margin
    # Rare alarms are set as if normal rows had risen as far as the members expect. A rate of 1% is just met.
    rarity = float(np.clip(np.log10(target.rows_apart) - 2, 0, 1))
    gains, headroom = torch.tensor([(each.gain, each.headroom) for each in ensemble.normalisers]).T
    unshifted, levels = levels, levels + (rarity * headroom * gains)[:, None]
    score, quiet = _score(ensemble, levels), float(_score(ensemble, _QUIETEST * gains[:, None])[0])
    thresholds, limits, lasting, counts, rates = {}, {}, {}, [], []
    of_series, rule = _rows_of_series(segments, score), target.wording + f", times {margin:g}" * (margin != 1)
    everyone = np.concatenate(list(of_series.values()))
    pooled = _threshold(ensemble, score[everyone], target)
    before = model.thresholds if model.provenance.threshold_rule == rule else {}
    for series, rows in of_series.items():
        share, prior = own_share(len(rows)) if series else 1, before.get(series, margin * pooled) / margin
        threshold = share * _threshold(ensemble, score[rows], target) + (1 - share) * prior
        if trust_all and not target.events:
            threshold = max(
                threshold, float(np.quantile(score[rows], 1 - 1 / target.rows_apart, method="higher"))
            )
        thresholds[series] = margin * (threshold if score[rows].max() > quiet else max(threshold, quiet))
        if series in model.rules.member.limits:
            limits[series] = _kept_limits(model, series, unshifted[:, rows], target)
        elif ensemble.combination.combine in ("weighted", "mean") and len(levels) > 1:
            basis = levels[:, rows if share == 1 else everyone].double().numpy()
            own = torch.tensor([target.level(each) for each in basis])
            damped = ensemble.damped(tuned.ALONE * own.maximum(gains))
            limits[series] = tuple(margin * float(each) for each in damped)
        if ensemble.conditional and len(everyone) >= _RARE and series not in model.rules.lasting.levels:
            runs = minimum_filter1d(score[rows if share == 1 else everyone], model.rules.lasting.rows)
            seldom = margin * _threshold(
                ensemble, runs, replace(target, rows_apart=max(target.rows_apart, _RARE))
            )
            lasting[series] = max(
                min(seldom, thresholds[series]), _share_of(ensemble, thresholds[series], tuned.LASTING)
            )
        counts.append(len(rows))
        rates.append(float(np.mean(score[rows] > thresholds[series])))
    if not any(segment.label.any() for segment in segments):
        _tell_of_rate(target, sum(counts), float(np.average(rates, weights=counts)))
    model = _with(model, thresholds, limits, rule)
    return replace(
        model, rules=model.rules.overlaid({"lasting": {"levels": model.rules.lasting.levels | lasting}})
    )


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


def _tuned(
    model: FittedModel, segments: Sequence[Segment], normal_levels: Tensor, recipe: Recipe, engine: Engine
) -> FittedModel | None:
    """None if no weights do much better than flagging every row.

    One tuned threshold serves a fleet, scaled for each series by how high its own normal rows score. Labels
    of one kind of fault must not blind the model to another. A mean is over the threshold that it had without
    labels only if some member is, so that becomes each member's limit, unless the normal rows pass it.
    The level for lasting scores likewise does not rise.
    """
    ensemble, beta = model.ensemble, recipe.threshold.beta
    raw = raw_scores(ensemble.members, ensemble.preparation, [segment.chunk for segment in segments], engine)
    levels = _levels(ensemble, raw)
    scored = ~levels.isnan().all(0).numpy()
    levels, label = levels[:, scored], np.concatenate([segment.label for segment in segments])[scored]
    if not label.any():
        return None
    if set(model.thresholds) - {segment.series for segment in segments}:
        log.info("the weights stay as they are, since the thresholds of the other series rest on them")
        tuning = tune(_score(ensemble, levels)[None], label, ensemble.combination, np.ones(1), beta=beta)
    else:
        damped, start = torch.stack(list(ensemble.damped(levels))).numpy(), np.array(ensemble.weights)
        tuning = tune(damped, label, ensemble.combination, start, beta=beta, seed=recipe.seed)
        # A member that counted goes on counting, however little, so that its limit holds.
        ensemble = ensemble.changed(weights=np.maximum(tuning.weights, 1e-6 * (start > 0)).tolist())
    flag_all = (1 + beta**2) * label.sum() / (beta**2 * label.sum() + len(label))
    if tuning.f_beta < flag_all + _LEAST_GAIN * (1 - flag_all):
        return None
    score = _score(ensemble, normal_levels)
    highs = {
        series: max(float(np.quantile(score[rows], 0.99)), 1e-3)
        for series, rows in _rows_of_series(segments, score).items()
    }
    scale = tuning.threshold / float(np.mean(list(highs.values())))
    thresholds = {series: scale * high for series, high in highs.items()}
    rule = f"F{beta:g} of {tuning.f_beta:.2f} on the labelled rows"
    is_far = ~binary_dilation(label, iterations=_ECHO)
    is_normal = is_far if ensemble.conditional and is_far.any() else ~label
    normal = torch.stack(list(ensemble.damped(levels[:, is_normal]))).nan_to_num(0).numpy()
    tolerated = max(1 - _MOST_FALSE * label.sum() / normal.shape[1], 0)
    floors = np.quantile(normal, tolerated, axis=1)
    limits = {
        series: tuple(np.maximum(np.minimum(own, model.thresholds[series]), floors).tolist())
        for series, own in model.rules.member.limits.items()
        if series in thresholds
    }
    tuned_model = _with(replace(model, ensemble=ensemble), thresholds, limits, rule)
    runs = minimum_filter1d(np.nan_to_num(_score(ensemble, levels)), model.rules.lasting.rows)[is_normal]
    lasting = {
        series: min(level, max(model.rules.lasting.levels[series], float(np.quantile(runs, tolerated))))
        for series, level in tuned_model.rules.lasting.levels.items()
    }
    return replace(tuned_model, rules=tuned_model.rules.overlaid({"lasting": {"levels": lasting}}))


def _rows_of_series(segments: Sequence[Segment], score: np.ndarray) -> dict[str, np.ndarray]:
    """The indexes of each one's normal rows that have a score."""
    normal = np.concatenate([segment.usable for segment in segments]) & ~np.isnan(score)
    names, owner = np.unique([segment.series for segment in segments], return_inverse=True)
    owner = np.repeat(owner, [len(segment.chunk) for segment in segments])
    rows = np.flatnonzero(normal)[np.argsort(owner[normal], kind="stable")]
    ends = np.bincount(owner[normal], minlength=len(names)).cumsum()
    found = dict(zip(names.tolist(), np.split(rows, ends[:-1]), strict=True))
    for series, own in found.items():
        if not len(own):
            raise TsadError(
                f"{series or 'the data'} is too short for the model's windows; give longer stretches"
            )
    return found


def _levels(ensemble: Ensemble, raw: RawScores) -> Tensor:
    """(members, rows of all segments), on the shared scale."""
    return torch.stack(
        [
            torch.cat([normaliser(each[number]) for each in raw])
            for number, normaliser in enumerate(ensemble.normalisers)
        ]
    )


def _score(ensemble: Ensemble, levels: Tensor) -> np.ndarray:
    return ensemble.combination(torch.stack(list(ensemble.damped(levels))), ensemble.weights).double().numpy()


def _with(
    model: FittedModel,
    thresholds: dict[str, float],
    limits: dict[str, tuple[float, ...]],
    rule: str,
) -> FittedModel:
    """The model with these series' levels replaced, and the other series' kept.

    A lasting level belongs to the threshold that it was set under, and moves with it.
    """
    lasting = {
        series: level * thresholds[series] / (model.thresholds[series] or 1)
        if series in thresholds
        else level
        for series, level in model.rules.lasting.levels.items()
    }
    changes: dict[str, dict[str, Any]] = {
        "score": {"thresholds": model.thresholds | thresholds},
        "member": {"limits": model.rules.member.limits | limits},
        "lasting": {"levels": lasting},
    }
    provenance = model.provenance.model_copy(update={"threshold_rule": rule})
    return replace(model, rules=model.rules.overlaid(changes), provenance=provenance)
