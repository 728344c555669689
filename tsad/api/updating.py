"""Making a new model from a trained one: calibrating and updating."""

from collections.abc import Sequence
from typing import Unpack

from tsad.api.input_files import paths_among
from tsad.api.making import alarm_flags, as_configs, check_out, finished
from tsad.api.model import Model, fitted_of
from tsad.errors import TsadError
from tsad.io.feedback import Feedback, FeedbackTable
from tsad.io.opening import Data
from tsad.io.options import ReadArguments
from tsad.io.output import PathLike
from tsad.kernels.engine import select_engine
from tsad.persistence.reading import options_for
from tsad.training.checks import check_levels
from tsad.training.data import NewData
from tsad.training.levels import asks_for_a_threshold
from tsad.training.recalibration import recalibrate, recipe_keys
from tsad.training.recipe import Config, load_recipe
from tsad.training.update import update_model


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
    flags = alarm_flags(false_alarm_rate, false_alarms_per, min_duration, merge_gap)
    configs = as_configs(config)
    flags |= {"data.max_train_rows": max_train_rows, "seed": seed}
    anew = asks_for_a_threshold(load_recipe("default", configs, flags))
    if accept not in (None, "all"):
        raise TsadError("calibrating takes only --accept all; to accept one channel, use `tsad update`")
    fitted, engine = fitted_of(model), select_engine(device, backend)
    recipe = load_recipe("default", [recipe_keys(fitted), *configs], flags)
    given = NewData(fitted, data, options_for(fitted, reading))
    check_out(out, inputs := [*given.paths, *paths_among(model, *configs)])
    child = recalibrate(fitted, given, recipe, engine, anew=anew, accept_all=bool(accept))
    return finished(child, out, inputs)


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

    Alarms, shifts and trends are not learnt, unless `feedback` marks them normal or you `accept` them.
    The old rows come from the model's replay buffer, which lies beside its file.

    Args:
        model: A model, or the path of its file. It is left as it is.
        data: Mostly normal rows of a new season or set-point; or the recording that `feedback` is about.
            By default, the files that `feedback` names in a column `file`.
        feedback: A file or DataFrame of periods with the columns `start`, `end` and `verdict`. Periods
            marked "normal" stop alarming, also when they come again. Those marked "fault" are never learnt.
        accept: The changes to learn as the new normal: "all", as for a new season, or those blamed on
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
    fitted, engine, configs = fitted_of(model), select_engine(device, backend), as_configs(config)
    own = [{"events": fitted.events.model_dump()}, *configs]
    flags = alarm_flags(false_alarm_rate, false_alarms_per, None, None) | {"seed": seed}
    recipe = load_recipe("default", own, flags, base=fitted.provenance.recipe)
    anew = asks_for_a_threshold(load_recipe("default", configs, flags))
    check_levels(recipe, fitted.thresholds, len(recipe.members))
    options = options_for(fitted, reading)
    verdicts = None if feedback is None else Feedback.read(feedback, options.series)
    if data is None and not (data := verdicts and verdicts.data()):
        raise TsadError("give the data to learn from, or the data that --feedback is about")
    given = NewData(fitted, data, options, without=paths_among(model, feedback))
    check_out(out, inputs := [*given.paths, *paths_among(model, feedback, *configs)])
    child = update_model(fitted, given, verdicts, recipe, engine, accept=accept, anew=anew)
    return finished(child, out, inputs)
