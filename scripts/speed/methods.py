"""Speed of HOT SAX, DASRS and a C-AMDATS pass, as ratios within one run."""

import math
import tracemalloc
from functools import partial

import numpy as np
import torch

import tsad
from public_data import DATA
from speed.timing import best_seconds
from tsad.kernels.engine import CPU
from tsad.members.level_clusters import one_pass

_POWER = DATA / "discords/power_data.txt"
_WINDOW = 750
_CLUSTER_ROWS = 24


def run() -> None:
    _hot_sax()
    _dasrs()
    _camdats()


def _hot_sax() -> None:
    print(f"HOT SAX against STUMPY's stump: the top three discords of {_WINDOW} rows, both warm")
    try:
        import stumpy
    except ImportError:
        print("  skipped: STUMPY is missing; install the extra `bench`")
        return
    noise = np.random.default_rng(0).normal(size=35_040)
    cases = {"power data": np.loadtxt(_POWER)} if _POWER.exists() else {}
    if not cases:
        print(f"  power data skipped: no file at {_POWER}; set TSAD_DATA")
    stumpy.stump(noise[:500], 20)
    tsad.detect(noise[:500], method="hotsax", window=20)
    for name, values in (cases | {"pure noise": noise}).items():
        (ours,) = best_seconds(
            partial(tsad.detect, values, method="hotsax", window=_WINDOW, top=3), repeats=3
        )
        (theirs,) = best_seconds(partial(stumpy.stump, values, _WINDOW), repeats=1)
        print(f"  {name}: {ours:.2f} s against {theirs:.2f} s, {theirs / ours:.1f} times as fast")


def _plain_dasrs(values: list[float], low: float, high: float, rest: int) -> list[float]:
    counts: dict[tuple[int, ...], int] = {}
    run: list[int] = []
    scores, resting = [], 0
    for value in values:
        run.append(math.floor(7 * (value - low) / (high - low)))
        if len(run) < 2:
            scores.append(0.0)
            continue
        key = tuple(run)
        run.pop(0)
        counts[key] = counts.get(key, 0) + 1
        score = 1 / counts[key]
        if resting > 0:
            score /= resting
            resting -= 1
        elif score >= 1:
            resting = rest
        scores.append(score)
    return scores


def _dasrs() -> None:
    values = tsad.generate(rows=1_000_000, channels=1).iloc[:, 1].to_numpy()
    low, high, listed = float(values.min()), float(values.max()), values.tolist()

    def batch() -> np.ndarray:
        return tsad.Dasrs(low=low, high=high).update_many(values).score

    plain = partial(_plain_dasrs, listed, low, high, rest=150)
    np.testing.assert_array_equal(batch(), plain())
    ours, theirs = best_seconds(batch, repeats=7) + best_seconds(plain, repeats=3)
    print(
        f"DASRS: {len(values) / ours / 1e6:.0f} million rows a second, {theirs / ours:.0f} times a plain loop"
    )

    # A walk with heavy tails keeps leaving the range of its probation.
    detector, random, level = tsad.Dasrs(channels=4), np.random.default_rng(0), np.zeros(4)
    tracemalloc.start()
    for step in range(1, 1001):
        rows = level + random.standard_cauchy((10_000, 4)).cumsum(axis=0)
        level = rows[-1].copy()
        detector.update_many(rows)
        if step in (100, 1000):
            peak = tracemalloc.get_traced_memory()[1]
            print(f"  peak memory after {step * len(rows):,} rows: {peak / 1e6:.2f} MB")
    tracemalloc.stop()


def _camdats() -> None:
    print("A C-AMDATS pass, the fourth, over one channel with a daily cycle")
    before = None
    for rows in (10_000, 100_000, 1_000_000):
        index = np.arange(rows)
        values = 1.4 * np.sin(2 * np.pi * index / _CLUSTER_ROWS) + np.random.default_rng(0).normal(
            0, 0.2, rows
        )
        points, labels = (
            torch.as_tensor(np.column_stack([index, values])),
            torch.as_tensor(index // _CLUSTER_ROWS),
        )
        for _ in range(3):
            labels = one_pass(points, labels, False, CPU)
        (seconds,) = best_seconds(partial(one_pass, points, labels, False, CPU), repeats=7)
        growth = f", {seconds / before:.1f} times as much" if before else ""
        print(f"  {rows:,} rows: {1e3 * seconds:.1f} ms{growth}")
        before = seconds
