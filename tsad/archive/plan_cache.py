"""Reading a small Parquet file by the plan of the one before it, if it leaves nothing to work out.

Finding a file's layout, cadence and order takes twice as long as decoding a few thousand rows. A file that
is only the channels and evenly spaced timestamps needs none of that, and has nothing to be warned of.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.formats.columnar import small_table
from tsad.io.options import ReadOptions
from tsad.io.plan import ReadPlan
from tsad.io.rows import Rows
from tsad.io.source import is_numeric, simplified
from tsad.io.stages.units import UnitWatch
from tsad.io.tables.mixed_rows import check_turns
from tsad.io.tables.sentinels import may_hold_sentinels
from tsad.io.text.numbers import NumberStyle
from tsad.io.time.cadence import FEW_STEPS
from tsad.io.time.clock import Clock

_CLOCK, _STYLE, _FLOAT = Clock((0,), "dates"), NumberStyle(), pa.float64()


@dataclass(frozen=True)
class CachedPlan:
    """A file of that kind, which was read in the usual way as this one chunk."""

    plan: ReadPlan
    chunk: Chunk
    step: int
    watch: UnitWatch

    @classmethod
    def of(cls, plan: ReadPlan, chunk: Chunk, options: ReadOptions) -> Self | None:
        """None if the file is of another kind, or if the options ask for more than its columns."""
        is_plain = plan.dialect.get("format") == "Parquet" and plan.own_rows and not plan.left_out
        if not is_plain or plan.clock != "dates" or options != ReadOptions(inputs=options.inputs):
            return None
        if chunk.zone != plan.zone:  # seconds since 1970 are UTC, and timestamps without a zone are not
            return None
        step = _even_step(np.asarray(chunk.time).view(np.int64))
        return cls(plan, chunk, step, UnitWatch.of("", plan.channels, {}, options)) if step else None

    def read(self, path: Path) -> Chunk | None:
        """What the usual way would give; or None, if the file is not like the one before."""
        names, table = [str(self.plan.time_column), *self.plan.channels], small_table(path)
        if table is None or sorted(table.schema.names) != sorted(names):
            return None
        stamps, numbers = table[names[0]], table.select(names[1:])
        if not (pa.types.is_timestamp(stamps.type) and stamps.type.tz == self.plan.zone):
            return None
        if (columns := _columns(numbers)) is None:
            return None
        time = _CLOCK.read({0: simplified(stamps)})
        if _even_step(time) != self.step or may_hold_sentinels(columns):
            return None
        rows = np.arange(len(time))
        try:
            replace(self.watch, seen={}).see(columns.T)
            check_turns(Rows(columns.T, rows, time), path.name)
        except TsadError:
            return None
        return replace(self.chunk, values=columns.T.copy(), rows=rows, time=time.view("datetime64[ns]"))


def _even_step(time: np.ndarray) -> int | None:
    steps = time[1:] - time[:-1]
    return int(steps[0]) if len(steps) >= FEW_STEPS and steps[0] > 0 and (steps == steps[0]).all() else None


def _columns(table: pa.Table) -> np.ndarray | None:
    """(columns, rows), if all are numbers. Floats, the usual kind, are converted in one call."""
    if all(kind == _FLOAT for kind in table.schema.types) and len(batches := table.to_batches()) == 1:
        return batches[0].to_tensor(null_to_nan=True, row_major=False).to_numpy().T
    if not all(map(is_numeric, table.columns)):
        return None
    return np.array([_STYLE.read(simplified(cells))[0] for cells in table.columns])
