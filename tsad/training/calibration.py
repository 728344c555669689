"""Setting a model's normalisers, weights and thresholds from its members' scores on a sample."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsad.alarms.events import EventRules
from tsad.errors import TsadError, log
from tsad.io.durations import to_rows
from tsad.kernels.engine import Engine
from tsad.members.member import Member
from tsad.model.fitted import FittedModel
from tsad.scoring.ensemble import Ensemble
from tsad.scoring.normaliser import Normaliser
from tsad.training.raw_scores import RawScores, raw_scores
from tsad.training.recipe import Recipe
from tsad.training.search import tune
from tsad.training.target import NormalRows, Runs, Target
from tsad.training.training_set import Piece

OF_SERIES = {"score": "thresholds", "member": "limits", "lasting": "levels"}
"""For each rule that has one, its key with a value for each series."""
_QUIETEST = 0.3  # members that never passed this saw no variation at all, and rounding must not alarm
_LEAST_GAIN = 0.05  # of the way from flagging every row to a perfect F-beta
_MOST_FALSE = 0.1  # normal rows that a lone member may flag, for each labelled one
_OVER_CEILING = 1.4  # beside a fault, a sharp member's own noise comes on top of its ceiling
_ROUNDING = 1e-3
_LOWEST_LASTING = 0.5  # of the threshold, since a sample holds few long runs to fit a tail to
_BLOCKS = 10
_LOWEST_LIMIT = 4  # on the shared scale
_MOST_OPTIMISM = 1.25  # a greater ratio tells of an odd held-out block, which the tail's fit sees anyway
_UNSTEADY = 5  # times the rate that was asked for


def fit_normalisers(
    members: Sequence[Member[Any]],
    raw: RawScores,
    pieces: Sequence[Piece],
    suitability: float,
    *,
    rescale: bool,
) -> list[Normaliser]:
    usable = np.concatenate([piece.usable for piece in pieces])
    fitted = []
    for number, member in enumerate(members):
        scores = [each[number] for each in raw]
        normaliser = Normaliser.fit(member, scores, usable, rescale=rescale)
        fitted.append(replace(normaliser, gain=member.settings.trusted(suitability)))
    return fitted


def event_rules(rules: EventRules, recipe: Recipe, step: float | None) -> EventRules:
    """The rules, with what the recipe says of them in rows."""
    asked = recipe.events.model_dump(exclude_none=True)
    return rules.model_copy(
        update={key: to_rows(value, step, "--" + key.replace("_", "-")) for key, value in asked.items()}
    )


def calibrated(
    model: FittedModel,
    pieces: Sequence[Piece],
    raw: RawScores,
    recipe: Recipe,
    engine: Engine,
    *,
    trust_all: bool,
) -> FittedModel:
    """The model with thresholds for the pieces' series, and tuned weights if there are labelled anomalies.

    With `trust_all` every normal row counts. Otherwise a block that stands out from the others does not.
    """
    levels = _levels(model.ensemble, raw)
    model = _label_free(model, pieces, _as_if_unseen(levels, pieces), recipe, trust_all=trust_all)
    if any(piece.label.any() for piece in pieces):
        if (tuned := _tuned(model, pieces, levels, recipe, engine)) is None:
            log.warning("the labelled rows look no different from the rest, so they are not used")
        else:
            model = replace(tuned, provenance=tuned.provenance.model_copy(update={"tuned_on_labels": True}))
    elif any(piece.chunk.label is not None for piece in pieces):
        log.warning("the labels mark no anomaly, so the weights and threshold are set as without labels")
    changes = recipe.rule_changes
    model = _with(model, recipe.rules.score.thresholds, {}, {}, model.provenance.threshold_rule)
    for rule, key in OF_SERIES.items():
        if key in changes.get(rule, {}):  # the other series keep theirs
            changes[rule][key] = getattr(getattr(model.rules, rule), key) | changes[rule][key]
    return replace(model, rules=model.rules.overlaid(changes))


def _as_if_unseen(levels: Tensor, pieces: Sequence[Piece]) -> Tensor:
    """Networks do better on rows that they learnt from, and the held-out ones are too few to fit a tail to.

    So each member's levels on the former are scaled up, by as much as the latter run higher.
    """
    usable, held_out = (
        torch.from_numpy(np.concatenate([getattr(piece, name) for piece in pieces]))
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
    model: FittedModel, pieces: Sequence[Piece], levels: Tensor, recipe: Recipe, *, trust_all: bool
) -> FittedModel:
    ensemble, target = model.ensemble, Target.of(recipe.threshold, model.provenance.step)
    margin = recipe.threshold.margin
    # Rare alarms are set as if the drift that the members allow for had happened. A rate of 1% is just met.
    rarity = float(np.clip(np.log10(target.rows_apart) - 2, 0, 1))
    headroom = torch.tensor([each.headroom * each.gain for each in ensemble.normalisers])
    unshifted, levels = levels, levels + rarity * headroom[:, None]
    score = _score(ensemble, levels)
    runs = Runs.of(score, model.rules.overlaid(recipe.rule_changes).lasting.rows)
    quiet = float(_score(ensemble, torch.full((len(levels), 1), _QUIETEST))[0])
    beside = rarity * torch.tensor(list(map(_beside_a_fault, ensemble.members, ensemble.normalisers)))
    lowest_threshold = float(_score(ensemble, beside[:, None])[0])
    thresholds, limits, lasting, counts, rates = {}, {}, {}, [], []
    for series, rows in _rows_of_series(pieces, score, trust_all=trust_all).items():
        threshold = max(_threshold(ensemble, score, rows, target), lowest_threshold)
        if trust_all and not target.events:
            threshold = max(
                threshold, float(np.quantile(score[rows.normal], 1 - 1 / target.rows_apart, method="higher"))
            )
        thresholds[series] = margin * (
            threshold if score[rows.normal].max() > quiet else max(threshold, quiet)
        )
        steady = target.lasting_level(runs, rows, trust_all=trust_all)
        if (steady := max(steady, _LOWEST_LASTING * threshold, lowest_threshold, quiet)) < threshold:
            lasting[series] = margin * steady
        if series in model.rules.member.limits:
            limits[series] = _kept_limits(model, series, unshifted[:, rows.normal], target)
        elif ensemble.combination.combine in ("weighted", "mean") and len(levels) > 1:
            lowest = map(_lowest_limit, ensemble.members, ensemble.normalisers)
            pairs = zip(levels.double().numpy(), lowest, strict=True)
            own = torch.tensor([max(target.limit(level, rows), least) for level, least in pairs])
            damped = ensemble.damped(own.maximum(_OVER_CEILING * beside))
            limits[series] = tuple(margin * float(each) for each in damped)
        counts.append(len(rows.normal))
        rates.append(float(np.mean(score[rows.normal] > thresholds[series])))
    if not any(piece.label.any() for piece in pieces):
        _tell_of_rate(target, min(counts), float(np.average(rates, weights=counts)))
    rule = target.wording + (f", times {margin:g}" if margin != 1 else "")
    return _with(model, thresholds, limits, lasting, rule)


def _threshold(ensemble: Ensemble, score: np.ndarray, rows: NormalRows, target: Target) -> float:
    """A low score grows with the members' `power`, faster than a fit allows, so its root is fitted too."""
    threshold = target.level(score, rows)
    power = max(ensemble.members[number].settings.power for number in ensemble.counted)
    if power == 1 or ensemble.combination.damping != "log":
        return threshold
    return max(threshold, math.log1p(target.level(np.expm1(score) ** (1 / power), rows) ** power))


def _kept_limits(model: FittedModel, series: str, levels: Tensor, target: Target) -> tuple[float, ...]:
    """A new threshold drops no member's events. A limit rises only if these normal rows pass it."""
    damped = torch.stack(list(model.ensemble.damped(levels))).nan_to_num(0).double().numpy()
    share = 0 if target.events else 1 / target.rows_apart / len(damped)
    needed = np.quantile(damped, 1 - share, axis=1, method="higher") * (1 + _ROUNDING)
    return tuple(np.maximum(model.rules.member.limits[series], needed).tolist())


def _beside_a_fault(member: Member[Any], normaliser: Normaliser) -> float:
    """The level that a sharp member may give the normal rows around a fault, which must not alarm."""
    if (ceiling := getattr(member.settings, "sharp", None)) is None:
        return 0.0
    return normaliser.gain * max(ceiling - normaliser.centres[0], 0) / normaliser.spreads[0]


def _lowest_limit(member: Member[Any], normaliser: Normaliser) -> float:
    """However tame its training was, a lone member must be this far out; farther if it expects more.

    A linear path knows the scale of its errors, and needs half the margin.
    """
    margin = _LOWEST_LIMIT / 2 if getattr(member.settings, "linear", False) else _LOWEST_LIMIT
    return margin * normaliser.gain * (1 + normaliser.headroom)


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
    model: FittedModel, pieces: Sequence[Piece], normal_levels: Tensor, recipe: Recipe, engine: Engine
) -> FittedModel | None:
    """None if no weights do much better than flagging every row.

    One tuned threshold serves a fleet, scaled for each series by how high its own normal rows score. The
    members keep their own limits, so labels of one kind of fault do not blind the model to another.
    """
    ensemble, beta = model.ensemble, recipe.threshold.beta
    raw = raw_scores(ensemble.members, ensemble.preparation, [piece.chunk for piece in pieces], engine)
    levels = _levels(ensemble, raw)
    scored = ~levels.isnan().all(0).numpy()
    levels, label = levels[:, scored], np.concatenate([piece.label for piece in pieces])[scored]
    if not label.any():
        return None
    if set(model.thresholds) - {piece.series for piece in pieces}:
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
        series: max(float(np.quantile(score[rows.normal], 0.99)), 1e-3)
        for series, rows in _rows_of_series(pieces, score, trust_all=True).items()
    }
    scale = tuning.threshold / float(np.mean(list(highs.values())))
    thresholds = {series: scale * high for series, high in highs.items()}
    rule = f"F{beta:g} of {tuning.f_beta:.2f} on the labelled rows"
    normal = torch.stack(list(ensemble.damped(levels[:, ~label]))).nan_to_num(0).numpy()
    floors = np.quantile(normal, max(1 - _MOST_FALSE * label.sum() / normal.shape[1], 0), axis=1)
    limits = {
        series: tuple(np.maximum(own, floors).tolist())
        for series, own in model.rules.member.limits.items()
        if series in thresholds
    }
    return _with(replace(model, ensemble=ensemble), thresholds, limits, {}, rule)


def _rows_of_series(pieces: Sequence[Piece], score: np.ndarray, *, trust_all: bool) -> dict[str, NormalRows]:
    normal = np.concatenate([piece.usable for piece in pieces]) & ~np.isnan(score)
    names, owner = np.unique([piece.series for piece in pieces], return_inverse=True)
    owner = np.repeat(owner, [len(piece.chunk) for piece in pieces])
    found = {}
    for number, series in enumerate(names.tolist()):
        if not len(own := np.flatnonzero(normal & (owner == number))):
            raise TsadError(
                f"{series or 'the data'} is too short for the model's windows; give longer stretches"
            )
        found[series] = NormalRows(own, own if trust_all else _typical(own, score))
    return found


def _typical(rows: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The rows, without a tenth of their time that stands out from the rest as a fault or rare mode would."""
    if len(rows) < 10 * _BLOCKS:
        return rows
    blocks = np.array_split(rows, _BLOCKS)
    highest = blocks.pop(int(np.argmax([np.quantile(score[block], 0.9) for block in blocks])))
    rest = np.concatenate(blocks)
    return rest if np.quantile(score[highest], 0.9) > np.quantile(score[rest], 0.99) else rows


def _levels(ensemble: Ensemble, raw: RawScores) -> Tensor:
    """(members, rows of all pieces), on the shared scale."""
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
    lasting: dict[str, float],
    rule: str,
) -> FittedModel:
    """The model with these series' levels replaced, and the other series' kept.

    A lasting level belongs to the threshold that it was set under, and goes with it.
    """
    others = {
        series: level for series, level in model.rules.lasting.levels.items() if series not in thresholds
    }
    changes: dict[str, dict[str, Any]] = {
        "score": {"thresholds": model.thresholds | thresholds},
        "member": {"limits": model.rules.member.limits | limits},
        "lasting": {"levels": others | lasting},
    }
    provenance = model.provenance.model_copy(update={"threshold_rule": rule})
    return replace(model, rules=model.rules.overlaid(changes), provenance=provenance)
