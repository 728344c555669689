"""The commands that score with a model: `score` for files, and `stream` and `serve` for live rows."""

import sys
from pathlib import Path
from typing import Any

import typer

import tsad
from tsad.cli.flags import DASRS, ENGINE, REPORT, for_report, reading
from tsad.cli.parameters import REQUIRED, argument, option, switch, takes
from tsad.cli.results import write_report
from tsad.cli.signals import deferring_signals
from tsad.cli.terminal import DataOut
from tsad.errors import log

_DETAILS = switch("--details", "Add each member's score, and channels' shares and expected values.")
_REPAIRS = option("--repairs FILE", "A table of what was repaired, replaced or acknowledged.", Path)
_WAIT = option("--wait N", "How many rows wait for a late one that is missing before them.", int, 10)
_WEBHOOK = option("--webhook URL", "Post each change of an event here, as JSON.", envvar="TSAD_WEBHOOK")
_NOT_LIVE = ("label", "labels", "continuous", "tag", "sheet")
_DASRS = (
    *DASRS,
    option("--probation N", "dasrs: first rows with no alarm (750).", int),
    option("--rest N", "dasrs: rows damped after an alarm (a fifth of probation).", int),
)


@takes(
    argument("model", "MODEL", "The file that `tsad train` wrote."),
    argument("inputs", "INPUT...", "Files, folders or globs.", list[Path]),
    option("--out OUT", "A folder; or, for one input file, a .csv or .parquet file.", Path, REQUIRED),
    option("--events FILE", "Also write the events, as .csv or .parquet.", Path),
    option("--health FILE", "Also write each channel's daily distance from normal.", Path),
    option("--assets FILE", "Also write how each asset stands, worst first.", Path),
    _REPAIRS,
    REPORT,
    _DETAILS,
    option("--chunk-rows N", "Rows scored at once. It sets memory, not scores.", int),
    option("--workers N", "Processes that share the work. They take the GPUs in turn.", int),
    option("--scheduler ADDRESS", "Let this Dask scheduler's workers do the work."),
    *ENGINE,
    *reading("inputs", "label", "labels"),
)
def score(model: Path, inputs: list[Path], out: Path, report: Path | None = None, **given: Any) -> None:
    """Score recordings of any size. The same command again goes on where it stopped."""
    from tsad.archive.processes import head_start

    with head_start(given.get("workers"), () if "scheduler" in given else inputs):
        job = tsad.score(model, inputs, out=out, **given)
    print(job)
    if len(job.failed) < len(job.files):
        log.info(f"Scores are in {out}" + (f", and events in {given['events']}" if "events" in given else ""))
        scores, data = job.files.loc[0, ["result", "source"]] if len(job.files) == 1 else (out, None)
        write_report(scores, report, data=data, model=model, job=job, **for_report(given))
    if job.failed:
        raise typer.Exit(1)


@takes(
    argument("model", "[MODEL]", "Without one, DASRS learns as it goes."),
    option("--state FILE", "Save the stream here, and go on from it if it exists.", Path),
    option("--events FILE", "Add a JSON line here each time that an event opens, changes or clears.", Path),
    _WEBHOOK,
    _DETAILS,
    _REPAIRS,
    switch("--finish", "With --state: score the held-back rows when the input ends."),
    option(
        "--skip-seen/--no-skip-seen",
        "Leave out every row whose time the state has seen, or none. By default, values decide.",
        bool,
    ),
    _WAIT,
    *_DASRS,
    *ENGINE,
    *reading(*_NOT_LIVE),
)
def stream(finish: bool, state: Path | None = None, **given: Any) -> None:
    """Score CSV or JSON Lines from stdin as they come, and write the results to stdout."""
    from tsad.api.stream import live_of
    from tsad.stream.relay import relay
    from tsad.stream.text import Pipe

    dasrs = {each.name: given.pop(each.name) for each in _DASRS if each.name in given}
    live = live_of(tsad.Stream(state=state, dasrs=dasrs, **given))
    if sys.stdin.isatty():
        log.info("Reading CSV from the keyboard: a header, then rows. Ctrl-D ends it")
    pipe = Pipe(sys.stdin.buffer, live.options.encoding)
    with deferring_signals(pipe.stop):
        relay(live, pipe, DataOut(), finish=finish or state is None)
        if state is not None and (waiting := live.pipeline.waiting):
            log.info(f"{waiting:,} rows wait in {state} for those after them; --finish scores them now")


@takes(
    argument("model", "MODEL", None),
    option("--state DIR", "Keep the state here, and go on from it if it exists.", Path, REQUIRED),
    option("--host H", "The address to listen on. Any but loopback needs TSAD_TOKEN.", default="127.0.0.1"),
    option("--port N", "The port to listen on.", int, 8000),
    _WEBHOOK,
    _DETAILS,
    _WAIT,
    *ENGINE,
    *reading(*_NOT_LIVE, "header"),
)
def serve(**given: Any) -> None:
    """Score rows that are posted over HTTP, and show how each asset stands."""
    tsad.serve(**given)
