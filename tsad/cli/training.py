"""The commands that make a model: `train`, `export`, `calibrate` and `update`."""

from pathlib import Path
from typing import Any

import tsad
from tsad.cli.flags import ENGINE, reading
from tsad.cli.parameters import REQUIRED, argument, option, switch, takes

_DATA = argument("data", "DATA...", "Files, folders or globs of mostly normal rows.", list[Path])
_PARENT = argument("model", "MODEL", "The model to start from.")
_OUT = option("--out MODEL", "The model file to write.", Path, REQUIRED)
_CONFIG = option("--config FILE", "A TOML recipe. Repeatable; later ones win.", list[Path])
_NEW_RATE = option("--false-alarm-rate P", "The share of normal rows to flag (the model's).", float)
_PER = option("--false-alarms-per TIME", "Instead: one false event in this long, as 30d.")
_EVENTS = (
    option("--min-duration N", "Report no shorter event: rows, or a time (1)."),
    option("--merge-gap N", "Join flagged rows this close together (10)."),
)
_MAX_ROWS = option("--max-train-rows N", "Sample at most this many rows.", int)
_SEED = option("--seed N", "Seed of every random choice (0).", int)


@takes(
    _DATA,
    _OUT,
    option("--validation DATA", "Hold this out, in place of a fifth of DATA.", list[Path]),
    option("--preset default|fast|live|paper", "The members.", default="default"),
    _CONFIG,
    option("--window N", "The data's cycle, as rows or a time; detected by default."),
    option("--settle-after TIME|never", "An alarm that lasts this long becomes a shift (14d)."),
    option("--alarm-on CHANNEL:SIDE,...", "What matters: flow:low, bearing:+8 or power:-10%.", list[str]),
    option("--false-alarm-rate P", "The share of normal rows to flag (0.001).", float),
    _PER,
    *_EVENTS,
    _MAX_ROWS,
    _SEED,
    option("--run-dir DIR", "For checkpoints and TensorBoard logs (MODEL.run).", Path),
    switch("--resume", "Go on with an interrupted run."),
    *ENGINE,
    *reading(),
)
def train(out: Path, run_dir: Path | None = None, **given: Any) -> None:
    """Learn what is normal, and write one model file."""
    _show(tsad.train(out=out, run_dir=run_dir or f"{out}.run", **given), out)


@takes(
    argument("run_dir", "MODEL|RUN_DIR", "A model file, or the run folder of `tsad train`."),
    option("--out FILE", "ONNX if it ends in .onnx, and else a model file.", Path, REQUIRED),
)
def export(run_dir: Path, out: Path) -> None:
    """Write a model as ONNX, or a model file from a run's best checkpoints."""
    _show(tsad.export(run_dir, out=out), out)


@takes(
    _PARENT,
    _DATA,
    _OUT,
    option("--accept all", "Take rows for normal even if they blind the model."),
    _CONFIG,
    _NEW_RATE,
    _PER,
    *_EVENTS,
    _MAX_ROWS,
    _SEED,
    *ENGINE,
    *reading(),
)
def calibrate(out: Path, **given: Any) -> None:
    """Set a model's threshold and weights anew, without retraining."""
    _show(tsad.calibrate(out=out, **given), out)


@takes(
    _PARENT,
    argument("data", "[DATA...]", "New normal rows, or the data that --feedback is about.", list[Path]),
    _OUT,
    option("--feedback FILE", "Periods with start, end and a verdict of normal or fault.", Path),
    option("--accept all|[SERIES/]CHANNEL,...", "Learn these changes as the new normal.", list[str]),
    _CONFIG,
    _NEW_RATE,
    _PER,
    _SEED,
    *ENGINE,
    *reading(),
)
def update(out: Path, **given: Any) -> None:
    """Learn a new season or set-point, or which alarms were harmless."""
    _show(tsad.update(out=out, **given), out)


def _show(model: "tsad.Model", out: Path) -> None:
    from tsad.persistence.replay_file import replay_path

    print(f"{model}\nwrote {out}")
    if replay_path(out).exists():
        print(f"{replay_path(out)} holds rows of your data, which only `tsad update` needs")
