"""Numbers that stand for no reading: those that are named, overloads, and those worth pointing out."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from tsad.io.notes import Tally
from tsad.io.text.numbers import NumberStyle, is_number
from tsad.io.text.words import plain

OVERLOAD = 1e30
"""Instruments write 9.9e37 for an open or overloaded input, and files fill gaps with 1e30 and more."""
USUAL_SENTINELS = frozenset(
    rounded(value)
    for value in (
        *(-99, -99.9, -99.99, -200, -999, -999.25, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99),
        *(-32767, -32768, -99999, -999999, 32767, 65535, -3276.8, 3276.7, 6553.5, -127, -273.15, -888, -8888),
        *(99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999),
    )
    for rounded in (float, lambda value: float(np.float32(value)))
)


def channel_of(missing: str) -> str | None:
    """The one channel that a value of --missing is about, as in `pressure=-200`."""
    channel, _, value = missing.rpartition("=")
    return channel if channel and is_number(value) else None


class Sentinels:
    """The values of --missing."""

    def __init__(self, missing: Sequence[str]) -> None:
        texts: dict[str, list[str]] = {}
        for text in missing:
            channel = channel_of(text) or ""
            value = text.rpartition("=")[2]
            negatives = [part for part in value.split(",") if part.startswith("-")]  # of a list: -99,-999
            texts.setdefault(plain(channel), []).extend([value, *negatives])
        self._named = {channel: _numbers(each) for channel, each in texts.items()}

    def of(self, channel: str) -> list[float]:
        """All numbers that are missing in a channel."""
        return sorted({each for key in ("", plain(channel)) for each in self._named.get(key, ())})

    def without_named(self, numbers: np.ndarray, channel: str = "") -> np.ndarray:
        """The numbers, with NaN for those that are named for this channel; or with none, for all."""
        named = self._named.get(plain(channel))
        return numbers if named is None else np.where(np.isin(numbers, named), np.nan, numbers)

    def removed(self, numbers: np.ndarray, channel: str, tally: Tally) -> np.ndarray:
        """The numbers, with NaN for those that are no readings. Likely sentinels are only counted."""
        numbers = self.without_named(self.without_named(numbers), channel)
        low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
        if max(-low, high) >= OVERLOAD:
            beyond = np.abs(numbers) >= OVERLOAD
            tally.add("overloads", beyond.sum(), f"{numbers[beyond.argmax()]:.3g}")
            return self.removed(np.where(beyond, np.nan, numbers), channel, tally)
        if low in USUAL_SENTINELS or high in USUAL_SENTINELS:
            for value, count in _likely_sentinels(numbers):
                tally.sentinels[float(f"{value:.7g}")] += count
        return numbers


def may_hold_sentinels(columns: np.ndarray) -> bool:
    """Whether `Sentinels` with none named could remove or count anything in (columns, rows)."""
    extremes = {*np.fmin.reduce(columns, 1).tolist(), *np.fmax.reduce(columns, 1).tolist()}
    return any(each in USUAL_SENTINELS or abs(each) >= OVERLOAD for each in extremes)


def _numbers(texts: list[str]) -> np.ndarray:
    numbers = NumberStyle().read(pa.array(texts, pa.string()))[0]
    single = numbers[np.abs(numbers) < OVERLOAD].astype(np.float32)  # in which -999.9 is another number
    return np.concatenate([numbers, single])


def _likely_sentinels(numbers: np.ndarray) -> Iterator[tuple[float, int]]:
    """Each of the usual sentinels that lies far beyond all other numbers, and how often it occurs."""
    is_usual = np.isin(numbers, list(USUAL_SENTINELS))
    others = numbers[~is_usual & ~np.isnan(numbers)]
    for value, count in zip(*np.unique(numbers[is_usual], return_counts=True), strict=True):
        if not len(others):
            is_far = not 0 < value < 100  # a level may well stay at 99
        else:
            is_far = max(value - others.max(), others.min() - value) > abs(value) / 2
        if is_far:
            yield value, int(count)
