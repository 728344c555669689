"""Synthetic recordings, for trying things out."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import pandas as pd
import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.output import PathLike, atomic, table_format, write_tables
from tsad.methods.generator import BLOCK_ROWS, Plant, SensorSet

_SIZES = {"plant": (20_000, 8), "paper": (240, 40)}
_MOST_CHANNELS = 2_000
_MOST_ROWS = 7 * 10**9  # at one a second, the last date that a nanosecond clock can hold
_CHUNK_VALUES = 4_000_000


def generate(
    *,
    rows: int | None = None,
    channels: int | None = None,
    seed: int = 0,
    faults: bool = True,
    first_row: int = 0,
    kind: str = "plant",
) -> pd.DataFrame:
    """Make a seeded recording with one row a second.

    Args:
        rows, channels: The size: 20,000 by 8 for the plant, and 240 by 40 for the paper's set.
        seed: Which plant or set. The same seed always gives the same rows.
        faults: Whether the plant has faults: three in every 5,000 rows, marked in the column `label`.
        first_row: Where to start in the plant's endless recording. Later rows are fresh data of the same
            plant, to score with a model trained on earlier ones.
        kind: "plant" has cyclic, correlated channels. "paper" is SyTSBox's set of independent sensors
            with trends, peaks and shifts of level (Rodrigues and Zárate 2020), and has no labels.

    Returns:
        A DataFrame with `time`, the channels and, for the plant, `label`.

    Example:
        >>> normal = tsad.generate(rows=5000, faults=False)
        >>> later = tsad.generate(rows=5000, first_row=5000)
        >>> int(normal["label"].sum()), bool(later["label"].any())
        (0, True)
    """
    make, wanted, _ = _source(kind, seed, faults, first_row, rows, channels)
    return make(wanted.start, wanted.stop)


def generate_file(out: PathLike, **settings: Any) -> tuple[int, int]:
    """Write what `generate` returns, in bounded memory. Returns the numbers of rows and channels."""
    make, wanted, channels = _source(**settings)
    file_format = table_format(out)
    step = BLOCK_ROWS * max(1, _CHUNK_VALUES // (BLOCK_ROWS * (channels + 2)))
    frames = (make(start, min(start + step, wanted.stop)) for start in wanted[::step])
    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    with atomic(out) as temporary:
        first = next(tables)
        write_tables(chain([first], tables), first.schema, temporary, file_format)
    return len(wanted), channels


def _source(
    kind: str, seed: int, faults: bool, first_row: int, rows: int | None = None, channels: int | None = None
) -> tuple[Callable[[int, int], pd.DataFrame], range, int]:
    if kind not in _SIZES:
        raise TsadError(f"unknown kind {kind!r}; use plant or paper")
    rows = _SIZES[kind][0] if rows is None else rows
    channels = _SIZES[kind][1] if channels is None else channels
    for flag, value, least, most in (
        ("--rows", rows, 1, _MOST_ROWS),
        ("--channels", channels, 1, _MOST_CHANNELS),
        ("--first-row", first_row, 0, _MOST_ROWS - rows),
        ("--seed", seed, 0, 2**32 - 1),
    ):
        if not least <= value <= most or value != int(value):
            raise TsadError(f"{flag} must be a whole number from {least} to {most:,}, not {value}")
    wanted, channels, seed = range(int(first_row), int(first_row + rows)), int(channels), int(seed)
    if kind == "plant":
        return partial(Plant(channels, seed).rows, faults=faults), wanted, channels
    if first_row or not faults:
        raise TsadError("--first-row and --no-faults apply to the plant only; drop them, or --kind paper")
    return SensorSet(channels, len(wanted), seed).rows, wanted, channels
