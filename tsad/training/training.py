"""The run that turns recordings into a model, and the shorter one that calibrates a model anew."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from tsad.alarms.model import FittedModel, Provenance
from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk
from tsad.io.durations import to_rows
from tsad.io.runs import true_runs
from tsad.kernels.engine import Engine
from tsad.members.member import MAX_WINDOW, Normal, Span
from tsad.members.registry import MEMBERS
from tsad.preprocessing.period import dominant_period
from tsad.preprocessing.preparation import Preparation, Role
from tsad.preprocessing.scaling import learn_preparation, with_series
from tsad.scoring.combination import Combination
from tsad.training.calibration import calibrated, fit_normalisers, raw_scores
from tsad.training.material import (
    Piece,
    by_series,
    check_enough,
    fresh_pieces,
    hold_out,
    landmarks,
    normal_rows,
)
from tsad.training.recipe import DataRecipe, Recipe
from tsad.training.run_folder import RunFolder
from tsad.training.screening import suspects

_FALLBACK_WINDOW = 64


def train_ensemble(
    sample: Sequence[Piece],
    validation: Sequence[Chunk],
    channels: Sequence[str],
    recipe: Recipe,
    provenance: Provenance,
    *,
    run: RunFolder,
    resume: bool,
    engine: Engine,
) -> FittedModel:
    """A model of the sample. Without `validation`, some blocks of it are held out instead."""
    from tsad.training.trainer import train_network  # Lightning, which calibrating and exporting do without

    alive = _alive(sample, channels)
    channels = list(compress(channels, alive))
    pieces = [replace(piece, chunk=_keeping(piece.chunk, alive)) for piece in sample]
    origins = landmarks(pieces)
    extra = fresh_pieces([_keeping(chunk, alive) for chunk in validation], origins)
    _check_validation(extra, pieces)

    preparation = _prepare(channels, pieces, recipe.data)
    period = _period(preparation, pieces, recipe.data, provenance.step)
    if recipe.data.screen:
        pieces = _screened(pieces, preparation, period, recipe.seed)
        if any(piece.suspect is not None for piece in pieces):
            preparation = _prepare(channels, pieces, recipe.data)
    _tell_of(preparation, pieces, period)
    window = period or _FALLBACK_WINDOW
    pieces = [*pieces, *extra] if extra else hold_out(pieces, window)
    run.begin(recipe.model_dump(mode="json"), _digest(pieces, channels), resume=resume)

    spans = [piece.span(preparation, engine) for piece in pieces]
    train, held_out = (_blocks(spans, pieces, held_out=side) for side in (False, True))
    lesson = partial(
        train_network,
        train=train,
        held_out=held_out,
        recipe=recipe.trainer,
        seed=recipe.seed,
        run=run,
        engine=engine,
    )
    normal = Normal(train, held_out, window, recipe.seed, spans[: len(sample)], lesson)
    members = tuple(MEMBERS[settings.kind].fit(settings, normal, engine) for settings in recipe.members)

    raw = raw_scores(members, preparation, pieces, engine)
    rows = sum(len(piece.chunk) for piece in sample)
    ensemble = FittedModel(
        preparation,
        members,
        fit_normalisers(members, raw, pieces, rescale=recipe.ensemble.rescale),
        tuple(settings.weight for settings in recipe.members),
        Combination(**recipe.ensemble.model_dump(exclude={"rescale"})),
        {},
        {},
        provenance.model_copy(update={"rows": rows, "period": period, "origins": origins}),
    )
    ensemble = calibrated(ensemble, pieces, raw, recipe.threshold, recipe.seed, engine)
    if run.kept:
        run.finish(ensemble)
    return ensemble


def recalibrate(
    ensemble: FittedModel,
    chunks: Sequence[Chunk],
    recipe: Recipe,
    series_option: str | None,
    *,
    name: str,
    engine: Engine,
) -> FittedModel:
    """New weights and thresholds from a sample. A series that the model has not seen gets its scaling too."""
    pieces = fresh_pieces(chunks, ensemble.provenance.origins)
    check_enough(pieces, name)
    if ensemble.fleet and series_option is None:
        raise TsadError("the model is of a fleet; say which series the rows are from with --series")
    known, preparation = ensemble.preparation.scalings, ensemble.preparation
    unseen = {series: rows for series, rows in normal_rows(pieces).items() if series not in known}
    if unseen and not ensemble.fleet:  # a model of one asset becomes one of the fleet that it is shown
        reading = ensemble.provenance.reading | {"series": series_option}
        provenance = ensemble.provenance.model_copy(update={"reading": reading})
        ensemble = replace(ensemble, thresholds={}, limits={}, provenance=provenance)
        preparation = replace(preparation, scalings={})
    preparation = with_series(preparation, unseen)
    if recipe.data.screen:
        pieces = _screened(pieces, preparation, ensemble.provenance.period, recipe.seed)
        preparation = with_series(
            preparation, normal_rows(piece for piece in pieces if piece.series in unseen)
        )
    ensemble = replace(ensemble, preparation=preparation).to(engine.device)
    raw = raw_scores(ensemble.members, preparation, pieces, engine)
    return calibrated(ensemble, pieces, raw, recipe.threshold, recipe.seed, engine)


def _alive(pieces: Sequence[Piece], channels: Sequence[str]) -> np.ndarray:
    alive = np.any([~np.isnan(piece.normal).all(axis=0) for piece in pieces], axis=0)
    if not alive.all():
        log.warning(f"left out, having no values: {', '.join(compress(channels, ~alive))}")
    return alive


def _keeping(chunk: Chunk, alive: np.ndarray) -> Chunk:
    return chunk if alive.all() else replace(chunk, values=chunk.values.compress(alive, axis=1))


def _check_validation(validation: Sequence[Piece], training: Sequence[Piece]) -> None:
    if validation:
        check_enough(validation, "--validation")
    if unseen := set(by_series(validation)) - set(by_series(training)):
        raise TsadError(
            f"--validation has series {min(unseen)!r}, which the training data lacks; add it there"
        )


def _prepare(channels: Sequence[str], pieces: Sequence[Piece], recipe: DataRecipe) -> Preparation:
    return learn_preparation(
        channels,
        normal_rows(pieces),
        context=recipe.context,
        differenced=recipe.difference,
    )


def _period(
    preparation: Preparation, pieces: Sequence[Piece], recipe: DataRecipe, step: float | None
) -> int | None:
    if recipe.window is None:
        return dominant_period([preparation.scaled(piece.normal, piece.series) for piece in pieces])
    window, longest = to_rows(recipe.window, step, "--window"), max(len(piece.chunk) for piece in pieces)
    if not 4 <= window <= min(MAX_WINDOW, longest):
        raise TsadError(
            f"--window is {window:,} rows, and the longest stretch of data has {longest:,}; "
            f"give one from 4 to {min(MAX_WINDOW, longest):,}"
        )
    return window


def _screened(
    pieces: Sequence[Piece], preparation: Preparation, period: int | None, seed: int
) -> list[Piece]:
    scaled = [preparation.scaled(piece.normal, piece.series) for piece in pieces]
    screened, counts = [], np.zeros(len(preparation.channels), int)
    for piece, found in zip(pieces, suspects(scaled, preparation.precision, period, seed), strict=True):
        suspect = np.zeros(piece.chunk.values.shape, bool)
        suspect[:, preparation.judged] = found
        counts += suspect.sum(axis=0)
        screened.append(replace(piece, suspect=suspect) if found.any() else piece)
    if counts.any():
        log.warning(
            f"the data looks contaminated: {counts.sum():,} values, "
            f"most in {preparation.channels[counts.argmax()]}, "
            "look like anomalies and were set aside; if they are normal, set screen = false in [data]"
        )
    return screened


def _tell_of(preparation: Preparation, pieces: Sequence[Piece], period: int | None) -> None:
    rows, count = sum(len(piece.chunk) for piece in pieces), len(preparation.channels)
    cycle = f"a cycle of {period} rows" if period else "no clear cycle"
    log.info(f"training on {rows:,} rows of {count} channel{'s' * (count > 1)}, with {cycle}")
    for series, scaling in preparation.scalings.items():
        if dead := list(compress(preparation.channels, np.isnan(scaling.spread))):
            log.warning(
                f"series {series!r} has no values of {', '.join(dead)}, which will not be judged there"
            )
    if wandering := [preparation.channels[each] for each in preparation.having(Role.DIFFERENCED)]:
        log.warning(
            f"the data drifts in {', '.join(wandering)}; there, changes are judged and a lasting offset "
            "only if it is huge (difference = [] in [data] turns that off)"
        )


def _blocks(spans: Sequence[Span], pieces: Sequence[Piece], *, held_out: bool) -> list[Span]:
    return [
        span[start:end]
        for span, piece in zip(spans, pieces, strict=True)
        for start, end in zip(*(each.tolist() for each in true_runs(piece.held_out == held_out)), strict=True)
    ]


def _digest(pieces: Sequence[Piece], channels: Sequence[str]) -> str:
    digest = hashlib.sha256(repr(list(channels)).encode())
    for piece in pieces:
        digest.update(f"{piece.series}/{piece.chunk.offset}".encode())
        digest.update(np.ascontiguousarray(piece.chunk.values).data)
        digest.update(piece.label.tobytes())
    return digest.hexdigest()
