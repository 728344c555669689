"""Numbers that stand for no reading: those the user names, infinities, and those worth pointing out."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from tsad.io.notes import Tally
from tsad.io.text.numbers import NumberStyle

_USUAL = frozenset(
    rounded(value)
    for value in (
        *(-99, -99.9, -99.99, -200, -999, -999.25, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99),
        *(-32767, -32768, -99999, -999999, 32767, 65535),
        *(99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999),
    )
    for rounded in (float, lambda value: float(np.float32(value)))
)


class Sentinels:
    def __init__(self, missing: Sequence[str]) -> None:
        lists = [part for text in missing if "," in text for part in text.split(",") if part.startswith("-")]
        named = NumberStyle().read(pa.array([*missing, *lists], pa.string()))[0] if missing else np.empty(0)
        single = named[np.abs(named) < 3.4028235e38].astype(np.float32)  # in which -999.9 is another number
        self._named = np.concatenate([named, single])

    def removed(self, numbers: np.ndarray, tally: Tally) -> np.ndarray:
        """The numbers, with NaN for those that are no readings. Likely sentinels are only counted."""
        if len(self._named) and (named := np.isin(numbers, self._named)).any():
            numbers = np.where(named, np.nan, numbers)
        low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
        if low == -np.inf or high == np.inf:
            return self.removed(np.where(np.isinf(numbers), np.nan, numbers), tally)
        if low in _USUAL or high in _USUAL:
            for value, count in _likely_sentinels(numbers):
                tally.sentinels[float(f"{value:.7g}")] += count
        return numbers


def may_hold_sentinels(columns: np.ndarray) -> bool:
    """Whether `Sentinels` with none named could remove or count anything in (columns, rows)."""
    extremes = {*np.fmin.reduce(columns, 1).tolist(), *np.fmax.reduce(columns, 1).tolist()}
    return bool(extremes & _USUAL or extremes & {-np.inf, np.inf})


def _likely_sentinels(numbers: np.ndarray) -> Iterator[tuple[float, int]]:
    """Each of the usual sentinels that lies far beyond all other numbers, and how often it occurs."""
    is_usual = np.isin(numbers, list(_USUAL))
    others = numbers[~is_usual & ~np.isnan(numbers)]
    for value, count in zip(*np.unique(numbers[is_usual], return_counts=True), strict=True):
        if not len(others):
            is_far = not 0 < value < 100  # a level may well stay at 99
        else:
            is_far = max(value - others.max(), others.min() - value) > abs(value) / 2
        if is_far:
            yield value, int(count)
