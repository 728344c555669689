"""The commands that read saved scores: `events`, `evaluate` and `report`."""

import json
from pathlib import Path
from typing import Any

import tsad
from tsad.cli.flags import ENGINE, JSON, reading
from tsad.cli.parameters import REQUIRED, argument, option, takes
from tsad.errors import log
from tsad.io.notes import plural

_THRESHOLD = option("--threshold X", "Flag the scores above this instead.", float)


@takes(
    argument("scores", "SCORES", "A result file, or a folder of them."),
    option("--out FILE", "Where the events go: .csv or .parquet.", Path, REQUIRED),
    _THRESHOLD,
    option("--min-duration D", "Drop shorter events: rows, or a time such as 5min (the model's, or 1)."),
    option("--merge-gap D", "Join flagged rows with at most this much between (the model's, or 10)."),
    option("--max-gap TIME", "The longest pause that an event may span; 20 steps by default."),
)
def events(out: Path, **given: Any) -> None:
    """Make new alarms from saved scores, without scoring again."""
    table = tsad.events(out=out, **given)
    log.info(f"Wrote {plural(len(table), 'event')} to {out}")


@takes(
    argument("scores", "SCORES", "A result of `tsad score` or `detect`."),
    option("--labels DATA", "The recording with its label column, or a table of start and end times.", Path),
    option("--failures FILE", "Instead of labels, a maintenance log with one failure time a row.", Path),
    option("--horizon TIME", "How long before a failure an alarm is its warning, such as 7d."),
    option("--look-ahead ROWS", "The model's look-ahead, if the scores do not record it.", int),
    _THRESHOLD,
    option("--beta X", "The weight of recall in the F-score.", float, 1.0),
    option("--vus-window,--window N", "VUS's widest buffer: rows or a time.", default="100"),
    JSON,
    *reading("labels"),
)
def evaluate(as_json: bool, **given: Any) -> None:
    """Measure scores against known anomalies, or against a log of failures."""
    from tsad.evaluation import backtest, metrics
    from tsad.io.text_table import text_table

    figures = tsad.evaluate(**given)
    if as_json:
        print(json.dumps(figures))
    elif "failures" in given:
        print(*backtest.in_words(figures), sep="\n")
    else:
        table = text_table(["", "these scores", "flagging every row"], metrics.comparison(figures), numbers=2)
        print(table, "", *metrics.in_words(figures), sep="\n")


@takes(
    argument("scores", "SCORES", "A result file, or a folder of them for an overview."),
    option("--out FILE.html", "The report: one file that works offline.", Path, REQUIRED),
    option("--data DATA", "The recording that was scored, to draw its channels.", Path),
    option("--model MODEL", "Explains events by the values that it expected.", Path),
    _THRESHOLD,
    *ENGINE,
    *reading(),
)
def report(**given: Any) -> None:
    """Draw scores, events and channels as an interactive page."""
    write_report(**given)


def write_report(scores: Any, out: Path | None, **given: Any) -> None:
    """Write a report if one was asked for."""
    if out is not None:
        log.info(f"Wrote {tsad.write_report(scores, out=out, **given)}")
