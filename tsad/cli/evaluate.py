"""`tsad evaluate`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from tsad.cli.options import Json
from tsad.cli.reading import reads


@reads
def evaluate(
    scores: Annotated[Path, typer.Argument(metavar="SCORES", help="A result of `tsad score` or `detect`.")],
    reading: dict[str, Any],
    labels: Annotated[
        Path | None,
        typer.Option(
            metavar="DATA", help="The recording with its label column, or a table of start and end times."
        ),
    ] = None,
    failures: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Instead of labels, a maintenance log with one failure time a row."
        ),
    ] = None,
    horizon: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How long before a failure an alarm is its warning, such as 7d."),
    ] = None,
    look_ahead: Annotated[
        int | None,
        typer.Option(metavar="ROWS", help="The model's look-ahead, if the scores do not record it."),
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(metavar="X", help="Flag the scores above this instead.")
    ] = None,
    beta: Annotated[float, typer.Option(metavar="X", help="The weight of recall in the F-score.")] = 1.0,
    vus_window: Annotated[
        str,
        typer.Option("--vus-window", "--window", metavar="N", help="VUS's widest buffer: rows or a time."),
    ] = "100",
    as_json: Json = False,
) -> None:
    """Measure scores against known anomalies, or against a log of failures."""
    from tsad.api.evaluate import evaluate

    figures = evaluate(
        scores,
        labels,
        failures=failures,
        horizon=horizon,
        look_ahead=look_ahead,
        threshold=threshold,
        beta=beta,
        vus_window=vus_window,
        **reading,
    )
    text = _comparison if failures is None else _backtest
    print(json.dumps(figures) if as_json else text(figures))


def _backtest(figures: dict[str, Any]) -> str:
    from tsad.evaluation.backtest import in_words

    return "\n".join(in_words(figures))


def _comparison(figures: dict[str, Any]) -> str:
    from tsad.evaluation.metrics import comparison, in_words
    from tsad.io.text_table import text_table

    table = text_table(["", "these scores", "flagging every row"], comparison(figures), numbers=2)
    return "\n".join([table, "", *in_words(figures)])
