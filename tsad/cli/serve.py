"""`tsad serve`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import tsad
from tsad.cli.options import Backend, Details, Device, Wait, Webhook
from tsad.cli.reading import reads


@reads(without=("label", "labels", "continuous", "tag", "sheet", "header"))
def serve(
    reading: dict[str, Any],
    model: Annotated[Path, typer.Argument(metavar="MODEL")],
    state: Annotated[
        Path, typer.Option(metavar="DIR", help="Keep the state here, and go on from it if it exists.")
    ],
    host: Annotated[
        str, typer.Option(metavar="H", help="The address to listen on. Any but loopback needs TSAD_TOKEN.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(metavar="N", help="The port to listen on.")] = 8000,
    webhook: Webhook = None,
    details: Details = False,
    wait: Wait = 10,
    device: Device = "auto",
    backend: Backend = "auto",
) -> None:
    """Score rows that are posted over HTTP, and show how each asset stands."""
    tsad.serve(
        model,
        state=state,
        host=host,
        port=port,
        webhook=webhook,
        details=details,
        wait=wait,
        device=device,
        backend=backend,
        **reading,
    )
