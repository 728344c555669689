"""The run that turns recordings into a model."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch

from tsad import tuned
from tsad.alarms.events import EventRules
from tsad.alarms.rules import Rules
from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk
from tsad.io.durations import to_rows
from tsad.kernels.engine import Engine
from tsad.members.conditional.member import share_credit
from tsad.members.conditional.settings import ConditionalSettings
from tsad.members.member import MAX_WINDOW, Member, Normal, NotNeeded, Settings, TooLittleData
from tsad.members.registry import REGISTERED, type_of
from tsad.model.fitted import FittedModel
from tsad.model.provenance import Provenance
from tsad.preprocessing.channels import Channels, Role
from tsad.preprocessing.clock import slot_count
from tsad.preprocessing.period import dominant_period
from tsad.preprocessing.preparation import Preparation
from tsad.preprocessing.roles import learn_channels
from tsad.preprocessing.scaling import learn_preparation
from tsad.preprocessing.sensor_health import sensor_faults
from tsad.preprocessing.wall_clock import best_zone
from tsad.scoring.baseline import Settling, clock_of, moments
from tsad.scoring.combination import Combination
from tsad.scoring.ensemble import Ensemble
from tsad.training.calendar import tell_of_zone, with_calendar
from tsad.training.calibration import calibrated, event_rules, fit_normalisers
from tsad.training.checks import check_limits
from tsad.training.fleet import newcomer_margin
from tsad.training.hooks import Hooks
from tsad.training.input_bounds import input_rule
from tsad.training.levels import with_facts
from tsad.training.raw_scores import out_of_fold_scores, raw_scores
from tsad.training.recipe import DataRecipe, Recipe
from tsad.training.replay import normal_regime, replay_buffer
from tsad.training.run_folder import RunFolder
from tsad.training.screening import screened
from tsad.training.shifted_rows import wander
from tsad.training.target import Target
from tsad.training.training_set import (
    Segment,
    by_series,
    check_enough,
    fresh_segments,
    hold_out,
    landmarks,
    normal_rows,
    parts_where,
)

_FALLBACK_WINDOW = 64
_MOST_TOLD = 3
_SETTLE_AFTER = "14d"


def train_model(
    sample: Sequence[Segment],
    validation: Sequence[Chunk],
    channels: Sequence[str],
    recipe: Recipe,
    provenance: Provenance,
    *,
    run: RunFolder,
    engine: Engine,
    hooks: Hooks = Hooks(),  # noqa: B008
    zone: str | None = None,
) -> FittedModel:
    """A model of the sample. Without `validation`, some blocks of it are held out instead.

    `zone` is that of a parent, which it keeps unless the sample has a better one.
    """
    from tsad.training.trainer import train_network  # Lightning, which calibrating and exporting do without

    Target.of(recipe.threshold, provenance.step)  # a mistake shows now, not after training
    events = event_rules(EventRules(), recipe, provenance.step)
    alive = _alive(sample, channels)
    channels = list(compress(channels, alive))
    inputs = tuple(name for name in provenance.reading.get("inputs", ()) if name in channels)
    reading = {key: value for key, value in (provenance.reading | {"inputs": inputs}).items() if value}
    segments = [replace(segment, chunk=_keeping(segment.chunk, alive)) for segment in sample]
    origins = landmarks(segments)
    extra = fresh_segments([_keeping(chunk, alive) for chunk in validation], origins)
    _check_validation(extra, segments)

    settling = _settling(recipe, segments, provenance.step)
    zone = best_zone([zone, *(segment.chunk.zone for segment in segments)])
    preparation = _prepare(channels, segments, recipe, inputs, zone)
    period = _period(preparation, segments, recipe.data, provenance.step)
    if recipe.screens:
        segments = screened(segments, preparation, period, recipe.seed)
        if any(segment.suspect is not None for segment in segments):
            preparation = _prepare(channels, segments, recipe, inputs, zone)
    if recipe.data.calendar and recipe.is_conditional:
        preparation = with_calendar(preparation, segments, provenance.step)
        tell_of_zone(preparation.channels, was_given=provenance.zone_given)
    _tell_of(preparation, segments, period)
    window = period or _FALLBACK_WINDOW
    segments = segments if extra else hold_out(segments, window)
    everything = [*segments, *extra]
    run.begin(recipe.model_dump(mode="json"), _digest(everything, preparation.channels))
    if run.is_final:
        return run.export()

    preparation.to(engine.device)
    spans = [segment.span(preparation) for segment in everything]
    train, held_out = (
        parts_where(spans, [each.held_out == side for each in everything]) for side in (False, True)
    )
    trainer = partial(
        train_network,
        train=train,
        held_out=held_out,
        recipe=recipe.trainer,
        seed=recipe.seed,
        run=run,
        engine=engine,
        hooks=hooks,
    )
    whole = spans[: len(segments)]
    normal = Normal(
        train,
        held_out,
        window,
        recipe.seed,
        whole,
        trainer,
        _resolution(preparation),
        preparation.named_inputs,
        2 * len(preparation.channels.calendar),
        slot_count(preparation.channels),
        provenance.step,
        [(span, segment.held_out) for span, segment in zip(spans, everything, strict=True)],
    )
    members = _fit_members(recipe, normal, engine)
    settled = _with_limits_of(members, recipe)
    check_limits(settled, len(members))

    raw = out_of_fold_scores(members, preparation, segments, normal, engine)
    raw += raw_scores(members, preparation, [segment.normal for segment in extra], engine) if extra else []
    ensemble = Ensemble(
        preparation,
        members,
        fit_normalisers(members, raw, everything, rescale=recipe.ensemble.rescale),
        [member.settings.weight for member in members],
        Combination(damping=recipe.ensemble.damping, combine=recipe.ensemble.combine),
        settling,
    )
    rows = sum(len(segment.chunk) for segment in sample)
    facts = {"rows": rows, "period": period, "origins": origins, "reading": reading}
    rules = Rules(input=input_rule(preparation.channels, [segment.normal for segment in segments]))
    model = FittedModel(ensemble, rules, events, provenance.model_copy(update=facts))
    model = calibrated(model, everything, raw, settled, engine, trust_all=False)
    model = with_facts(model, newcomer_margin=newcomer_margin(model, segments, engine))
    model = with_facts(model, wander=wander(model, [segment.normal for segment in segments], engine))
    model = replace(model, replay=replay_buffer([normal_regime(segments)], recipe.data, period))
    if run.kept:
        run.finish(model)
    return model


def _fit_members(recipe: Recipe, normal: Normal, engine: Engine) -> list[Member[Any]]:
    """Those that fit the data, of which one at least must count."""
    fitted: dict[str | None, Member[Any]] = {}
    misfits = {}
    has_causes = normal.named_inputs or normal.clock_inputs  # a switch may as well be an effect
    for settings in sorted(recipe.scaled_members, key=_is_of_inputs, reverse=True):  # the others build on it
        if _is_twin(settings, fitted.values(), normal):
            log.info(f"left out: {settings.name}: there are no other channels to predict this one from")
            continue
        try:
            member = type_of(dict(settings)).fit(settings, normal, engine)
            fitted[settings.name] = member.to(engine.device).eval()
            if has_causes and _is_of_inputs(settings):
                normal = replace(normal, of_inputs=member)
        except NotNeeded as reason:
            log.info(f"left out: {reason}")
        except TooLittleData as error:
            misfits[settings.name] = error
    members = [fitted[each.name] for each in recipe.members if each.name in fitted]
    if not any(member.settings.weight for member in members):
        raise next(iter(misfits.values()))
    if misfits:
        log.warning(
            f"left out, since the data is too short for them: the members {', '.join(map(str, misfits))}"
        )
    share_credit(members)
    return members


def _is_of_inputs(settings: Settings) -> bool:
    return isinstance(settings, ConditionalSettings) and settings.view == "inputs"


def _is_twin(settings: Settings, fitted: Iterable[Member[Any]], normal: Normal) -> bool:
    """With one channel to judge, the view "others" would only repeat the view "inputs", and count twice."""
    return (
        isinstance(settings, ConditionalSettings)
        and settings.view == "others"
        and settings.kind not in REGISTERED
        and normal.whole[0].values.shape[1] == 1
        and any(_is_of_inputs(each.settings) and each.settings.weight for each in fitted)
    )


def _settling(recipe: Recipe, segments: Sequence[Segment], step: float | None) -> Settling | None:
    if not recipe.is_conditional or (after := recipe.ensemble.settle_after) == "never":
        return None
    if (clock := clock_of(segments[0].chunk)) == "dates" and step:
        return Settling.after(
            to_rows(_SETTLE_AFTER if after is None else after, step, "--settle-after"), clock, step
        )
    longest = max(sum(len(segment.chunk) for segment in own) for own in by_series(segments).values())
    steps = np.concatenate([np.diff(moments(segment.chunk)) for segment in segments])
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    share, enough = tuned.UNDATED_SETTLING
    rows = (
        max(share * longest, min(longest, enough))
        if after is None
        else to_rows(after, step, "--settle-after")
    )
    return Settling.after(rows, clock, usual)


def _with_limits_of(members: Sequence[Member[Any]], recipe: Recipe) -> Recipe:
    """The recipe without the limits that it sets for members that were left out."""
    names, rule = {each.settings.name for each in members}, recipe.rules.member
    if not rule.limits:
        return recipe
    fitted = [each.name in names for each in recipe.members]
    limits = {
        series: tuple(compress(own, fitted)) if len(own) == len(fitted) else own
        for series, own in rule.limits.items()
    }
    rules = recipe.rules.model_copy(update={"member": rule.model_copy(update={"limits": limits})})
    return recipe.model_copy(update={"rules": rules})


def _alive(segments: Sequence[Segment], channels: Sequence[str]) -> np.ndarray:
    alive = np.any([segment.normal.mask.any(axis=0) for segment in segments], axis=0)
    if not alive.all():
        log.warning(f"left out, having no values: {', '.join(compress(channels, ~alive))}")
    return alive


def _keeping(chunk: Chunk, alive: np.ndarray) -> Chunk:
    return chunk if alive.all() else replace(chunk, values=chunk.values.compress(alive, axis=1))


def _check_validation(validation: Sequence[Segment], training: Sequence[Segment]) -> None:
    if validation:
        check_enough(validation, "--validation")
    if unseen := set(by_series(validation)) - set(by_series(training)):
        raise TsadError(
            f"--validation has series {min(unseen)!r}, which the training data lacks; add it there"
        )


def _prepare(
    names: Sequence[str], segments: Sequence[Segment], recipe: Recipe, inputs: Sequence[str], zone: str | None
) -> Preparation:
    stretches = normal_rows(segments)
    values = {series: [chunk.values for chunk in chunks] for series, chunks in stretches.items()}
    channels = learn_channels(names, values, recipe.kinds, inputs)
    return learn_preparation(channels.model_copy(update={"zone": zone}), stretches)


def _resolution(preparation: Preparation) -> torch.Tensor:
    """Of each scored channel once scaled, in the middle series that has it."""
    resolution, spread = (
        preparation.of_scored(preparation.get_buffer(name)).cpu() for name in ("resolution", "spread")
    )
    return (resolution / spread).masked_fill(spread == 0, torch.inf).nanmedian(0).values


def _period(
    preparation: Preparation, segments: Sequence[Segment], recipe: DataRecipe, step: float | None
) -> int | None:
    if recipe.window is None:
        return dominant_period([segment.scaled(preparation) for segment in segments])
    window, longest = (
        to_rows(recipe.window, step, "--window"),
        max(len(segment.chunk) for segment in segments),
    )
    if not 4 <= window <= min(MAX_WINDOW, longest):
        raise TsadError(
            f"--window is {window:,} rows, and the longest stretch of data has {longest:,}; "
            f"give one from 4 to {min(MAX_WINDOW, longest):,}"
        )
    return window


def _tell_of(preparation: Preparation, segments: Sequence[Segment], period: int | None) -> None:
    rows, count = sum(len(segment.chunk) for segment in segments), len(preparation.names)
    cycle = f"a cycle of {period} rows" if period else "no clear cycle"
    log.info(f"training on {rows:,} rows of {count} channel{'s' * (count > 1)}, with {cycle}")
    for series, scaling in preparation.scalings.items():
        if dead := list(compress(preparation.names, np.isnan(scaling.spread))):
            log.warning(
                f"series {series!r} has no values of {', '.join(dead)}, which will not be scored there"
            )
    inputs = preparation.channels.named(Role.INPUT, Role.STATE)
    faults = sensor_faults([segment.chunk for segment in segments], preparation.names, inputs)
    if faults:
        found = "; ".join(f"{name} {fault}" for name, fault in list(faults.items())[:_MOST_TOLD])
        log.warning(f"check these sensors, which training takes for normal: {found}")
    for role, noun in ((Role.ANGLE, "angles"), (Role.COUNTER, "counters")):
        if names := preparation.channels.named(role):
            log.info(
                f"scored by their steps, as {noun}: {', '.join(names)} ({noun} = [] in [data] turns that off)"
            )
    if wandering := preparation.channels.named(Role.DIFFERENCED):
        log.warning(
            f"the data drifts in {', '.join(wandering)}; there, changes are scored and a lasting offset "
            "only if it is huge (difference = [] in [data] turns that off)"
        )


def _digest(segments: Sequence[Segment], channels: Channels) -> str:
    digest = hashlib.sha256(repr(list(channels.roles)).encode())
    if channels.calendar and channels.zone:
        digest.update(channels.zone.encode())
    for segment in segments:
        digest.update(f"{segment.series}/{segment.chunk.offset}".encode())
        digest.update(np.ascontiguousarray(segment.chunk.values).data)
        digest.update(segment.label.tobytes())
    return digest.hexdigest()
