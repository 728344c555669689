"""A stream between two pipes: text in, and CSV results out."""

from typing import Any

import pandas as pd
import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.output import write_csv
from tsad.stream.live import LiveScoring
from tsad.stream.text import Pipe


def relay(live: LiveScoring, pipe: Pipe, out: Any, *, finish: bool) -> None:
    """Write CSV results to a binary file for all that the pipe brings, until it ends or is stopped.

    Results and events are written before the state is saved, so a crash in between loses none.
    """
    has_header = False

    def send(results: pd.DataFrame) -> None:
        nonlocal has_header
        if live.has_begun:
            write_csv(pa.Table.from_pandas(results, preserve_index=False), out, header=not has_header)
            out.flush()
            has_header = True
            live.save()

    with live.exclusive():
        try:
            for results in live.take_text(pipe):
                send(results)
        except TsadError:
            if not live.has_state:  # in which the held rows could wait for a feed that is mended
                send(live.finish())
            raise
        else:
            if finish:
                send(live.finish())
        finally:
            if live.outbox is not None:
                live.outbox.drain()
