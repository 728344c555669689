"""A stream as a service."""

from contextlib import closing
from pathlib import Path
from typing import Unpack

from tsad.api.model import Model, fitted_of
from tsad.errors import TsadError
from tsad.io.options import ReadArguments
from tsad.io.output import PathLike
from tsad.io.stages.live_order import WAIT_ROWS
from tsad.kernels.engine import select_engine
from tsad.persistence.reading import options_for


def serve(
    model: Model | PathLike,
    *,
    state: PathLike,
    host: str = "127.0.0.1",
    port: int = 8000,
    webhook: str | None = None,
    details: bool = False,
    wait: int = WAIT_ROWS,
    device: str = "auto",
    backend: str = "auto",
    **reading: Unpack[ReadArguments],
) -> None:
    """Score the rows that are posted over HTTP, until Ctrl-C or SIGTERM. It needs the extra `serve`.

    Args:
        model: A model, or the path of its file.
        state: The folder in which the service keeps all that it knows. It goes on from what is there.
        host: The address to listen on. Any but loopback needs a secret in the variable `TSAD_TOKEN`.
        port: The port to listen on, or 0 for any that is free.
        webhook: An address to which each change of an event is posted, with a `text` for Slack or Mattermost.
        details: Add `member.NAME`, `share.CHANNEL` and `expected.CHANNEL` to the results.
        wait: When a row is missing from the times, how many later rows wait for it.
        device: Where to compute: "auto", "cpu", "cuda" or "cuda:N".
        backend: "auto" for the fastest kernels, or "torch" for the plain ones.
        **reading: How to read the rows, such as `time="Date"`. `tsad.inspect` lists the keywords.

    Example:
        >>> tsad.serve("model.tsad", state="live")  # doctest: +SKIP
    """
    try:
        from tsad.service.server import Server
        from tsad.service.service import Service
    except ModuleNotFoundError as error:
        raise TsadError(f"the service needs {error.name}; run pip install 'tspme-ad[serve]'") from None

    fitted, engine = fitted_of(model).with_details(details), select_engine(device, backend)
    options, folder = options_for(fitted, reading), Path(state).expanduser()
    with (
        closing(Server(host, port)) as server,
        closing(Service(fitted, engine, options, folder, wait=wait, webhook=webhook)) as service,
    ):
        server.run(service)
