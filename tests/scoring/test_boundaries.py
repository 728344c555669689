"""Stretches that are scored in one pass get the results that each gets alone."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.series import timed, waves
from tsad.io.chunk import Chunk, Reason
from tsad.kernels.engine import CPU
from tsad.model.fitted import FittedModel
from tsad.scoring.scorer import Scorer

FORMAT_1 = Path(__file__).parents[1] / "fixtures/format-1/rules"
MEMBERS = [
    {"kind": "stacked_lstm", "view": "past", "trailing": 16, "smooth": [1, 9]},
    {"kind": "stacked_lstm", "name": "plain", "window": 8, "hidden": 4, "horizon": 2},
    {"kind": "cred", "view": "inputs"},
    {"kind": "cred", "name": "steady", "view": "others", "despike": True, "trailing": 8},
    {"kind": "neighbours", "name": "despiked", "causal": True, "despike": True, "longest": 8, "bank": 64},
    {"kind": "encoder_decoder", "window": 12, "hidden": 4},
    {"kind": "encoder_decoder", "name": "coarse", "window": 24, "downsample": 2, "hidden": 4},
    {"kind": "neighbours", "sharp": 1.2, "longest": 64, "bank": 64},
    {"kind": "neighbours", "name": "causal", "causal": True, "view": "level", "longest": 16, "bank": 64},
    {"kind": "chart"},
]


def plant(rows, seed):
    row = np.arange(rows)
    frame = waves(rows, channels=4, seed=seed) * (1 + seed)
    return timed(frame.assign(count=row * 3.0 + row % 3, valve=row // 70 % 2, idle=0, level=2.0 + seed))


@pytest.fixture(scope="module")
def fleet():
    rows = pd.concat([plant(500, seed).assign(unit=f"unit {seed}") for seed in range(2)])
    data = {"counters": ["count"], "difference": ["b"], "context": ["valve", "idle"]}
    config = {"members": MEMBERS, "data": data, "trainer": {"epochs": 1, "batches": 2}}
    return tsad.train(rows, series="unit", inputs=["d"], config=config)._fitted


def stretches(frames, *, holes):
    """Of all lengths and phases, with stuck, stray and missing values up to their very ends."""
    random, chunks = np.random.default_rng(0), []
    for number, rows in enumerate([64, 1, 12, 13, 128, 40, 3, 33, 100, 16, 150, 31, 32, 20, 20]):
        series, table = list(frames.items())[number // 2 % len(frames)]
        start = 0 if number % 3 == 0 else int(random.integers(200))
        values = table[start : start + rows].copy()
        values[:20, 0] = values[-20:, 0] = 0.25
        values[-5:, -2] = values[:5, -2] = 1
        values[rows // 2, 2] += 5 * (number % 2)
        if holes:
            values[: number % 5, 1] = values[rows - number % 4 :, 1] = values[30:45, 2] = np.nan
        chunks.append(Chunk(values, np.arange(rows), start, series=series))
    return chunks


def assert_as_alone(fitted, chunks):
    scorer = Scorer(fitted, CPU)
    together = [each for chunk in chunks for each in (*scorer.push(chunk), *scorer.end_stretches())]
    assert not together, "short stretches wait for one pass"
    for ours, chunk in zip(scorer.finish(), chunks, strict=True):
        alone = fitted.score(chunk, CPU)
        np.testing.assert_allclose(ours.score, alone.score, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(ours.details, alone.details, rtol=1e-3, atol=1e-3)
        np.testing.assert_array_equal(ours.reason, alone.reason)


@pytest.mark.parametrize("holes", [False, True])
def test_the_series_of_a_fleet_share_a_pass(fleet, holes):
    tables = {f"unit {seed}": plant(400, seed)[list(fleet.channels)].to_numpy(float) for seed in range(2)}
    chunks = stretches(tables, holes=holes)
    assert Reason.STUCK not in fleet.score(chunks[-1], CPU).reason, "but two such stretches together are"
    assert_as_alone(fleet.with_details(), chunks)


@pytest.mark.parametrize("holes", [False, True])
def test_the_default_model(wave_model, holes):
    chunks = stretches({None: waves(400, seed=5).to_numpy()}, holes=holes)
    assert_as_alone(wave_model._fitted.with_details(), chunks)


def test_a_released_model_that_draws_lines_across_holes():
    fitted = tsad.load(FORMAT_1 / "default.tsad")._fitted.with_details()
    table = pd.read_csv(FORMAT_1 / "train.csv")[list(fitted.channels)].to_numpy(float)
    assert_as_alone(fitted, stretches({None: table}, holes=True))


def test_stopped_rows_keep_their_turn_and_memory_may_run_out(wave_model, monkeypatch):
    whole, sizes = Chunk(waves(1000).to_numpy(), np.arange(1000)), []
    chunks = [replace(whole[at : at + 100], offset=0, active=at % 300 > 0) for at in range(0, 1000, 100)]

    def score_together(model, spans, *others, original=FittedModel.score_together):
        if len(spans) > 3:
            raise MemoryError
        sizes.append(len(spans))
        return original(model, spans, *others)

    monkeypatch.setattr(FittedModel, "score_together", score_together)
    results = list(Scorer(wave_model._fitted, CPU).score(chunks))
    assert [each.chunk.rows[0] for each in results] == list(range(0, 1000, 100))
    assert [np.isnan(each.score).all() for each in results] == [not chunk.active for chunk in chunks]
    assert sizes == [3, 3]
