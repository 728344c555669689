"""Updating a model: learning new rows beside those that it kept, and taking in an operator's verdicts."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy.ndimage import binary_dilation, uniform_filter1d

from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk
from tsad.io.runs import true_runs
from tsad.kernels.engine import Engine
from tsad.members.network import NetworkMember
from tsad.model.fitted import FittedModel
from tsad.model.replay import Era, Example
from tsad.preprocessing.channels import Role
from tsad.preprocessing.scaling import with_series
from tsad.training.effects import flags_of, tell_of_changes, tell_of_unmarked
from tsad.training.feedback import Marked, examples_in, latest_examples, with_signatures
from tsad.training.hooks import Hooks
from tsad.training.material import (
    Piece,
    by_series,
    check_enough,
    normal_rows,
    training_pieces,
)
from tsad.training.recipe import Recipe
from tsad.training.replay import (
    interleaved,
    memory_of,
    normal_era,
    repeated_rows,
    runs_of,
    shortfall,
    thinned,
)
from tsad.training.run_folder import open_run
from tsad.training.screening import screened
from tsad.training.training import train_model

_LASTING = 512
"""A period marked normal is learnt if it has this many rows. A shorter one would only blunt the model."""
_NEW = 0.25
"""Where this share of the rows is flagged, they are of a kind that is new to the model."""
_MOST_GROWTH = 3  # new rows for each kept one, so that the old eras stay common enough to count as normal
_FEWER_EPOCHS = 4
_FRINGE = 16  # rows beside an event that it may have touched
_SHORTEST_ERA = 64


def update_model(
    model: FittedModel, stretches: Sequence[Marked], recipe: Recipe, *, name: str, engine: Engine
) -> FittedModel:
    """Without verdicts all rows but known faults are learnt. With them, members change only if they must."""
    chunks = [each.chunk for each in stretches]
    before = flags_of(model, chunks, engine)
    examples, kept = examples_in(stretches, model), model.memory.examples if model.memory else ()
    lessons = (
        _lessons(model, stretches, before) if examples else [np.ones(len(each), bool) for each in chunks]
    )
    known = _with_earlier_faults(stretches, kept)
    if lessons:
        lessons = [rows & ~each.fault for rows, each in zip(lessons, known, strict=True)]
        child = _refitted(model, chunks, lessons, before, recipe, name, engine)
    else:
        child = FittedModel(model.ensemble, model.rules, model.events, model.provenance, memory=model.memory)
    child = replace(child, signatures=model.signatures)
    child = with_signatures(child, [*kept, *examples] if lessons else examples, engine)
    if child.memory is not None:
        latest = latest_examples([*kept, *examples], recipe.data.keep_values // 2)
        child = replace(child, memory=replace(child.memory, examples=latest))
    after = flags_of(child, chunks, engine)
    tell_of_changes(stretches, before, after, child.events.merge_gap)
    tell_of_unmarked(known, after, feedback=bool(examples))
    return child


def _with_earlier_faults(stretches: Sequence[Marked], kept: Sequence[Example]) -> list[Marked]:
    """The stretches with the faults of earlier feedback too, widened. The latest verdict on a row counts."""
    chunks = [each.chunk for each in stretches]
    faults = [np.zeros(len(chunk), bool) for chunk in chunks]
    for verdict, examples in groupby(kept, lambda each: each.verdict):
        periods = [_with_fringe(each) if verdict == "fault" else each.period for each in examples]
        for fault, rows in zip(faults, repeated_rows(chunks, periods), strict=True):
            fault[rows] = verdict == "fault"
    if count := sum(
        int((rows & ~each.normal & ~each.fault).sum()) for rows, each in zip(faults, stretches, strict=True)
    ):
        log.info(f"{count:,} rows in or beside a period that was marked fault earlier are not learnt")
    return [
        each._replace(fault=each.fault | (rows & ~each.normal))
        for each, rows in zip(stretches, faults, strict=True)
    ]


def _with_fringe(example: Example) -> Chunk:
    """Even at the edge of a file it has two fringes' rows, which are enough to know it again."""
    chunk, _, start, end = example
    return chunk[max(min(start - _FRINGE, len(chunk) - 2 * _FRINGE), 0) : max(end + _FRINGE, 2 * _FRINGE)]


def _lessons(
    model: FittedModel, stretches: Sequence[Marked], flags: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The rows to learn, if a lasting normal period alarms or a fault was learnt.

    Faults, brief events and alarms that nobody marked are never among them.
    """
    lasting = [_long_runs(each.normal) for each in stretches]
    free = [
        ~_widened(each.fault | (each.normal & ~long)) for each, long in zip(stretches, lasting, strict=True)
    ]
    faults = [part for each in stretches for part in runs_of(each.chunk, _widened(each.fault))]
    kept = [chunk for era in (model.memory.eras if model.memory else ()) for chunk in era]
    learnt_fault = any(rows.any() for rows in repeated_rows(kept, faults))
    alarms_on = any((flag & long).any() for flag, long in zip(flags, lasting, strict=True))
    if model.memory is None or shortfall(model.memory, model.provenance.period):
        return []
    if not (learnt_fault or alarms_on):
        return []
    quiet = [~_widened(flag | _novel(flag)) for flag in flags]
    return [rows & (long | calm) for rows, long, calm in zip(free, lasting, quiet, strict=True)]


def _refitted(
    model: FittedModel,
    chunks: Sequence[Chunk],
    lessons: Sequence[np.ndarray],
    flags: Sequence[np.ndarray],
    recipe: Recipe,
    name: str,
    engine: Engine,
) -> FittedModel:
    if model.memory is None:
        raise TsadError(
            "the model keeps none of its training rows, being of format 1 or trained with keep_values = 0, "
            "so it cannot learn more; train a new one on the old and the new data"
        )
    period, most_rows = model.provenance.period, _MOST_GROWTH * model.memory.rows
    if complaint := shortfall(model.memory, period):
        raise TsadError(complaint)
    eras, novel = _without(model.memory.eras, chunks), [_novel(each) for each in flags]
    check_enough(_pieces(chunks, lessons), name)
    for side in (False, True):
        pieces = _pieces(chunks, [rows & (new == side) for rows, new in zip(lessons, novel, strict=True)])
        eras.append(_new_era(model, pieces, most_rows, recipe))
    if "labelled" in model.provenance.threshold_rule:
        log.warning("the weights and threshold were tuned on labels; tune them again with `tsad calibrate`")
    networks = {
        str(each.settings.name): each.network.state_dict()
        for each in model.ensemble.members
        if isinstance(each, NetworkMember) and each.network is not None
    }
    with open_run(None) as run:
        child = train_model(
            training_pieces(interleaved(eras, period)),
            [],
            model.channels,
            _going_on(recipe, model),
            model.provenance,
            run=run,
            resume=False,
            engine=engine,
            hooks=Hooks(weights=networks),
            zone=model.ensemble.preparation.channels.zone,
        )
    return replace(child, memory=memory_of(eras, recipe, period))


def _without(eras: Sequence[Era], given: Sequence[Chunk]) -> list[Era]:
    """A row that is given again replaces its kept copy, which it would otherwise match exactly."""
    chunks = [chunk for era in eras for chunk in era]
    repeated = iter(repeated_rows(chunks, given))
    return [tuple(part for chunk in era for part in runs_of(chunk, ~next(repeated))) for era in eras]


def _new_era(model: FittedModel, pieces: Sequence[Piece], most_rows: int, recipe: Recipe) -> Era:
    """Screened on its own, so that it is not set aside for being unlike the others."""
    period, series = model.provenance.period, by_series(pieces)
    pieces = training_pieces(
        [
            part
            for own in series.values()
            for part in thinned([piece.chunk for piece in own], most_rows // len(series), period)
        ]
    )
    if recipe.data.screen and pieces:
        pieces = screened(
            pieces, with_series(model.ensemble.preparation, normal_rows(pieces)), period, recipe.seed
        )
    return normal_era(pieces)


def _going_on(recipe: Recipe, model: FittedModel) -> Recipe:
    """The recipe for blocks that are screened already, and too short to show what the parent knew."""
    named = model.ensemble.preparation.channels.named
    kinds = {"difference": Role.DIFFERENCED, "angles": Role.ANGLE, "counters": Role.COUNTER}
    data: dict[str, object] = {key: tuple(named(role)) for key, role in kinds.items()}
    data |= {"window": model.provenance.period, "screen": False, "keep_values": 0}
    epochs = -(-recipe.trainer.epochs // _FEWER_EPOCHS)
    return recipe.model_copy(
        update={
            "data": recipe.data.model_copy(update=data),
            "trainer": recipe.trainer.model_copy(update={"epochs": epochs}),
        }
    )


def _pieces(chunks: Sequence[Chunk], chosen: Sequence[np.ndarray]) -> list[Piece]:
    parts = [part for chunk, rows in zip(chunks, chosen, strict=True) for part in runs_of(chunk, rows)]
    return [piece for piece in training_pieces(parts) if piece.usable.any()]


def _novel(flags: np.ndarray) -> np.ndarray:
    """The long periods that are mostly alarms, to the row."""
    dense = uniform_filter1d(flags.astype(float), _LASTING) > _NEW
    for start, end in zip(*true_runs(dense), strict=True):
        if len(inside := start + np.flatnonzero(flags[start:end])):
            dense[start : inside[0]] &= inside[0] < _SHORTEST_ERA
            dense[inside[-1] + 1 : end] &= len(flags) - inside[-1] < _SHORTEST_ERA
    return dense


def _long_runs(rows: np.ndarray) -> np.ndarray:
    long = np.zeros_like(rows)
    for start, end in zip(*true_runs(rows), strict=True):
        long[start:end] = end - start >= _LASTING
    return long


def _widened(rows: np.ndarray) -> np.ndarray:
    return np.asarray(binary_dilation(rows, iterations=_FRINGE))
