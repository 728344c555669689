"""The commands that show and make data: `inspect` and `generate`."""

import json
from pathlib import Path
from typing import Any

import tsad
from tsad.cli.flags import JSON, SEED, reading
from tsad.cli.parameters import REQUIRED, argument, option, takes
from tsad.errors import log


@takes(
    argument("data", "DATA|MODEL", "Files, folders or patterns; or a model.", list[str]),
    JSON,
    option("--out TABLE", "Write the clean table, as .csv or .parquet.", Path),
    *reading(),
)
def inspect(data: list[str], as_json: bool, **given: Any) -> None:
    """Show how data is read, or what a model holds."""
    from tsad.api.inspect import model_path
    from tsad.report.summary import summary_text

    if as_json:
        print(json.dumps(tsad.inspect(data, **given), indent=2))
    elif path := model_path(data, given.get("out")):
        print(tsad.load(path))
    else:
        print(summary_text(tsad.inspect(data, **given)))


@takes(
    option("--out FILE", "A .csv or .parquet file to write.", Path, REQUIRED),
    option("--rows N", "20,000, or 240 for the paper's set.", int),
    option("--channels N", "8, or 40 for the paper's set.", int),
    SEED,
    option("--faults/--no-faults", "Plant faults, and mark them in the column 'label'.", bool, True),
    option("--first-row N", "Start later, for fresh rows of the same plant.", int, 0),
    option(
        "--kind plant|paper",
        "Cyclic, correlated channels, or SyTSBox's sensors with trends, peaks and shifts.",
        default="plant",
    ),
)
def generate(out: Path, **given: Any) -> None:
    """Write a seeded synthetic recording of any length."""
    from tsad.api.generate import generate_file

    rows, channels = generate_file(out, **given)
    log.info(f"Wrote {rows:,} rows of {channels:,} channels to {out}")
