"""HOT SAX's findings, each with the window that is most like it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from tsad.io.chunk import Chunk, places
from tsad.report.envelope import Envelope, Lines
from tsad.report.excerpts import ExcerptRequest

MOST_DISCORDS = 12
_POINTS = 2000


@dataclass
class DiscordPlot:
    finding: dict[str, Any]
    normalized: bool
    windows: dict[str, tuple[Any, Lines]] = field(default_factory=dict)
    """Under "start" the discord, and under "neighbour" the other: its first place, and its shape."""

    def requests(self, channels: Sequence[str]) -> list[ExcerptRequest]:
        if self.finding["channel"] not in channels:
            return []
        length, column = self.finding["end"] - self.finding["start"], channels.index(self.finding["channel"])
        # In a file with the newest row first, a window's first row is its last in time.
        return [
            ExcerptRequest(
                self.finding[key], length, length, partial(self._keep, key, length, column), by_row=True
            )
            for key in ("start", "neighbour")
        ]

    def _keep(self, key: str, length: int, column: int, chunk: Chunk, anchor: int) -> None:
        first = max(0, anchor - length + 1) if chunk.rows[0] > chunk.rows[-1] else anchor
        window = chunk[first : first + length]
        shape = window.values[:, [column]]
        if self.normalized and not np.isnan(shape).all():
            shape = (shape - np.nanmean(shape)) / (np.nanstd(shape) or 1)
        envelope = Envelope(_POINTS, 1)
        envelope.add(np.arange(len(shape)), shape)
        self.windows[key] = places(window)[0], envelope.lines()
