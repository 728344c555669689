"""`tsad train`, `tsad export`, `tsad calibrate` and `tsad update`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import tsad
from tsad.cli.options import Backend, Device
from tsad.cli.reading import reads

Recordings = Annotated[
    list[Path], typer.Argument(metavar="DATA...", help="Files, folders or globs of mostly normal rows.")
]
Out = Annotated[Path, typer.Option("--out", metavar="MODEL", help="The model file to write.")]
Configs = Annotated[
    list[Path] | None,
    typer.Option("--config", metavar="FILE", help="A TOML recipe. Repeatable; later ones win."),
]
Rate = Annotated[float | None, typer.Option(metavar="P", help="The share of normal rows to flag (0.001).")]
NewRate = Annotated[
    float | None, typer.Option(metavar="P", help="The share of normal rows to flag (the model's).")
]
Per = Annotated[
    str | None, typer.Option(metavar="TIME", help="Instead: one false event in this long, as 30d.")
]
MinDuration = Annotated[
    str | None, typer.Option(metavar="N", help="Report no shorter event: rows, or a time (1).")
]
MergeGap = Annotated[
    str | None, typer.Option(metavar="N", help="Join flagged rows this close together (10).")
]
MaxRows = Annotated[int | None, typer.Option(metavar="N", help="Sample at most this many rows.")]
RecipeSeed = Annotated[int | None, typer.Option(metavar="N", help="Seed of every random choice (0).")]


@reads
def train(
    data: Recordings,
    reading: dict[str, Any],
    out: Out,
    validation: Annotated[
        list[Path] | None, typer.Option(metavar="DATA", help="Hold this out, in place of a fifth of DATA.")
    ] = None,
    preset: Annotated[str, typer.Option(metavar="default|fast|live|paper", help="The members.")] = "default",
    config: Configs = None,
    window: Annotated[
        str | None,
        typer.Option(metavar="N", help="The data's cycle, as rows or a time; detected by default."),
    ] = None,
    settle_after: Annotated[
        str | None,
        typer.Option(metavar="TIME|never", help="An alarm that lasts this long becomes a shift (14d)."),
    ] = None,
    alarm_on: Annotated[
        list[str] | None,
        typer.Option(metavar="CHANNEL:SIDE,...", help="What matters: flow:low, bearing:+8 or power:-10%."),
    ] = None,
    false_alarm_rate: Rate = None,
    false_alarms_per: Per = None,
    min_duration: MinDuration = None,
    merge_gap: MergeGap = None,
    max_train_rows: MaxRows = None,
    seed: RecipeSeed = None,
    run_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For checkpoints and TensorBoard logs (MODEL.run).")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with an interrupted run.")] = False,
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Learn what is normal, and write one model file."""
    model = tsad.train(
        data,
        out=out,
        validation=validation or None,
        preset=preset,
        config=config or (),
        window=window,
        settle_after=settle_after,
        alarm_on=alarm_on or None,
        false_alarm_rate=false_alarm_rate,
        false_alarms_per=false_alarms_per,
        min_duration=min_duration,
        merge_gap=merge_gap,
        max_train_rows=max_train_rows,
        seed=seed,
        run_dir=run_dir or f"{out}.run",
        resume=resume,
        device=device,
        backend=backend,
        **reading,
    )
    _report(model, out)


def export(
    run_dir: Annotated[
        Path, typer.Argument(metavar="MODEL|RUN_DIR", help="A model file, or the run folder of `tsad train`.")
    ],
    out: Annotated[
        Path, typer.Option("--out", metavar="FILE", help="ONNX if it ends in .onnx, and else a model file.")
    ],
) -> None:
    """Write a model as ONNX, or a model file from a run's best checkpoints."""
    _report(tsad.export(run_dir, out=out), out)


@reads
def calibrate(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="The model to start from.")],
    data: Recordings,
    reading: dict[str, Any],
    out: Out,
    accept: Annotated[
        str | None, typer.Option(metavar="all", help="Take rows for normal even if they blind the model.")
    ] = None,
    config: Configs = None,
    false_alarm_rate: NewRate = None,
    false_alarms_per: Per = None,
    min_duration: MinDuration = None,
    merge_gap: MergeGap = None,
    max_train_rows: MaxRows = None,
    seed: RecipeSeed = None,
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Set a model's threshold and weights anew, without retraining."""
    calibrated = tsad.calibrate(
        model,
        data,
        out=out,
        accept=accept,
        config=config or (),
        false_alarm_rate=false_alarm_rate,
        false_alarms_per=false_alarms_per,
        min_duration=min_duration,
        merge_gap=merge_gap,
        max_train_rows=max_train_rows,
        seed=seed,
        device=device,
        backend=backend,
        **reading,
    )
    _report(calibrated, out)


@reads
def update(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="The model to start from.")],
    reading: dict[str, Any],
    out: Out,
    data: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[DATA...]", help="New normal rows, or the data that --feedback is about."),
    ] = None,
    feedback: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Periods with start, end and a verdict of normal or fault."),
    ] = None,
    accept: Annotated[
        list[str] | None,
        typer.Option(metavar="all|[SERIES/]CHANNEL,...", help="Learn these changes as the new normal."),
    ] = None,
    config: Configs = None,
    false_alarm_rate: NewRate = None,
    false_alarms_per: Per = None,
    seed: RecipeSeed = None,
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Learn a new season or set-point, or which alarms were harmless."""
    updated = tsad.update(
        model,
        data or None,
        feedback=feedback,
        accept=accept,
        out=out,
        config=config or (),
        false_alarm_rate=false_alarm_rate,
        false_alarms_per=false_alarms_per,
        seed=seed,
        device=device,
        backend=backend,
        **reading,
    )
    _report(updated, out)


def _report(model: "tsad.Model", out: Path) -> None:
    from tsad.persistence.replay_file import replay_path  # which needs torch, as --help does not

    print(f"{model}\nwrote {out}")
    if replay_path(out).exists():
        print(f"{replay_path(out)} holds rows of your data, which only `tsad update` needs")
