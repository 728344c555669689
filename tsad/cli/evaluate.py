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
        Path,
        typer.Option(
            metavar="DATA", help="The recording with its label column, or a table of start and end times."
        ),
    ],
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
    """Measure scores against known anomalies."""
    from tsad.api.evaluate import evaluate

    figures = evaluate(scores, labels, threshold=threshold, beta=beta, vus_window=vus_window, **reading)
    print(json.dumps(figures) if as_json else _text(figures))


def _text(figures: dict[str, Any]) -> str:
    from tsad.evaluation.metrics import comparison, in_words

    table = [("", "these scores", "flagging every row"), *comparison(figures)]
    lines = [f"{title:<18}{ours:>13}{baseline:>21}" for title, ours, baseline in table]
    return "\n".join([*lines, "", *in_words(figures)])
