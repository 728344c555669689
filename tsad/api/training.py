"""Training a model, and exporting one."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from tsad.api.making import alarm_flags, as_configs, check_out, finished, input_paths
from tsad.api.model import Model, fitted_of
from tsad.errors import TsadError
from tsad.io.options import Hints, ReadArguments, ReadOptions
from tsad.io.output import PathLike
from tsad.io.recording import Data, Recording, open_recordings
from tsad.kernels.engine import select_engine
from tsad.persistence.reading import remembered
from tsad.training.checks import check_alarm_on, check_hooks, check_levels, check_upright
from tsad.training.hooks import Hooks
from tsad.training.levels import recipe_to_store, set_by_hand
from tsad.training.lineage import step_of
from tsad.training.recipe import Config, load_recipe
from tsad.training.run_folder import RunFolder, open_run
from tsad.training.sentinels import sentinels_in
from tsad.training.training import train_model
from tsad.training.training_set import check_enough, read_sample, training_segments


def train(
    data: Data,
    *,
    out: PathLike | None = None,
    validation: Data | None = None,
    preset: str = "default",
    config: Config | Sequence[Config] = (),
    window: int | str | None = None,
    settle_after: int | str | None = None,
    alarm_on: str | Sequence[str] | None = None,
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
        settle_after: How long an alarm lasts before its rows become a `shift`: a time, rows or "never". It is
            14 days by default, or without dates the length of training.
        alarm_on: The side on which channels matter, and any limits: "flow:low,bearing:+8,power:-10%".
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
    flags = alarm_flags(false_alarm_rate, false_alarms_per, min_duration, merge_gap)
    flags |= {"data.window": window, "data.max_train_rows": max_train_rows, "seed": seed}
    flags |= {"ensemble.settle_after": settle_after, "rules.limit": alarm_on and {"alarm_on": alarm_on}}
    configs = as_configs(config)
    earlier = RunFolder(Path(run_dir)).earlier_recipe() if resume and run_dir is not None else None
    recipe, engine = load_recipe(preset, configs, flags, base=earlier), select_engine(device, backend)
    if resume and run_dir is None:
        raise TsadError("there is no run to resume without run_dir; give the folder of the earlier run")
    options, hooks = ReadOptions.of(**reading), Hooks(callbacks, logger)
    check_hooks(hooks)
    options.notes.suggests_missing = False
    recordings, options_of_data = _opened(data, options, label_optional=validation is not None)
    plan, name = recordings[0].plan, recordings[0].name
    check_alarm_on(recipe, plan.channels, plan.inputs)
    check_upright(name, plan, recordings[0].estimated_rows)
    units = {channel: unit for each in recordings[::-1] for channel, unit in each.plan.units.items()}
    like = {"series": plan.series, "hints": Hints(step=plan.step, units=units)}  # the first given of each
    options, options_of_data = (each.but(**like) for each in (options, options_of_data))
    recordings = open_recordings(data, options_of_data, channels=plan.channels, step=plan.step)
    if len(recordings) > 1:  # the first names the channels, and the others are read to match
        name = f"{name} and {len(recordings) - 1} more"
    check_out(out, input_paths(recordings, options, configs))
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
    inputs = input_paths([*recordings, *extra], options, configs)
    check_out(out, inputs)
    sample = training_segments(chunks)
    held_out = read_sample(extra, recipe.data.max_train_rows, recipe.seed) if extra else []
    check_enough(sample, name)
    check_levels(recipe, {piece.series for piece in sample}, len(recipe.members))
    history = (step_of("train", recordings, [piece.chunk for piece in sample]),)
    facts = {
        "history": history,
        "units": units,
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
    return finished(fitted, out, inputs)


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
        return finished(fitted, out, inputs)
    try:
        from tsad.onnx.export import save_onnx
    except ModuleNotFoundError as error:
        raise TsadError(f"writing ONNX needs {error.name}; pip install 'tspme-ad[onnx]'") from None
    save_onnx(fitted, out, inputs=inputs)
    return finished(fitted, None, inputs)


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
