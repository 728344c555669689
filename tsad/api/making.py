"""What the functions that make a model share: their recipe's flags, and writing the model."""

from collections.abc import Sequence
from typing import Any

from tsad.api.model import Model
from tsad.errors import TsadError
from tsad.io.output import PathLike, check_output
from tsad.kernels.engine import CPU
from tsad.model.fitted import FittedModel
from tsad.persistence.model_file import check_model_name, save_with_replay
from tsad.persistence.replay_file import check_replay_path
from tsad.training.checks import check_writable
from tsad.training.recipe import Config


def alarm_flags(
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


def as_configs(config: Config | Sequence[Config]) -> list[Config]:
    return list(config) if isinstance(config, Sequence) and not isinstance(config, str) else [config]


def check_out(out: PathLike | None, inputs: Sequence[PathLike]) -> None:
    if out is not None:
        check_model_name(out)
        check_output(out, inputs)
        check_replay_path(out)
        check_writable(out)


def finished(fitted: FittedModel, out: PathLike | None, inputs: Sequence[PathLike]) -> Model:
    if out is not None:
        save_with_replay(fitted, out, inputs=inputs)
    return Model(fitted.to(CPU.device))
