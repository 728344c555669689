"""`tsad inspect`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import tsad
from tsad.cli.options import Json
from tsad.cli.reading import reads


@reads
def inspect(
    data: Annotated[
        list[str], typer.Argument(metavar="DATA|MODEL", help="Files, folders or patterns; or a model.")
    ],
    as_json: Json = False,
    out: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Write the clean table, as .csv or .parquet.")
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Show how data is read, or what a model holds."""
    from tsad.api.inspect import model_path
    from tsad.report.summary import summary_text

    if not as_json and (path := model_path(data, out)) is not None:
        print(tsad.load(path))
        return
    found = tsad.inspect(data, out=out, **reading)
    print(json.dumps(found, indent=2) if as_json else summary_text(found))
