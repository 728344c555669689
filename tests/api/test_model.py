"""Scoring as users meet it: what it depends on, and what it makes of bad input."""

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.series import BRIEF, NO_NETWORKS, assert_agree, timed, waves


def troubled():
    frame = waves(5000, seed=1)
    frame.loc[700:740, "a"] += 3
    frame.loc[1500:1600, "b"] = np.nan
    frame.loc[2000:2030] = np.nan
    frame.loc[2500, "c"], frame.loc[3000, "a"] = np.inf, 1e29
    return frame


@pytest.mark.parametrize("options", [{"chunk_rows": 257}, {"chunk_rows": 100_000}, {"backend": "torch"}])
def test_scores_agree_however_they_are_computed(wave_model, options):
    ours, theirs = wave_model.score(troubled(), **options), wave_model.score(troubled(), chunk_rows=1000)
    assert_agree(ours["score"], theirs["score"], wave_model.threshold)
    pd.testing.assert_frame_equal(
        *(each.events.drop(columns="summary") for each in (ours, theirs)), rtol=1e-3
    )


@pytest.mark.gpu
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_card_trains_and_agrees_with_the_cpu(backend):
    model = tsad.train(waves(3000), config=BRIEF, device="cuda", backend=backend)
    on_card, on_cpu = (model.score(troubled(), device=each, backend=backend) for each in ("cuda", "cpu"))
    assert_agree(on_card["score"], on_cpu["score"], model.threshold)


def test_rows_appended_later_change_nothing(wave_model):
    settled = 2777 - wave_model.describe()["look_ahead"]
    short, long = (wave_model.score(frame)["score"][:settled] for frame in (troubled()[:2777], troubled()))
    assert_agree(short, long, wave_model.threshold)


def test_missing_and_huge_values_touch_only_the_rows_near_them(wave_model, monkeypatch):
    """But for the baseline, to which every row adds a little."""
    monkeypatch.setattr(wave_model._fitted.ensemble, "settling", None)
    clean, frame = wave_model.score(waves(5000, seed=1)), troubled()
    scores, facts = wave_model.score(frame), wave_model.describe()
    assert np.flatnonzero(scores["score"].isna()).tolist() == list(range(2000, 2031))
    assert scores["anomaly"][1200:2700].mean() < 0.003
    assert scores["anomaly"][3000] == 1
    far = slice(3001 + facts["look_back"], None)
    assert_agree(scores["score"][far], clean["score"][far], wave_model.threshold)


def test_an_event_says_when_and_where(wave_model):
    frame = timed(waves(2000, seed=1))
    frame.loc[700:740, "b"] += 3
    scores = wave_model.score(frame)
    assert list(scores) == ["time", "score", "anomaly", "top_channel", "reason"]
    worst = scores.events.iloc[0]
    assert frame["time"][680] < worst["start"] <= frame["time"][700] < frame["time"][740] <= worst["end"]
    assert worst["top_channel"] == "b"


def test_columns_are_matched_by_name_and_arrays_by_place(wave_model):
    frame = waves(600, seed=1)
    reference = wave_model.score(frame)["score"]
    assert wave_model.score(frame[["c", "a", "b"]].assign(other=2.5))["score"].equals(reference)
    assert wave_model.score(frame.to_numpy())["score"].equals(reference)
    with pytest.raises(tsad.TsadError, match="'b'"):
        wave_model.score(frame.drop(columns="b"))


@pytest.mark.parametrize("rows", [1, 3, 10, 30])
def test_a_short_series_gets_a_row_each_and_no_alarm(wave_model, rows, caplog):
    scores = wave_model.score(waves(rows, seed=1))
    assert len(scores) == rows
    assert not scores["anomaly"].any()
    assert scores["score"].notna().any() or "shorter than" in caplog.text


def test_a_dead_channel_raises_no_alarm_and_hides_no_fault(wave_model):
    frame = waves(3000, seed=1).assign(b=np.nan)
    frame.loc[2000:2040, "c"] += 3
    scores = wave_model.score(frame)
    assert scores["anomaly"][:1700].mean() < 0.01
    assert scores["anomaly"][2000:2041].all()


def test_no_window_spans_a_long_gap(wave_model):
    before, after = timed(waves(800, seed=1)), timed(waves(813, seed=2)[13:], start="2024-03-01")
    together = wave_model.score(pd.concat([before, after]))["score"]
    assert_agree(together[800:], wave_model.score(after)["score"], wave_model.threshold)


def test_the_meaning_of_a_sentinel_is_remembered():
    frame = waves(1500)
    frame.loc[::97, "a"] = -200
    model = tsad.train(frame, missing=-200, config=NO_NETWORKS)
    assert model.score(frame)["anomaly"].mean() < 0.01
    assert model.score(frame, missing="none")["anomaly"][::97].all()


def test_a_card_that_is_not_there_is_refused(wave_model):
    with pytest.raises(tsad.TsadError, match='device="cpu"'):
        wave_model.score(waves(100), device="cuda:99")
