"""The baseline follows what lasts and nothing else, however the rows reach it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import tsad
from tests.series import assert_agree, timed
from tsad import tuned
from tsad.alarms.decider import Decider
from tsad.io.chunk import Chunk
from tsad.io.repairs import Repairs
from tsad.kernels.engine import CPU
from tsad.members.conditional.errors import Errors
from tsad.scoring.baseline import Baselines, History, Part, Settling
from tsad.scoring.scorer import Scorer

DAY = 24
LINES = {
    "members": [
        {"kind": "stacked_lstm", "view": "past", "width": 0, "hidden": 0},
        {"kind": "cred", "view": "inputs", "width": 0, "hidden": 0},
    ]
}


def baselines(errors, cuts, spread=1.0, present=None, part_of="level"):
    """Of one channel in blocks of two rows, in a pass for each part between the cuts."""
    history, found = History(), []
    whole = Chunk(
        np.zeros((len(errors), 1)), np.arange(len(errors)), time=np.arange(len(errors), dtype=float)
    )
    whole = whole if present is None else Chunk(whole.values, whole.rows, time=present)
    for start, stop in zip([0, *cuts], [*cuts, len(errors)], strict=True):
        error = torch.tensor(errors[start:stop], dtype=torch.float32)[:, None]
        part = Part(whole[start:stop], history, 0, stop - start)
        of_pass = Baselines(Settling(clock="numbers", step=1, block=2), [part], 0, tuple, Repairs())
        (usual,) = of_pass([Errors(error, torch.full_like(error, spread), None)], ["a"], [False], CPU)
        of_pass.keep()
        found += [0.0] * len(error) if usual is None else getattr(usual, part_of)[:, 0].tolist()
    assert len(history.blocks) <= 30
    return np.array(found)


@pytest.mark.parametrize("cuts", [[], [1, 30, 31, 77], list(range(1, 120))], ids=["one", "some", "all"])
def test_the_baseline_is_the_median_of_the_29_blocks_before(cuts):
    """Block b has an error of b + 1, and those before the first count as 0."""
    found = baselines(np.arange(120) // 2 + 1, cuts, spread=3)
    np.testing.assert_allclose(found, np.maximum(np.arange(120) // 2 - 14, 0), rtol=1e-4)


def test_14_blocks_of_a_fault_do_not_move_it_and_15_do():
    assert not baselines(np.r_[np.zeros(10), np.full(28, 50), np.zeros(60)], []).any()
    moved = baselines(np.r_[np.zeros(10), np.full(30, 50), np.zeros(60)], [])
    np.testing.assert_allclose(moved, 50 * np.isin(np.arange(100), range(40, 70)), rtol=1e-4)


def test_the_scatter_is_of_the_15_blocks_that_lie_closest_together():
    """14 blocks of a fault are left out, and the others span 0 to 4."""
    days = np.r_[np.arange(15) % 5, np.full(14, 50), 0]
    assert baselines(days.repeat(2), [9], part_of="scatter")[-1] == pytest.approx(0.75 * 4, rel=1e-4)
    assert baselines(np.full(60, 7), [9], part_of="scatter")[-1] == pytest.approx(0, abs=1e-4)


def test_it_is_forgotten_over_a_long_pause():
    found = baselines(np.ones(80), [50], present=np.r_[np.arange(60.0), 500 + np.arange(20.0)])
    np.testing.assert_allclose(found[[59, 60, 79]], [1, 0, 0], atol=1e-5)


def bearing(days, seed):
    random = np.random.default_rng(seed)
    load = random.uniform(0, 10, days * DAY)
    return timed(pd.DataFrame({"load": load, "temp": 40 + 2 * load + random.normal(0, 0.5, len(load))}), "1h")


@pytest.fixture(scope="module")
def model():
    return tsad.train(bearing(90, 0), inputs=["load"], config=LINES)


@pytest.fixture(scope="module")
def shifted():
    """Ten deviations too hot from day 10 to day 60, with a further fault on day 40."""
    frame = bearing(90, 1)
    frame.loc[10 * DAY : 60 * DAY - 1, "temp"] += 5
    frame.loc[40 * DAY : 41 * DAY - 1, "temp"] += 5
    return frame


def test_a_step_alarms_then_settles_and_hides_no_later_fault(model, shifted):
    flagged = model.score(shifted)["anomaly"].groupby(shifted.index // DAY).mean()
    assert flagged[[*range(10, 24), 40]].min() > 0.9
    assert flagged.drop([*range(10, 25), 40]).mean() < 0.01


def test_days_that_scatter_alarm_less_and_hide_no_fault(model, monkeypatch):
    frame = bearing(90, 3)
    frame["temp"] += np.random.default_rng(0).normal(0, 1.5, 90).repeat(DAY)
    frame.loc[80 * DAY : 81 * DAY - 1, "temp"] += 10
    widened = model.score(frame)
    monkeypatch.setattr(tuned, "SCATTER", 0)
    plain, sound = model.score(frame), slice(30 * DAY, 80 * DAY)
    assert widened["anomaly"][80 * DAY : 81 * DAY].all()
    assert widened["anomaly"][sound].mean() < 0.75 * plain["anomaly"][sound].mean()


@pytest.mark.parametrize(("rows", "wanted"), [(500, 500), (5000, 2000), (30_000, 3000)])
def test_without_dates_it_settles_after_a_tenth_of_training(rows, wanted):
    model = tsad.train(np.random.default_rng(0).normal(size=(rows, 1)), config=LINES)
    assert 14 * model._fitted.settling.block == pytest.approx(wanted)


def test_with_never_it_does_not_settle(shifted):
    model = tsad.train(
        bearing(90, 0), inputs=["load"], config=LINES | {"ensemble": {"settle_after": "never"}}
    )
    assert model.score(shifted)["anomaly"][10 * DAY : 60 * DAY].mean() > 0.99


def test_chunks_gaps_and_a_restarted_stream_change_no_score(model, shifted, tmp_path):
    frame = shifted.drop(range(30 * DAY, 32 * DAY)).reset_index(drop=True)
    wanted = model.score(frame)["score"]
    assert_agree(model.score(frame, chunk_rows=70)["score"], wanted, model.threshold)
    parts = []
    for start in range(0, len(frame), 333):
        stream = tsad.Stream(model, state=tmp_path / "state")
        parts.append(stream.push(frame[start : start + 333]))
    assert_agree(pd.concat([*parts, stream.finish()])["score"], wanted, model.threshold)


def test_two_threads_and_a_pass_that_runs_out_of_memory_change_no_score(model, shifted, monkeypatch):
    chunk = Chunk(
        shifted[["load", "temp"]].to_numpy(),
        shifted.index.to_numpy(),
        time=shifted["time"].to_numpy("M8[ns]"),
    )
    wanted, alarms = model.score(shifted)["score"], Decider.__call__

    def short_of_memory(self, seen):
        if len(seen.output.score) > 250:
            raise MemoryError
        return alarms(self, seen)

    monkeypatch.setattr(Decider, "__call__", short_of_memory)
    with ThreadPoolExecutor(2) as pair:
        found = np.concatenate([each.score for each in Scorer(model._fitted, CPU, 1200, pair).score([chunk])])
    assert_agree(found, wanted, model.threshold)


def test_each_series_of_a_fleet_has_its_own(shifted):
    normal = pd.concat([bearing(60, seed).assign(unit=unit) for seed, unit in enumerate("ab")])
    fleet = tsad.train(normal, inputs=["load"], series="unit", config=LINES)
    both = pd.concat([shifted.assign(unit="a"), bearing(90, 2).assign(unit="b")]).sort_values(
        "time", kind="stable"
    )
    together = fleet.score(both, chunk_rows=500)
    for unit in "ab":
        alone = fleet.score(both[both["unit"] == unit])["score"]
        assert_agree(together["score"][together["series"] == unit], alone, fleet.threshold[unit])
