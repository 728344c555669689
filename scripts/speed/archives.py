"""How `tsad score` scales with rows, files and workers, as ratios within one run.

Each job is the whole command in a process of its own. Its start-up is measured apart, on a tiny file, so
every ratio is given both with it and without.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow.parquet as pq

from speed.command import Cost, run_tsad

_TRAINING_ROWS = 50_000
_SMALL_FILE_ROWS = (2_000, 20_000)


class _Bench:
    def __init__(self, folder: Path) -> None:
        self.folder, self._model = folder, folder / "model.tsad"
        normal = folder / "normal.parquet"
        run_tsad("generate", "--out", normal, "--rows", _TRAINING_ROWS, "--no-faults")
        run_tsad("train", normal, "--preset", "fast", "--out", self._model)
        tiny = self.data(2000, ".parquet")
        self.start_up = min(self.score(tiny).seconds for _ in range(2))

    def data(self, rows: int, suffix: str) -> Path:
        path = self.folder / f"{rows}{suffix}"
        if not path.exists():
            run_tsad("generate", "--out", path, "--rows", rows, "--first-row", _TRAINING_ROWS)
        return path

    def cut(self, path: Path, rows: int) -> Path:
        """A folder of files with so many of a file's rows each."""
        folder = self.folder / f"{path.stem} in {rows}"
        folder.mkdir(exist_ok=True)
        for number, batch in enumerate(pq.ParquetFile(path).iter_batches(rows)):
            with pq.ParquetWriter(folder / f"{number}.parquet", batch.schema) as writer:
                writer.write_batch(batch)
        return folder

    def score(self, data: Path, *, workers: int | None = None, threads: int | None = None) -> Cost:
        out = self.folder / "scores"
        options = ("--workers", workers) if workers else ()
        cost = run_tsad("score", self._model, data, "--out", out, *options, threads=threads)
        shutil.rmtree(out)
        return cost

    def ratio(self, slower: Cost, faster: Cost) -> str:
        net = (slower.seconds - self.start_up) / max(faster.seconds - self.start_up, 1e-3)
        return (
            f"{slower.seconds:.1f} s against {faster.seconds:.1f} s, "
            f"{slower.seconds / faster.seconds:.2f} times ({net:.2f} without start-up)"
        )


def run(scale: float = 1.0) -> None:
    """`scale` multiplies the numbers of rows and files, for a quick try."""
    with tempfile.TemporaryDirectory() as folder:
        bench = _Bench(Path(folder))
        print(f"Archives: 8 channels, the fast preset, file to file; start-up takes {bench.start_up:.1f} s")
        few, many = round(2e6 * scale), round(20e6 * scale)
        _growth(bench, few, many)
        _small_files(bench, round(1000 * scale))
        _workers(bench, many)


def _growth(bench: _Bench, few: int, many: int) -> None:
    print(f"  {many:,} rows against {few:,} in one file")
    for suffix in (".parquet", ".csv"):
        small, large = (bench.score(bench.data(rows, suffix)) for rows in (few, many))
        print(
            f"    {suffix[1:]} time: {bench.ratio(large, small)}; {many / large.seconds:,.0f} rows a second"
        )
        growth = large.megabytes / small.megabytes - 1
        print(f"    {suffix[1:]} peak: {large.megabytes:.0f} MB against {small.megabytes:.0f}, {growth:+.0%}")
    bench.data(many, ".csv").unlink()


def _small_files(bench: _Bench, files: int) -> None:
    print(f"  {files:,} files against one with the same rows")
    for rows in _SMALL_FILE_ROWS:
        whole = bench.data(files * rows, ".parquet")
        folder, one_file = bench.cut(whole, rows), bench.score(whole)
        print(f"    {rows:,} rows each: {bench.ratio(bench.score(folder), one_file)}")
        if rows == min(_SMALL_FILE_ROWS):
            print(f"      with --workers 1: {bench.ratio(bench.score(folder, workers=1), one_file)}")


def _workers(bench: _Bench, rows: int) -> None:
    print(f"  One one-thread worker against two, with a core each, on {rows:,} rows")
    whole = bench.data(rows, ".parquet")
    for name, data in {"one file": whole, "40 files": bench.cut(whole, rows // 40)}.items():
        costs = []
        for workers in (1, 2):
            with _on_cores(workers):
                costs.append(bench.score(data, workers=workers, threads=1))
        print(f"    {name}: {bench.ratio(*costs)}")


@contextmanager
def _on_cores(count: int) -> Iterator[None]:
    """Or a lone worker would read and write on the second core, and not be a one-thread worker at all."""
    if sys.platform != "linux":
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
