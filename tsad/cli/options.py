"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Device = Annotated[str, typer.Option(metavar="auto|cpu|cuda[:N]", help="Where to compute.")]
Backend = Annotated[
    str, typer.Option(metavar="auto|torch", help="The fastest kernels, or plain torch as the reference.")
]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seed of every random choice.")]
Repairs = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A table of what was repaired, replaced or acknowledged.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
Details = Annotated[
    bool, typer.Option("--details", help="Add each member's score, and channels' shares and expected values.")
]
Wait = Annotated[
    int, typer.Option(metavar="N", help="How many rows wait for a late one that is missing before them.")
]
Webhook = Annotated[
    str | None,
    typer.Option(metavar="URL", envvar="TSAD_WEBHOOK", help="Post each change of an event here, as JSON."),
]
