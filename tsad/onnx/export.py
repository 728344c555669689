"""Writing a model as an ONNX file, once its graph is seen to agree with it."""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
import onnxruntime

from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk, Reason, Scored, is_alarm
from tsad.io.output import PathLike, atomic
from tsad.io.repairs import Repairs
from tsad.io.text.words import STATES
from tsad.kernels.engine import CPU, Engine
from tsad.model.fitted import FittedModel
from tsad.onnx.baseline import look_back_of
from tsad.onnx.ensemble import scored
from tsad.onnx.graph import Graph
from tsad.onnx.members import obstacle
from tsad.onnx.preparation import Block
from tsad.onnx.rules import RULES, alarms, watching
from tsad.persistence.model_file import model_digest
from tsad.scoring.baseline import WINDOW, Baselines, History, Part, clock_of, moments

LONGEST_LOOK_BACK = 50_000
"""The most rows that each call may rework for a baseline. A month at a row a minute fits."""
_TOLERANCE = 1e-3
_ON_AN_EDGE = 0.02  # of the rows, which rounding may put on the other side of a rule's limit
_TRIAL_ROWS, _TRIAL_OFFSET = 200, 1001
_TRIAL_SUMS = 7  # in each of the baseline's blocks
_TRIAL_START = np.datetime64("2024-03-28", "ns")  # Europe's clocks change three days later
_INSTEAD = "or score with `tsad score`"
_CONTRACT = (
    "Scores consecutive rows of one stretch. `values` has a column for each of `channels`, with NaN for "
    "missing; `offset` counts the stretch's rows before the block. `time`, if asked for, is in seconds since "
    "1970: in UTC if there is a `zone`, and else by the wall clock. If `clock` is 'numbers', it is in the "
    "data's own unit. `series` is an index into `series`, where '(new)' stands for any other. "
    "Keep the results of the rows that have `look_back` "
    "rows before them and `look_ahead` after them in the block, or as many as the stretch has. Where "
    "`baseline` is false, rows are judged against training alone. Metadata is JSON."
)


def save_onnx(model: FittedModel, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    proto = onnx_of(model)
    written = proto.SerializeToString()
    _try_out(model, written)
    with atomic(path, inputs=inputs) as temporary:
        temporary.write_bytes(written)
    if as_exported(model).settling != model.settling:
        log.warning(
            "the graph judges against training alone, so a lasting change stays an alarm: its baseline would "
            f"rework {look_back_of(model):,} rows in each call, and the limit is {LONGEST_LOOK_BACK:,}"
        )


def as_exported(model: FittedModel) -> FittedModel:
    """The model that its graph mirrors, which has no baseline if that would cost too much."""
    digest, model = model_digest(model), model.with_newcomer
    if model.settling and look_back_of(model) > LONGEST_LOOK_BACK:
        model = model.against_training()
    return replace(model).known_as(digest)


def onnx_of(model: FittedModel) -> onnx.ModelProto:
    """The graph of `model.score`, for a chunk of any length at any offset."""
    _check_exportable(model)
    model, graph = as_exported(model), Graph()
    block = Block.declared(graph, model.ensemble, model.provenance.reading.get("missing", ()))
    seen = scored(model.ensemble, block)
    reason, shares = alarms(model, seen)
    top = shares.argmax(1).unless(seen.score.isnan() & reason.equals(Reason.NONE), -1)
    anomaly = graph.constant(is_alarm(np.arange(len(Reason)))).take(reason)
    outputs = {"score": seen.score, "anomaly": anomaly, "top_channel": top, "reason": reason}
    proto = graph.model(outputs, ["rows"])
    proto.producer_name, proto.doc_string = "tsad", _CONTRACT
    onnx.helper.set_model_props(proto, {key: json.dumps(fact) for key, fact in _metadata(model).items()})
    return proto


def feed_of(session: onnxruntime.InferenceSession, model: FittedModel, chunk: Chunk) -> dict[str, np.ndarray]:
    """A chunk as the inputs of the model's graph."""
    series = list(model.with_newcomer.ensemble.preparation.scalings).index(model.series_of(chunk))
    time = moments(chunk).astype(float) if clock_of(chunk) == _clock(model) else np.full(len(chunk), np.nan)
    given = {
        "values": chunk.values,
        "time": time,
        "offset": np.int64(chunk.offset),
        "series": np.int64(series),
    }
    return {each.name: np.asarray(given[each.name]) for each in session.get_inputs()}


def results_of(model: FittedModel, chunk: Chunk) -> Scored:
    """What the model's graph must give for a chunk."""
    model, baselines = as_exported(model).to(CPU.device), None
    if model.settling and model.settling.clock == clock_of(chunk):
        parts = [Part(chunk, History(), 0, len(chunk))]
        baselines = Baselines(model.settling, parts, model.look_back, tuple, Repairs())
    return model.score(chunk, Engine(CPU.device, "torch"), baselines)


def _clock(model: FittedModel) -> str | None:
    """What the graph counts time by, if it does."""
    if model.ensemble.preparation.channels.calendar:
        return "dates"
    return model.settling.clock if model.settling else None


def _metadata(model: FittedModel) -> dict[str, Any]:
    preparation = model.ensemble.preparation
    return {
        "channels": model.channels,
        "roles": preparation.channels.roles,
        "states": preparation.channels.states,
        "words": dict(sorted(STATES.items())),
        "series": list(preparation.scalings) if model.fleet else [],
        "look_back": look_back_of(model),
        "baseline": model.settling is not None,
        "clock": _clock(model),
        "alignment": 1,
        **model.timing,
        "threshold": model.threshold,
        "reasons": [reason.word for reason in Reason],
        "step": model.provenance.step,
        "zone": preparation.channels.zone,
        "reading": model.provenance.reading,
        "digest": model_digest(model),
    }


def _check_exportable(model: FittedModel) -> None:
    if model.ensemble.preparation.channels.interpolate:
        raise TsadError(
            f"a model that interpolates gaps cannot be exported to ONNX; train it again, {_INSTEAD}"
        )
    members = [model.ensemble.members[number] for number in model.ensemble.counted]
    parts = [f"member {each.settings.name!r} ({why})" for each in members if (why := obstacle(each))]
    unknown = [rule for rule in watching(model) if type(rule) not in RULES]
    parts += [f"rule {name!r}" for name, rule in model.rules if rule in unknown]
    if parts:
        them = "them" if len(parts) > 1 else "it"
        raise TsadError(
            f"the {' and the '.join(parts)} cannot be exported to ONNX; train without {them}, {_INSTEAD}"
        )


def _try_out(model: FittedModel, written: bytes) -> None:
    chunk, options = _trial(as_exported(model)), onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(written, options, providers=["CPUExecutionProvider"])
    score, reason = session.run(["score", "reason"], feed_of(session, model, chunk))
    wanted, least = results_of(model, chunk), _TOLERANCE * model.thresholds[model.series_of(chunk)]
    close = np.allclose(score, wanted.score, rtol=_TOLERANCE, atol=least, equal_nan=True)
    if not close or np.mean(reason != wanted.reason) > _ON_AN_EDGE:
        raise TsadError(
            f"ONNX Runtime {onnxruntime.__version__} does not give this model's results, "
            f"so nothing was written; try another version of it, {_INSTEAD}"
        )


def _trial(model: FittedModel) -> Chunk:
    """Noise with holes, off every grid, and long enough for each member to speak and a baseline to move."""
    series, scaling = next(iter(model.ensemble.preparation.scalings.items()))
    random, (rows, time) = np.random.default_rng(0), _trial_rows(model)
    values = scaling.centre + scaling.spread * random.normal(0.5, 1, (len(rows), len(model.channels)))
    values[random.random(values.shape) < 0.05 / len(model.channels)] = np.nan
    values[_TRIAL_ROWS // 4 : _TRIAL_ROWS // 2, 0] = np.nan
    zone = model.ensemble.preparation.channels.zone if _clock(model) == "dates" else None
    return Chunk(values, rows, _TRIAL_OFFSET, time, series=series, zone=zone)


def _trial_rows(model: FittedModel) -> tuple[np.ndarray, np.ndarray | None]:
    """Their numbers and times. A clock is made to run fast, so that few rows fill the baseline's blocks."""
    count, step, clock = _TRIAL_ROWS + model.look_ahead, 3600.0, _clock(model)
    if settling := model.settling:
        step = 1 if settling.clock == "rows" else settling.block / (_TRIAL_SUMS * settling.stride)
        count += round(WINDOW * settling.block / step)
    rows = np.arange(count)
    if clock == "dates":
        return rows, _TRIAL_START + (rows * step * 1e3).astype("timedelta64[ms]")
    return rows, rows * step if clock == "numbers" else None
