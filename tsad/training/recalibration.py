"""Calibrating a model anew, with no member retrained."""

from collections.abc import Sequence

from tsad.alarms.model import FittedModel
from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.kernels.engine import Engine
from tsad.preprocessing.scaling import with_series
from tsad.training.calibration import calibrated, event_rules
from tsad.training.material import check_enough, fresh_pieces, normal_rows
from tsad.training.raw_scores import raw_scores
from tsad.training.recipe import Recipe
from tsad.training.screening import screened


def recalibrate(
    model: FittedModel,
    chunks: Sequence[Chunk],
    recipe: Recipe,
    series_option: str | None,
    *,
    name: str,
    engine: Engine,
) -> FittedModel:
    """New weights and thresholds from a sample. A series that the model has not seen gets its scaling too."""
    pieces = fresh_pieces(chunks, model.provenance.origins)
    check_enough(pieces, name)
    if model.fleet and series_option is None:
        raise TsadError("the model is of a fleet; say which series the rows are from with --series")
    rules, provenance, known = model.rules, model.provenance, model.ensemble.preparation
    unseen = {series: rows for series, rows in normal_rows(pieces).items() if series not in known.scalings}
    if becomes_fleet := bool(unseen) and not model.fleet:
        provenance = provenance.model_copy(update={"reading": provenance.reading | {"series": series_option}})
        rules = rules.overlaid({"score": {"thresholds": {}}, "member": {"limits": {}}})
    preparation = with_series(known, unseen, alone=becomes_fleet)
    if recipe.data.screen and unseen:  # a known series is as its rows are, or the rate would not hold on them
        pieces = [piece for piece in pieces if piece.series not in unseen] + screened(
            [piece for piece in pieces if piece.series in unseen], preparation, provenance.period, recipe.seed
        )
        preparation = with_series(
            preparation, normal_rows(piece for piece in pieces if piece.series in unseen)
        )
    events = event_rules(model.events, recipe, provenance.step)
    model = FittedModel(model.ensemble.changed(preparation=preparation), rules, events, provenance).to(
        engine.device
    )
    ensemble = model.ensemble
    raw = raw_scores(ensemble.members, ensemble.preparation, [piece.normal for piece in pieces], engine)
    return calibrated(model, pieces, raw, recipe, engine, trust_all=True)
