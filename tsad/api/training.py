"""Making models: training, exporting from a run folder, calibrating and updating."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from tsad.api.model import Model, fitted_of
from tsad.errors import TsadError
from tsad.io.feedback import Feedback, FeedbackTable
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.output import PathLike, check_output
from tsad.io.recording import Data, Recording, open_recordings
from tsad.kernels.engine import CPU, select_engine
from tsad.model.fitted import FittedModel
from tsad.persistence.model_file import check_model_name, save_with_replay
from tsad.persistence.reading import check_plan, options_for, remembered, with_sentinels
from tsad.persistence.replay_file import check_replay_path
from tsad.training.checks import check_hooks, check_levels, check_upright, check_writable
from tsad.training.feedback import read_marked
from tsad.training.hooks import Hooks
from tsad.training.lessons import Accepted
from tsad.training.levels import asks_for_a_threshold, recipe_to_store, set_by_hand
from tsad.training.lineage import descended, step_of
from tsad.training.recalibration import recalibrate
from tsad.training.recipe import Config, load_recipe
from tsad.training.run_folder import RunFolder, open_run
from tsad.training.sentinels import sentinels_in
from tsad.training.training import train_model
from tsad.training.training_set import check_enough, read_sample, training_pieces
from tsad.training.update import update_model


def train(
    data: Data,
    *,
    out: PathLike | None = None,
    validation: Data | None = None,
    preset: str = "default",
    config: Config | Sequence[Config] = (),
    window: int | str | None = None,
    false_alarm_rate: float | None = None,
    false_alarms_per: int | str | None = None,
    min_duration: int | str | None = None,
    merge_gap: int | str | None = None,
    max_train_rows: int | None = None,
    seed: int | None = None,
    run_dir: PathLike | None = None,
    resume: bool = False,
    callbacks: Sequence[Any] = (),
    logger: Any = None,
    device: str = "auto",
    backend: str = "auto",
    **reading: Unpack[ReadArguments],
) -> Model:
    """Learn what is normal. Memory stays bounded however large the data is.

    Args:
        data: Paths, folders, DataFrames or arrays of mostly normal rows. With `label` or `labels`, the
            anomalous rows are kept from the members, and tune the weights and threshold instead.
        out: A file to save the model to as well. The rows that `tsad.update` needs go to a second file,
            with `.replay` added to that name.
        validation: Data to hold out, in place of a fifth of `data`.
        preset: "default", "fast", "live" (no score waits for a later row) or "paper".
        config: TOML recipes, or dicts of the same shape, laid over the preset in order.
        window: The data's cycle, as rows or a time such as "1d". By default it is detected.
        false_alarm_rate: Without labels, the share of normal rows to flag (0.001).
        false_alarms_per: Instead, the time, such as "30d", in which to expect one false event.
        min_duration: Report no event shorter than this: rows, or a time such as "5min" (1).
        merge_gap: Join flagged rows that have at most this much between them (10).
        max_train_rows: The size of the sample: by default a million rows, and fewer of many channels.
        seed: The same seed, data and machine give the same model (0).
        run_dir: A folder for checkpoints and TensorBoard logs. By default none are kept.
        resume: Go on with the run in `run_dir`, if its data and recipe are the same.
        callbacks: Lightning callbacks, which join the fit of each network.
        logger: A Lightning logger, or a list of them, in place of the run folder's TensorBoard logs.
        device: Where to compute: "auto", "cpu", "cuda" or "cuda:N".
        backend: "auto" for the fastest kernels, or "torch" for the plain ones.
        **reading: How to read the data, such as `time="Date"`; and `inputs=["load"]`, the channels that
            explain the others and are never a fault themselves. `tsad.inspect` lists the keywords.

    Returns:
        The `Model`.

    Example:
        >>> normal = tsad.generate(rows=3000, faults=False).drop(columns="label")
        >>> model = tsad.train(normal, preset="live", min_duration="5s", out="plant.tsad")
        >>> model.describe()["look_ahead"]
        0
    """
    flags = _alarm_flags(false_alarm_rate, false_alarms_per, min_duration, merge_gap)
    flags |= {"data.window": window, "data.max_train_rows": max_train_rows, "seed": seed}
    configs = _configs(config)
    earlier = RunFolder(Path(run_dir)).earlier_recipe() if resume and run_dir is not None else None
    recipe, engine = load_recipe(preset, configs, flags, base=earlier), select_engine(device, backend)
    if resume and run_dir is None:
        raise TsadError("there is no run to resume without run_dir; give the folder of the earlier run")
    options, hooks = ReadOptions.of(**reading), Hooks(callbacks, logger)
    check_hooks(hooks)
    options.notes.suggests_missing = False
    recordings, options_of_data = _opened(data, options, label_optional=validation is not None)
    plan, name = recordings[0].plan, recordings[0].name
    check_upright(name, plan, recordings[0].estimated_rows)
    options, options_of_data = (each.but(series=plan.series) for each in (options, options_of_data))
    if len(recordings) > 1:  # the first names the channels, and the others are read to match
        recordings = open_recordings(data, options_of_data, channels=plan.channels, step=plan.step)
        name = f"{name} and {len(recordings) - 1} more"
    _check_out(out, _paths(recordings, options, configs))
    chunks = read_sample(recordings, recipe.data.max_train_rows, recipe.seed)
    if found := sentinels_in(data, options_of_data, plan.channels, chunks):
        options, options_of_data = (each.with_missing(found) for each in (options, options_of_data))
        recordings = open_recordings(data, options_of_data, channels=plan.channels, step=plan.step)
        chunks = read_sample(recordings, recipe.data.max_train_rows, recipe.seed)
    extra: list[Recording] = []
    if validation is not None:
        extra, _ = _opened(
            validation, options, label_optional=plan.labelled, channels=plan.channels, step=plan.step
        )
    inputs = _paths([*recordings, *extra], options, configs)
    _check_out(out, inputs)
    sample = training_pieces(chunks)
    held_out = read_sample(extra, recipe.data.max_train_rows, recipe.seed) if extra else []
    check_enough(sample, name)
    check_levels(recipe, {piece.series for piece in sample}, len(recipe.members))
    history = (step_of("train", recordings, [piece.chunk for piece in sample]),)
    facts = {
        "history": history,
        "recipe": recipe_to_store(recipe),
        "own_levels": tuple(sorted(set_by_hand(recipe))),
    }
    provenance = remembered(options, plan).model_copy(update=facts)
    with open_run(run_dir) as run:
        fitted = train_model(
            sample,
            held_out,
            plan.channels,
            recipe,
            provenance,
            run=run,
            resume=resume,
            engine=engine,
            hooks=hooks,
        )
    return _finished(fitted, out, inputs)


def export(run_dir: Model | PathLike, *, out: PathLike | None = None) -> Model:
    """Write a model as ONNX, or make the model of a finished run again. The data is not needed.

    Args:
        run_dir: A run folder, whose best checkpoints are taken; or a model, or its file.
        out: A file to write: an ONNX graph if its name ends in `.onnx`, and else a model file.

    Returns:
        The `Model`.

    Example:
        >>> model = tsad.export("model.tsad", out="model.onnx")
    """
    inputs: Sequence[PathLike]
    if isinstance(run_dir, Model) or not Path(run_dir).is_dir():
        fitted, inputs = fitted_of(run_dir), [] if isinstance(run_dir, Model) else [run_dir]
    else:
        run = RunFolder(Path(run_dir))
        fitted, inputs = run.export(), run.files()
    if out is None or Path(out).suffix.lower() != ".onnx":
        return _finished(fitted, out, inputs)
    try:
        from tsad.persistence.onnx.export import save_onnx
    except ModuleNotFoundError as error:
        raise TsadError(f"writing ONNX needs {error.name}; pip install 'tspme-ad[onnx]'") from None
    save_onnx(fitted, out, inputs=inputs)
    return _finished(fitted, None, inputs)


def calibrate(
    model: Model | PathLike,
    data: Data,
    *,
    out: PathLike | None = None,
    accept: str | None = None,
    config: Config | Sequence[Config] = (),
    false_alarm_rate: float | None = None,
    false_alarms_per: int | str | None = None,
    min_duration: int | str | None = None,
    merge_gap: int | str | None = None,
    max_train_rows: int | None = None,
    seed: int | None = None,
    device: str = "auto",
    backend: str = "auto",
    **reading: Unpack[ReadArguments],
) -> Model:
    """Set a model's threshold anew from normal rows, and its weights too if they have labelled anomalies.

    No member is retrained: for a new season or set-point, use `tsad.update`. In a fleet, a series that the
    model has not seen is added. A threshold that labels tuned stays, unless you give a rate or new labels.

    Args:
        model: A model, or the path of its file. It is left as it is.
        data: Paths, folders, DataFrames or arrays of mostly normal rows.
        out: A file to save the new model to as well.
        accept: "all" takes the rows for normal even if they raise the threshold until faults are missed.
        config: TOML recipes, or dicts of the same shape. Of these, `[threshold]`, `[rules]`, `[events]`,
            `screen`, `keep_values` and `max_train_rows` apply.
        false_alarm_rate: Without labels, the share of normal rows to flag (the model's).
        false_alarms_per: Instead, the time, such as "30d", in which to expect one false event.
        min_duration: Report no event shorter than this: rows, or a time such as "5min" (the model's).
        merge_gap: Join flagged rows that have at most this much between them (the model's).
        max_train_rows: The size of the sample: by default a million rows, and fewer of many channels.
        seed: Chooses that sample (0).
        device: Where to compute: "auto", "cpu", "cuda" or "cuda:N".
        backend: "auto" for the fastest kernels, or "torch" for the plain ones.
        **reading: How to read the data, such as `label="fault"`. `tsad.inspect` lists the keywords.

    Returns:
        The new `Model`.

    Example:
        >>> eager = tsad.calibrate("model.tsad", "normal.csv", false_alarm_rate=0.05)
        >>> eager.threshold < tsad.load("model.tsad").threshold
        True
    """
    flags = _alarm_flags(false_alarm_rate, false_alarms_per, min_duration, merge_gap)
    configs = _configs(config)
    flags |= {"data.max_train_rows": max_train_rows, "seed": seed}
    anew = asks_for_a_threshold(load_recipe("default", configs, flags))
    if accept not in (None, "all"):
        raise TsadError("calibrating takes only --accept all; to accept one channel, use `tsad update`")
    fitted, engine = fitted_of(model), select_engine(device, backend)
    recipe = load_recipe("default", [_calibration_keys(fitted), *configs], flags)
    options = options_for(fitted, reading)
    recordings = open_recordings(data, options, channels=fitted.channels, step=fitted.provenance.step)
    for recording in recordings:
        check_plan(fitted, recording.plan, recording.name)
    inputs = _paths(recordings, options, [*configs, *([] if isinstance(model, Model) else [model])])
    _check_out(out, inputs)
    chunks = read_sample(recordings, recipe.data.max_train_rows, recipe.seed)
    if found := sentinels_in(data, options, fitted.channels, chunks, only_usual=True):
        chunks = read_sample(_reopened(data, options, fitted, found), recipe.data.max_train_rows, recipe.seed)
    check_levels(
        recipe, {*fitted.thresholds, *(each.series or "" for each in chunks)}, len(fitted.ensemble.members)
    )
    child = recalibrate(
        fitted,
        chunks,
        recipe,
        options.series,
        anew=anew,
        accept_all=bool(accept),
        name=recordings[0].name,
        engine=engine,
    )
    given = step_of("calibrate", recordings, chunks)
    return _finished(descended(with_sentinels(child, found), fitted, given), out, inputs)


def update(
    model: Model | PathLike,
    data: Data | None = None,
    *,
    feedback: FeedbackTable | None = None,
    accept: str | Sequence[str] | None = None,
    out: PathLike | None = None,
    config: Config | Sequence[Config] = (),
    false_alarm_rate: float | None = None,
    false_alarms_per: int | str | None = None,
    seed: int | None = None,
    device: str = "auto",
    backend: str = "auto",
    **reading: Unpack[ReadArguments],
) -> Model:
    """A model that knows more than its parent, and forgets nothing. The old files are not needed.

    Episodes that the model flags are not learnt, unless `feedback` marks them normal or you `accept` them.
    The old rows come from the model's replay buffer, which lies beside its file.

    Args:
        model: A model, or the path of its file. It is left as it is.
        data: Mostly normal rows of a new season or set-point; or the recording that `feedback` is about.
            By default, the files that `feedback` names in a column `file`.
        feedback: A file or DataFrame of periods with the columns `start`, `end` and `verdict`. Periods
            marked "normal" stop alarming, also when they come again. Those marked "fault" are never learnt.
        accept: The alarms to learn as the new normal: "all", as for a new season, or those that are blamed on
            some channels, such as ["flow"], or ["north/flow"] for one series of a fleet.
        out: A file to save the model to as well.
        config: TOML recipes, or dicts of the same shape, laid over the model's own recipe.
        false_alarm_rate: Set every threshold anew for this rate, also those that labels tuned.
        false_alarms_per: Instead, the time, such as "30d", in which to expect one false event.
        seed: By default, that of the model's training.
        device: Where to compute: "auto", "cpu", "cuda" or "cuda:N".
        backend: "auto" for the fastest kernels, or "torch" for the plain ones.
        **reading: How to read the data, such as `time="Date"`. `tsad.inspect` lists the keywords.

    Returns:
        The new `Model`.

    Example:
        >>> model = tsad.load("model.tsad")
        >>> harmless = model.score("new.csv").events.head(1).assign(verdict="normal")
        >>> tsad.update(model, "new.csv", feedback=harmless).describe()["feedback"]
        {'normal': 1, 'fault': 0}
    """
    fitted, engine, configs = fitted_of(model), select_engine(device, backend), _configs(config)
    own = [{"events": fitted.events.model_dump()}, *configs]
    flags = _alarm_flags(false_alarm_rate, false_alarms_per, None, None) | {"seed": seed}
    recipe = load_recipe("default", own, flags, base=fitted.provenance.recipe)
    anew, accepted = asks_for_a_threshold(load_recipe("default", configs, flags)), Accepted.of(accept, fitted)
    check_levels(recipe, fitted.thresholds, len(recipe.members))
    options = options_for(fitted, reading)
    verdicts = None if feedback is None else Feedback.read(feedback, options.series)
    if data is None and not (data := verdicts and verdicts.data()):
        raise TsadError("give the data to learn from, or the data that --feedback is about")
    tables = [each for each in (model, feedback) if isinstance(each, str | os.PathLike)]
    step = fitted.provenance.step
    recordings = open_recordings(data, options, channels=fitted.channels, step=step, without=tables)
    for recording in recordings:
        check_plan(fitted, recording.plan, recording.name, to_learn=True)
    inputs = _paths(recordings, options, [*configs, *tables])
    _check_out(out, inputs)
    stretches = read_marked(recordings, verdicts, recipe.data.max_train_rows, recipe.seed)
    if found := sentinels_in(
        data, options, fitted.channels, [each.chunk for each in stretches], only_usual=True
    ):
        recordings = _reopened(data, options, fitted, found, tables)
        stretches = read_marked(recordings, verdicts, recipe.data.max_train_rows, recipe.seed)
    child = update_model(
        fitted, stretches, recipe, accepted, anew=anew, name=recordings[0].name, engine=engine
    )
    given = step_of("update", recordings, [each.chunk for each in stretches])
    return _finished(descended(with_sentinels(child, found), fitted, given), out, inputs)


def _calibration_keys(fitted: FittedModel) -> dict[str, Any]:
    """What a model's own recipe says that bears on calibrating it."""
    stored = fitted.provenance.recipe
    data = {key: value for key, value in stored.get("data", {}).items() if key == "keep_values"}
    return {"threshold": stored.get("threshold", {}), "data": data}


def _reopened(
    data: Data,
    options: ReadOptions,
    fitted: FittedModel,
    sentinels: Sequence[str],
    without: Sequence[PathLike] = (),
) -> list[Recording]:
    options, step = options.with_missing(sentinels), fitted.provenance.step
    return open_recordings(data, options, channels=fitted.channels, step=step, without=without)


def _opened(
    data: Data, options: ReadOptions, *, label_optional: bool, **like: Any
) -> tuple[list[Recording], ReadOptions]:
    """The recordings, and the options that read them. Training or validation may lack the label."""
    try:
        return open_recordings(data, options, **like), options
    except TsadError:
        if not (label_optional and options.label):
            raise
    unlabelled = replace(options, label=None)
    return open_recordings(data, unlabelled, **like), unlabelled


def _alarm_flags(
    rate: float | None, per: int | str | None, min_duration: int | str | None, merge_gap: int | str | None
) -> dict[str, Any]:
    if rate is not None and per is not None:
        raise TsadError("give either --false-alarm-rate or --false-alarms-per, not both")
    return {
        "threshold.false_alarm_rate": rate,
        "threshold.false_alarms_per": per,
        "events.min_duration": min_duration,
        "events.merge_gap": merge_gap,
    }


def _configs(config: Config | Sequence[Config]) -> list[Config]:
    return list(config) if isinstance(config, Sequence) and not isinstance(config, str) else [config]


def _paths(recordings: Sequence[Recording], options: ReadOptions, others: Sequence[Config]) -> list[PathLike]:
    """Every file that was read, none of which the model may replace."""
    files = [each for each in others if not isinstance(each, Mapping)]
    return [*(path for recording in recordings for path in recording.paths), *options.files, *files]


def _check_out(out: PathLike | None, inputs: Sequence[PathLike]) -> None:
    if out is not None:
        check_model_name(out)
        check_output(out, inputs)
        check_replay_path(out)
        check_writable(out)


def _finished(fitted: FittedModel, out: PathLike | None, inputs: Sequence[PathLike]) -> Model:
    if out is not None:
        save_with_replay(fitted, out, inputs=inputs)
    return Model(fitted.to(CPU.device))
