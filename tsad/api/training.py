"""Training a model, and exporting one."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

from tsad.api.input_files import paths_among
from tsad.api.making import alarm_flags, as_configs, check_out, finished
from tsad.api.model import Model, fitted_of
from tsad.errors import TsadError
from tsad.io.opening import Data
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.output import PathLike
from tsad.kernels.engine import select_engine
from tsad.training.checks import check_alarm_on, check_levels
from tsad.training.data import TrainingData
from tsad.training.hooks import Hooks
from tsad.training.recipe import Config, load_recipe
from tsad.training.run_folder import RunFolder, open_run
from tsad.training.training import train_model
from tsad.training.training_set import check_enough, training_segments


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
    (hooks := Hooks(callbacks, logger)).check()
    given = TrainingData(data, validation, ReadOptions.of(**reading))
    channels, inputs = given.plan.channels, [*given.paths, *paths_among(*configs)]
    check_alarm_on(recipe, channels, given.plan.inputs)
    check_out(out, inputs)
    chunks, held_out, provenance = given.read(recipe)
    check_enough(sample := training_segments(chunks), given.name)
    check_levels(recipe, {segment.series for segment in sample}, len(recipe.members))
    with open_run(run_dir, resume=resume) as run:
        fitted = train_model(
            sample, held_out, channels, recipe, provenance, run=run, engine=engine, hooks=hooks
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
        fitted, inputs = fitted_of(run_dir), paths_among(run_dir)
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
