"""Which of the rows that an update is given it may learn as normal."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Self

import numpy as np
from scipy.ndimage import binary_closing, binary_dilation, binary_opening, uniform_filter1d

from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk
from tsad.io.notes import plural
from tsad.io.runs import true_runs
from tsad.model.fitted import FittedModel
from tsad.model.replay import Example, ReplayBuffer
from tsad.training.effects import Flags
from tsad.training.feedback import Marked
from tsad.training.replay import repeated_rows, runs_of

_LASTING = 512
"""A period marked normal is learnt if it has this many rows. A shorter one would only blunt the model."""
_NEW = 0.25
"""Where this share of the rows is flagged, they are all of a kind that is new to the model."""
_FRINGE = 16  # rows beside an event that it may have touched
_SHORTEST_REGIME = 64
_FIRM, _LONGEST_LULL = 4, 256  # rows
_BLAME_ROWS = 64  # over which the blame of single rows, which is partly chance, is averaged


@dataclass(frozen=True)
class Accepted:
    """The alarms that the user declares to be the new normal."""

    everything: bool = False
    channels: frozenset[tuple[str, int]] = frozenset()
    """Pairs of a series and a channel's number."""

    @classmethod
    def of(cls, accept: str | Sequence[str] | None, model: FittedModel) -> Self:
        """From "all", or from names such as "flow" and "north/flow"."""
        meanings: dict[str, set[tuple[str, int]]] = {}
        for series in model.thresholds:
            for number, channel in enumerate(model.channels):
                for name in (channel, f"{series}/{channel}"):
                    meanings.setdefault(name, set()).add((series, number))
        given = [accept] if isinstance(accept, str) else accept or ()
        names = [name.strip() for each in given for name in ([each] if each in meanings else each.split(","))]
        if "all" in names:
            return cls(everything=True)
        if unknown := [name for name in names if name not in meanings]:
            example = f"{next(iter(model.thresholds))}/" * model.fleet + model.channels[0]
            raise TsadError(
                f"the model has no channel {unknown[0]!r} to accept; name one like {example!r}, "
                "or give --accept all"
            )
        return cls(channels=frozenset(pair for name in names for pair in meanings[name]))

    def __bool__(self) -> bool:
        return self.everything or bool(self.channels)

    def unanswered(self, flags: Flags) -> np.ndarray:
        """The flagged rows, but for those among which an accepted channel is mostly to blame."""
        own = [number for series, number in self.channels if series == flags.series]
        votes = flags.anomaly * np.where(np.isin(flags.top_channel, own) | self.everything, -1.0, 1.0)
        return np.asarray(flags.anomaly & (uniform_filter1d(votes, _BLAME_ROWS) > 0))


def with_earlier_verdicts(stretches: Sequence[Marked], kept: Sequence[Example]) -> list[Marked]:
    """The stretches with earlier verdicts too, a fault's widened. The latest verdict on a row counts."""
    chunks = [each.chunk for each in stretches]
    earlier = [Marked.unmarked(chunk) for chunk in chunks]
    for verdict, examples in groupby(kept, lambda each: each.verdict):
        periods = [_with_fringe(each) if verdict == "fault" else each.period for each in examples]
        for (_, normal, fault), rows in zip(earlier, repeated_rows(chunks, periods), strict=True):
            normal[rows], fault[rows] = verdict == "normal", verdict == "fault"
    pairs = list(zip(stretches, earlier, strict=True))
    if count := sum(int((old.fault & ~new.normal & ~new.fault).sum()) for new, old in pairs):
        log.info(f"{count:,} rows in or beside a period that was marked fault earlier are not learnt")
    return [
        Marked(new.chunk, new.normal | (old.normal & ~new.fault), new.fault | (old.fault & ~new.normal))
        for new, old in pairs
    ]


def needs_retraining(model: FittedModel, stretches: Sequence[Marked], flags: Sequence[Flags]) -> bool:
    """Whether a lasting period that is marked normal alarms, or one that is marked fault was learnt."""
    pairs = zip(stretches, flags, strict=True)
    if any((_long_runs(each.normal) & own.anomaly).any() for each, own in pairs):
        return True
    faults = [part for each in stretches for part in runs_of(each.chunk, _widened(each.fault))]
    learnt = model.replay.stretches if isinstance(model.replay, ReplayBuffer) else []
    return any(rows.any() for rows in repeated_rows(learnt, faults))


def rows_to_learn(
    model: FittedModel,
    stretches: Sequence[Marked],
    flags: Sequence[Flags],
    shifted: Sequence[np.ndarray],
    accepted: Accepted,
) -> list[np.ndarray]:
    """All rows but faults, brief harmless events, and unanswered alarms and `shifted` rows."""
    lessons, left_out = [], []
    for stretch, own, is_shifted in zip(stretches, flags, shifted, strict=True):
        lasting = _long_runs(stretch.normal)
        free = ~_widened(stretch.fault | (stretch.normal & ~lasting))
        alarms = accepted.unanswered(own) & free & ~lasting
        episodes = _widened(alarms | _lulls(alarms) | novel_rows(alarms) | is_shifted) & free & ~lasting
        lessons.append(free & ~episodes)
        left_out.append(episodes)
    if count := sum(int(each.sum()) for each in left_out):
        what = _described(model, flags, left_out)
        has_verdicts = any(each.normal.any() for each in stretches)
        if count > sum(int(each.sum()) for each in lessons) and not has_verdicts:
            raise TsadError(
                f"the model flags most of these rows ({what}), and would go blind by learning a fault; "
                "if they are a new season or set-point, give --accept all"
            )
        log.warning(
            f"not learnt, since the model flags them: {what}; "
            "if they are normal, mark them so with --feedback, or give --accept all"
        )
    return lessons


def novel_rows(flags: np.ndarray) -> np.ndarray:
    """The long periods that are mostly alarms, to the row."""
    dense = uniform_filter1d(flags.astype(float), _LASTING) > _NEW
    for start, end in zip(*true_runs(dense), strict=True):
        if len(inside := start + np.flatnonzero(flags[start:end])):
            dense[start : inside[0]] &= inside[0] < _SHORTEST_REGIME
            dense[inside[-1] + 1 : end] &= len(flags) - inside[-1] < _SHORTEST_REGIME
    return dense


def _lulls(alarms: np.ndarray) -> np.ndarray:
    """The rows between firm alarms that follow closely. A fault may show only at some loads."""
    firm = binary_opening(alarms, np.ones(_FIRM, bool))
    closed = binary_closing(np.pad(firm, _LONGEST_LULL), np.ones(_LONGEST_LULL, bool))
    return np.asarray(closed[_LONGEST_LULL:-_LONGEST_LULL])


def _described(model: FittedModel, flags: Sequence[Flags], left_out: Sequence[np.ndarray]) -> str:
    """How many rows were left out, and where the longest episode is."""
    episodes = [
        (own, start, end)
        for own, rows in zip(flags, left_out, strict=True)
        for start, end in zip(*true_runs(rows), strict=True)
    ]
    own, start, end = max(episodes, key=lambda each: each[2] - each[1])
    blamed = Counter(own.top_channel[start:end][own.anomaly[start:end]].tolist()).most_common(1)
    where = f"{own.series}/" * bool(own.series) + model.channels[blamed[0][0]] if blamed else own.series
    rows, total = sum(end - start for _, start, end in episodes), sum(map(len, left_out))
    return (
        f"{rows:,} of {total:,} rows in {plural(len(episodes), 'episode')}, "
        f"the longest from {own.place(start)}" + f" in {where!r}" * bool(where)
    )


def _with_fringe(example: Example) -> Chunk:
    """Even at the edge of a file it has two fringes' rows, which are enough to know it again."""
    chunk, _, start, end = example
    return chunk[max(min(start - _FRINGE, len(chunk) - 2 * _FRINGE), 0) : max(end + _FRINGE, 2 * _FRINGE)]


def _long_runs(rows: np.ndarray) -> np.ndarray:
    long = np.zeros_like(rows)
    for start, end in zip(*true_runs(rows), strict=True):
        long[start:end] = end - start >= _LASTING
    return long


def _widened(rows: np.ndarray) -> np.ndarray:
    return np.asarray(binary_dilation(rows, iterations=_FRINGE))
