"""`tsad stream`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from tsad.cli.options import Backend, Details, Device, Repairs, Wait, Webhook
from tsad.cli.reading import reads
from tsad.cli.signals import deferring_signals
from tsad.cli.terminal import DataOut
from tsad.errors import log


@reads(without=("label", "labels", "continuous", "tag", "sheet"))
def stream(
    reading: dict[str, Any],
    model: Annotated[
        Path | None, typer.Argument(metavar="[MODEL]", help="Without one, DASRS learns as it goes.")
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the stream here, and go on from it if it exists."),
    ] = None,
    events: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Add a JSON line here each time that an event opens, changes or clears."
        ),
    ] = None,
    webhook: Webhook = None,
    details: Details = False,
    repairs: Repairs = None,
    finish: Annotated[
        bool, typer.Option("--finish", help="With --state: score the held-back rows when the input ends.")
    ] = False,
    skip_seen: Annotated[
        bool | None,
        typer.Option(
            "--skip-seen/--no-skip-seen",
            help="Leave out every row whose time the state has seen, or none. By default, values decide.",
            show_default=False,
        ),
    ] = None,
    wait: Wait = 10,
    low: Annotated[float | None, typer.Option(metavar="X", help="DASRS: the range's low end.")] = None,
    high: Annotated[float | None, typer.Option(metavar="X", help="DASRS: the range's high end.")] = None,
    theta: Annotated[int | None, typer.Option(metavar="N", help="DASRS: levels in the range (7).")] = None,
    sequence_size: Annotated[
        int | None, typer.Option(metavar="N", help="DASRS: levels in a run (2).")
    ] = None,
    probation: Annotated[
        int | None, typer.Option(metavar="N", help="DASRS: first rows with no alarm (750).")
    ] = None,
    rest: Annotated[
        int | None,
        typer.Option(metavar="N", help="DASRS: rows damped after an alarm (a fifth of probation)."),
    ] = None,
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Score CSV or JSON Lines from stdin as they come, and write the results to stdout."""
    from tsad.api.stream import Stream, relay, stream_pipe

    settings = {"low": low, "high": high, "theta": theta, "sequence_size": sequence_size}
    settings |= {"probation": probation, "rest": rest}
    dasrs = {key: value for key, value in settings.items() if value is not None}
    live = Stream(
        model,
        state=state,
        skip_seen=skip_seen,
        wait=wait,
        events=events,
        webhook=webhook,
        details=details,
        repairs=repairs,
        dasrs=dasrs,
        device=device,
        backend=backend,
        **reading,
    )
    if sys.stdin.isatty():
        log.info("Reading CSV from the keyboard: a header, then rows. Ctrl-D ends it")
    pipe = stream_pipe(live, sys.stdin.buffer)
    with deferring_signals(pipe.stop):
        relay(live, pipe, DataOut(), finish=finish or state is None)
        if state is not None and live.waiting:
            log.info(f"{live.waiting:,} rows wait in {state} for those after them; --finish scores them now")
