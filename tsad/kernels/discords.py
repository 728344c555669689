"""HOT SAX's exact search for the windows farthest from their k-th nearest neighbour.

Every window carries an upper bound: its distance to the k-th nearest of the windows tried so far. The
window with the highest bound tries more, those of its own SAX word first, until another's is higher.
One that has tried them all and still leads is the discord. Whenever a pair proves close, the pairs just
before and after it are tried too, which settles most windows without any search of their own.

The search branches at every step, so it has no GPU form. The order of trials never changes the result.
"""

import heapq
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from tsad.kernels.threads import compiled, in_parallel

_MISSING = -1.0
_BREAKPOINTS = (-0.6745, 0.0, 0.6745)  # the quartiles of a normal distribution: an alphabet of four
_WORD_LETTERS = 6
_ABANDON_EVERY = 128
_SMALLEST_SHARE = 1_000


@dataclass(frozen=True)
class Discord:
    """A window, its k-th nearest neighbour, and the channel in which they differ most."""

    start: int
    distance: float
    neighbour: int
    channel: int


class _Windows(NamedTuple):
    series: np.ndarray  # (channels, rows)
    centre: np.ndarray  # (windows, channels)
    gain: np.ndarray  # (windows, channels): 0 where flat, and _MISSING where a value is
    length: int


class _Order(NamedTuple):
    shuffled: np.ndarray  # the usable windows
    by_word: np.ndarray  # the same, grouped by word
    word_start: np.ndarray  # for each window, where its word's group starts
    word_size: np.ndarray


class _Progress(NamedTuple):
    nearest: np.ndarray  # (windows, k) squared distances, ascending
    neighbours: np.ndarray  # (windows, k)
    tried: np.ndarray  # how far each window has come in its order of trials


def find_discords(
    values: np.ndarray, length: int, top: int, *, k: int = 1, normalize: bool = True
) -> list[Discord]:
    """The `top` discords of (rows, channels) values that do not overlap, best first, ties to the earliest.

    A window is scored on the channels in which it has no NaN, against the windows that have those too
    and do not overlap it. One with fewer than `k` such windows is no discord.
    """
    count = len(values) - length + 1
    if count <= length:
        return []
    present = ~np.isnan(values)
    # A power of two rescales exactly, and keeps squares from overflowing or vanishing.
    unit = 2.0 ** np.frexp(np.abs(values).max(axis=0 if normalize else None, where=present, initial=0))[1]
    series = np.ascontiguousarray((values / unit).T)
    centre, gain = _describe(series, length, normalize)
    windows = _Windows(series, centre, gain, length)
    open_to = (windows.gain != _MISSING).any(axis=1)
    order = _trial_order(windows, np.flatnonzero(open_to))
    progress = _Progress(np.full((count, k), np.inf), np.full((count, k), -1), np.zeros(count, np.int64))

    discords: list[Discord] = []
    while len(discords) < top and (start := _best(windows, order, progress, open_to)) is not None:
        _settle(windows, progress, start)
        neighbour = int(progress.neighbours[start, -1])
        parts = np.square(_shape(windows, start) - _shape(windows, neighbour)).sum(axis=1)
        parts[windows.gain[start] == _MISSING] = 0
        distance = (
            float(np.sqrt(parts.sum()) * (1 if normalize else unit)) if progress.nearest[start, -1] else 0
        )
        discords.append(Discord(start, distance, neighbour, int(parts.argmax())))
        open_to[max(start - length + 1, 0) : start + length] = False
    return discords


def _best(windows: _Windows, order: _Order, progress: _Progress, open_to: np.ndarray) -> int | None:
    """Threads own separate windows, and share only the best distance yet, of which any value will do."""
    best_yet = np.zeros(1)
    leaders = []
    # One share for each thread and no more, since every share is searched for a leader of its own.
    shares = max(1, min(torch.get_num_threads(), len(open_to) // _SMALLEST_SHARE))

    def search(first_share: int, stop_share: int) -> None:
        first, stop = (len(open_to) * share // shares for share in (first_share, stop_share))
        leaders.append(_search(windows, order, progress, open_to, best_yet, first, stop))

    in_parallel(search, shares)
    found = [leader for leader in leaders if leader >= 0]
    return min(found, key=lambda start: (-progress.nearest[start, -1], start), default=None)


def _shape(windows: _Windows, start: int) -> np.ndarray:
    part = windows.series[:, start : start + windows.length]
    return (part - windows.centre[start, :, None]) * windows.gain[start, :, None]


def _trial_order(windows: _Windows, usable: np.ndarray) -> _Order:
    """A word spells one channel in six letters, or the first two in three each."""
    shuffled = np.random.default_rng(0).permutation(usable)
    words = np.zeros(len(shuffled), np.int64)
    spelled = np.flatnonzero((windows.gain > 0).any(axis=0))[:2]
    for channel in spelled:
        edges = np.linspace(0, windows.length, min(_WORD_LETTERS // len(spelled), windows.length) + 1).astype(
            int
        )
        sums = np.append(0, np.nancumsum(windows.series[channel]))
        means = np.diff(sums[shuffled[:, None] + edges]) / np.diff(edges)
        means = (means - windows.centre[shuffled, channel, None]) * windows.gain[shuffled, channel, None]
        for letters in np.digitize((means - means.mean()) / (means.std() or 1), _BREAKPOINTS).T:
            words = 4 * words + letters
    sizes = np.bincount(words)
    word_start, word_size = np.zeros((2, len(windows.gain)), np.int64)
    word_start[shuffled], word_size[shuffled] = (np.cumsum(sizes) - sizes)[words], sizes[words]
    return _Order(shuffled, shuffled[np.argsort(words, kind="stable")], word_start, word_size)


@compiled(fastmath={"reassoc", "contract"})
def _describe(series: np.ndarray, length: int, normalize: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each window's centre and gain, from its own values: running sums would blur which ones are flat."""
    shape = (series.shape[1] - length + 1, len(series))
    centre, gain = np.empty(shape), np.empty(shape)
    for channel in range(shape[1]):
        for start in range(shape[0]):
            part = series[channel, start : start + length]
            origin, total, squares = part[0], 0.0, 0.0
            for row in range(length):
                offset = part[row] - origin
                total += offset
                squares += offset * offset
            mean = total / length
            variance = squares / length - mean * mean
            if np.isnan(total):
                centre[start, channel], gain[start, channel] = 0.0, _MISSING
            elif not normalize:
                centre[start, channel], gain[start, channel] = 0.0, 1.0
            else:
                centre[start, channel] = origin + mean
                is_flat = variance <= (1e-14 * origin) ** 2  # no more than rounding
                gain[start, channel] = 0.0 if is_flat else 1 / np.sqrt(variance)
    return centre, gain


@compiled()
def _search(
    windows: _Windows,
    order: _Order,
    progress: _Progress,
    open_to: np.ndarray,
    best_yet: np.ndarray,
    first: int,
    stop: int,
) -> int:
    """The best open window from `first` to `stop`, or -1 if none can reach `best_yet`."""
    bound = progress.nearest[:, -1]
    queue = [(-bound[start], start) for start in range(first, stop) if open_to[start]]
    heapq.heapify(queue)
    while queue and -queue[0][0] >= best_yet[0]:
        key, start = heapq.heappop(queue)
        own = order.word_size[start]
        trials = own + len(order.shuffled)
        if -key == bound[start] and (progress.tried[start] == trials or key == 0):
            if key == -np.inf:
                continue
            best_yet[0] = max(best_yet[0], -key)
            return start
        rival = -queue[0][0] if queue else 0.0
        while progress.tried[start] < trials and bound[start] > 0 and bound[start] >= max(rival, best_yet[0]):
            trial = progress.tried[start]
            progress.tried[start] += 1
            if trial < own:
                other = order.by_word[order.word_start[start] + (start + trial) % own]
            else:
                other = order.shuffled[(start + trial) % len(order.shuffled)]
                if order.word_start[other] == order.word_start[start]:
                    continue
            if _try_pair(windows, progress, start, other):
                for step in (1, -1):
                    near, far = start + step, other + step
                    while first <= near < stop and 0 <= far < len(bound) and open_to[near]:
                        if not _try_pair(windows, progress, near, far):
                            break
                        near, far = near + step, far + step
        heapq.heappush(queue, (-bound[start], start))
    return -1


@compiled()
def _settle(windows: _Windows, progress: _Progress, start: int) -> None:
    """Find a window's neighbours again in time order, so that among equals the earliest is named."""
    for rank in range(progress.nearest.shape[1]):
        progress.nearest[start, rank], progress.neighbours[start, rank] = np.inf, -1
    for other in range(len(progress.nearest)):
        _try_pair(windows, progress, start, other)


@compiled(fastmath={"reassoc", "contract"})
def _try_pair(windows: _Windows, progress: _Progress, start: int, other: int) -> bool:
    """Whether `other` became one of the k nearest neighbours of `start`."""
    series, centre, gain, length = windows
    nearest, neighbours, _ = progress
    if abs(start - other) < length:
        return False
    rank = nearest.shape[1] - 1
    total = 0.0
    for channel in range(len(series)):
        own_centre, own_gain = centre[start, channel], gain[start, channel]
        other_centre, other_gain = centre[other, channel], gain[other, channel]
        if own_gain == _MISSING:
            continue
        if other_gain == _MISSING:
            return False
        for begin in range(0, length, _ABANDON_EVERY):
            # Unsigned indices spare the check for negative ones, which would stop vectorisation.
            own_row, other_row = np.uint64(start + begin), np.uint64(other + begin)
            for row in range(np.uint64(min(_ABANDON_EVERY, length - begin))):
                difference = (series[channel, own_row + row] - own_centre) * own_gain - (
                    series[channel, other_row + row] - other_centre
                ) * other_gain
                total += difference * difference
            if total > 1.000001 * nearest[start, rank]:
                return False
    # Distances that differ by rounding alone must tie.
    total = 0.0 if total < 1e-26 * length else np.float64(np.float32(total))
    if total >= nearest[start, rank]:
        return False
    for known in range(rank):
        if neighbours[start, known] == other:
            return False
    while rank > 0 and nearest[start, rank - 1] > total:
        nearest[start, rank], neighbours[start, rank] = nearest[start, rank - 1], neighbours[start, rank - 1]
        rank -= 1
    nearest[start, rank], neighbours[start, rank] = total, other
    return True
