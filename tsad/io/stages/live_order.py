"""Putting a stream's rows in time order, with as little delay as will do."""

from dataclasses import dataclass, field
from heapq import heappop, heappush
from math import inf
from typing import Any

import numpy as np

from tsad.io.rows import Rows, joined
from tsad.io.stages.order import Ordering, Sorter

WAIT_ROWS = 10
"""By default, a stream waits for a missing row until more than this many later ones have come."""


@dataclass
class Patience:
    """What the sorters of one stream share."""

    step: float
    """A row that comes within this time of the last leaves no room for another, and need not wait."""
    rows: float
    """How many rows may wait for one that is missing before them."""
    too_late: list[Rows] = field(default_factory=list)
    """The rows that came after their turn, for the stream to take."""


class LiveSorter(Sorter):
    """Holds rows back only behind a hole in their times. How they are divided among pushes does not matter.

    A row that is earlier than one that has gone on is too late. But if more such rows come in a row than it
    would wait for, it is the clock that was set back.
    """

    def __init__(self, ordering: Ordering, patience: Patience) -> None:
        super().__init__(ordering)
        self._patience = patience

    def push(self, rows: Rows) -> list[Rows]:
        rows = self._ranked(rows)
        rows = joined([*self._held, rows])
        ranks, step = rows.ranks, self._patience.step
        if self._released is None:
            self._released = ranks[:WAIT_ROWS].min().item()
        if 0 <= ranks.item(0) - self._released <= step and (len(rows) == 1 or _is_in_step(ranks, step)):
            self._held.clear()
            self._released = ranks.item(-1)
            return [rows]
        return self._arranged(rows, ranks.tolist())

    def finish(self, until: float = inf) -> list[Rows]:
        """Give up waiting. Rows stamped later than `until` still wait for their time."""
        if not self._held:
            return []
        rows = self._held.pop()
        rows = rows[np.argsort(rows.ranks, kind="stable")]
        is_late, is_early = rows.ranks < self._released, rows.ranks > until
        self._set_aside(rows[is_late])
        self._held.extend(filter(len, [rows[is_early & ~is_late]]))
        due = rows[~is_late & ~is_early]
        self._released = due.ranks.item(-1) if len(due) else self._released
        return [due]

    def _arranged(self, rows: Rows, ranks: list[Any]) -> list[Rows]:
        most, step = self._patience.rows, self._patience.step
        runs: list[list[int]] = [[]]
        ahead: list[tuple[Any, int]] = []
        behind: list[int] = []
        late: list[int] = []
        for at, rank in enumerate(ranks):
            if rank >= self._released:
                heappush(ahead, (rank, at))
                late += behind
                behind = []
            elif len(behind) < most:
                behind.append(at)
            else:
                runs[-1] += [place for _, place in sorted(ahead)]
                runs.append([])
                ahead, behind = sorted((ranks[place], place) for place in (*behind, at)), []
                self._released = ahead[0][0]
                self._shared.tally.add("set_back", 1, self._shared.locate(rows.place[ahead[0][1]]))
            while ahead and (len(ahead) > most or ahead[0][0] - self._released <= step):
                self._released, place = heappop(ahead)
                runs[-1].append(place)
        self._set_aside(rows[np.array(late, int)])
        self._held.clear()
        if held := [place for _, place in sorted(ahead)] + behind:
            self._held.append(rows[np.array(held)])
        return [rows[np.array(run)].but(set_back=number > 0) for number, run in enumerate(runs) if run]

    def _set_aside(self, rows: Rows) -> None:
        if len(rows):
            self._shared.tally.add("too_late", len(rows), self._shared.locate(rows.place[0]))
            self._patience.too_late.append(rows)


def _is_in_step(ranks: np.ndarray, step: float) -> bool:
    pauses = np.diff(ranks)
    return bool(pauses.min() >= 0 and pauses.max() <= step)
