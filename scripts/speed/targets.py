"""The speed targets. Whatever is compared takes turns, and its best time counts.

What a pass costs on a card, in copies and waits, is counted by tests/test_on_a_card.py.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

import tsad
from speed.command import run_tsad
from speed.lstm import against_onnx_runtime
from speed.peer import rates_beside_darts
from speed.products import against_matrix_products
from speed.timing import best_seconds
from speed.versions import ROOT, Version, unpacked_release

_TRAINING_ROWS = 12_000
_FILES, _FILE_ROWS = 1000, 2000
_SERIES = 1000
_WIDE, _WIDE_TRAINING_ROWS = 600, 2000
_BRIEFLY = {"trainer": {"epochs": 1, "batches": 8}}
_FEW_VALUES = 6_000_000  # which just fill the buffer that puts rows in order


class Bench:
    """The processes, data and models that sections share, each made when it is first needed."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack, self.folder = stack, Path(stack.enter_context(tempfile.TemporaryDirectory()))

    @cached_property
    def ours(self) -> Version:
        return self._started("checkout", ROOT)

    @cached_property
    def release(self) -> Version:
        return self._started("release", unpacked_release())

    def _started(self, name: str, folder: Path) -> Version:
        version = Version(name, folder)
        self._stack.callback(version.close)
        return version

    def data(self, rows: int, channels: int = 8, *, first: int = _TRAINING_ROWS) -> Path:
        path = self.folder / f"{rows} rows of {channels} from {first}.parquet"
        if not path.exists():
            plant = tsad.generate(rows=rows, channels=channels, faults=False, first_row=first)
            plant.drop(columns="label").to_parquet(path)
        return path

    def model(self, version: Version, channels: int = 8) -> Path:
        """The default. A wide one is trained briefly, which leaves its banks and Gaussians as large."""
        path = self.folder / f"{version.name} {channels}.tsad"
        rows, config = (_TRAINING_ROWS, []) if channels < _WIDE else (_WIDE_TRAINING_ROWS, [_BRIEFLY])
        if not path.exists():
            version("train", self.data(rows, channels, first=0), path, config)
        return path

    def rates(
        self, data: Path, rows: int, *, channels: int = 8, model: Path | None = None
    ) -> tuple[float, float]:
        """Our rows a second, and the release's. The first turn may compile.

        Each scores with the default model that it trained, unless one is given for both.
        """
        versions = self.ours, self.release
        turns = [
            [each("score", model or self.model(each, channels), data) for each in versions] for _ in range(4)
        ]
        ours, theirs = rows / np.min(turns, axis=0)
        return ours, theirs


@contextmanager
def bench() -> Iterator[Bench]:
    with ExitStack() as stack:
        yield Bench(stack)


def _at_least(target: float, measure: str, ours: float, theirs: float, whose: str = "the release's") -> None:
    print(f"{measure}: {ours:,.0f} rows a second against {whose} {theirs:,.0f}")
    outcome = "met" if ours >= target * theirs else "missed"
    print(f"  {ours / theirs:.2f} times; the target of at least {target:g} is {outcome}", flush=True)


def _at_most(target: float, measure: str, many: float, one: float) -> None:
    print(f"{measure}: {1e3 * many:,.1f} ms against {1e3 * one:,.1f}")
    outcome = "met" if many <= target * one else "missed"
    print(f"  {many / one:.2f} times as long; the target of at most {target:g} is {outcome}", flush=True)


def _default(bench: Bench) -> None:
    for channels, rows in (8, 600_000), (60, 100_000):
        rates = bench.rates(bench.data(rows, channels), rows, channels=channels)
        _at_least(1.3, f"The default model, file to file, {channels} channels", *rates)


def _stored(bench: Bench) -> None:
    rates = bench.rates(bench.data(600_000), 600_000, model=bench.model(bench.release))
    _at_least(1, "A model that the release trained, file to file, 8 channels", *rates)


def _stretches(bench: Bench) -> None:
    frame, path = pd.read_parquet(bench.data(20_000)), bench.folder / "stretches.parquet"
    frame["time"] += pd.to_timedelta(30 * (np.arange(len(frame)) // 100), "D")
    frame.to_parquet(path)
    _at_least(1, "Stretches of 100 rows", *bench.rates(path, len(frame)))


def _files(bench: Bench) -> None:
    whole, folder, model = bench.data(_FILES * _FILE_ROWS), bench.folder / "files", bench.model(bench.ours)
    folder.mkdir(exist_ok=True)
    frame = pd.read_parquet(whole)
    for start in range(0, len(frame), _FILE_ROWS):
        frame[start : start + _FILE_ROWS].to_parquet(folder / f"{start}.parquet", index=False)
    turns = [[bench.ours("score", model, data) for data in (folder, whole)] for _ in range(7)]
    many, one = np.min(turns, axis=0)
    _at_most(1.5, f"{_FILES:,} files of {_FILE_ROWS:,} rows against one file, with one worker", many, one)


def _live(bench: Bench) -> None:
    frame = pd.read_parquet(bench.data(_TRAINING_ROWS, first=0))
    model = tsad.train(frame, preset="live", device="cpu")
    past = model.describe()["look_back"]

    def next_row_of(series: int) -> Callable[[], object]:
        rows = frame.loc[np.arange(past + 10).repeat(series)].assign(
            unit=np.tile(np.arange(series), past + 10)
        )
        stream, starts = tsad.Stream(model, series="unit", device="cpu"), count(past * series, series)
        stream.push(rows[: past * series])
        return lambda: stream.push(rows[next(starts) :][:series])

    seconds = best_seconds(next_row_of(_SERIES), next_row_of(1), repeats=5)
    _at_most(20, f"One new row for each of {_SERIES:,} live series, against one for one", *seconds)


def _host(bench: Bench) -> None:
    data, model = bench.data(_FILES * _FILE_ROWS), bench.model(bench.ours)
    turns = [(bench.ours("score_on_host", model, data), bench.ours("read_and_write", data)) for _ in range(5)]
    _at_most(
        1.4, "The host's work with the device's stubbed out, against Arrow's alone", *np.min(turns, axis=0)
    )


def _wide(bench: Bench) -> None:
    jobs = [(bench.model(bench.ours, channels), bench.data(30_000, channels)) for channels in (_WIDE, 60)]
    turns = [[bench.ours("score", *job) for job in jobs] for _ in range(3)]
    _at_most(20, "600 channels against 60", *np.min(turns, axis=0))


def _memory(bench: Bench) -> None:
    """Of `tsad score`. By Arrow's default each column has a dictionary, which a reader must hold."""
    for channels in (8, 60, _WIDE):
        model = bench.model(bench.ours, channels)
        for rows in _FEW_VALUES // channels, 10 * _FEW_VALUES // channels:
            data, out = bench.data(rows, channels), bench.folder / f"scores of {rows}.parquet"
            cost = run_tsad("score", model, data, "--out", out, "--workers", 1, "--device", "cpu")
            print(f"{rows:,} rows of {channels}: {cost.megabytes:,.0f} MB at the peak", flush=True)
            data.unlink()
            out.unlink()


def _darts(bench: Bench) -> None:
    normal, rows = pd.read_parquet(bench.data(_TRAINING_ROWS, first=0)), pd.read_parquet(bench.data(600_000))
    if rates := rates_beside_darts(tsad.load(bench.model(bench.ours)), normal, rows):
        _at_least(35, "One thread, for a second of the CPU", *rates, "Darts'")
    else:
        print("skipped: it needs the package darts")


TARGETS: dict[str, Callable[[Bench], None]] = {
    "default": _default,
    "stored": _stored,
    "stretches": _stretches,
    "files": _files,
    "live": _live,
    "host": _host,
    "wide": _wide,
    "memory": _memory,
    "darts": _darts,
    "lstm": lambda _: against_onnx_runtime(),
    "products": lambda _: against_matrix_products(),
}
