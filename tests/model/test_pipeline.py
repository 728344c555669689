"""A frame, a job and a stream of the same rows agree, and so do the events of their saved results."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.archive.conftest import fleet_model, model, small_parts
from tests.archive.recordings import assert_same_events, assert_same_scores, faulty, write
from tests.archive.test_cards import ThreadWorker
from tests.series import timed, waves
from tsad.archive import workers

__all__ = ["fleet_model", "model", "small_parts"]

ROWS, HARMLESS = 2600, slice(400, 430)


def asset(name, seed):
    frame = timed(waves(ROWS, seed=seed)).assign(unit=name, on=1.0)
    frame.loc[HARMLESS, "c"] += 2
    return frame


@pytest.fixture(scope="module")
def taught(fleet_model):
    frame = asset("p", 9)[:1000].drop(columns="on")
    start, end = frame["time"][[HARMLESS.start, HARMLESS.stop]]
    verdict = pd.DataFrame([{"series": "p", "start": start, "end": end, "verdict": "normal"}])
    return tsad.update(fleet_model, frame, feedback=verdict)


def eventful(seed):
    """Two assets with faults, short and long stops, blanks, gaps and late rows. One falls silent."""
    chance, assets = np.random.default_rng(seed), []
    for name in "pq":
        frame = asset(name, int(chance.integers(100)))
        fault, other, stop, blank, gap = chance.permutation(5) * 350 + 600 + chance.integers(100)
        frame.loc[fault : fault + 60, ["a", "b", "c"]] += [2, 2.5, -2]
        frame.loc[fault + 30 : fault + 33, "on"] = 0
        frame.loc[other : other + chance.integers(1, 40), "b"] -= 3
        frame.loc[stop : stop + 90, "on"] = 0
        frame.loc[blank : blank + 70, "a"] = np.nan
        assets.append(frame.drop(range(gap, gap + chance.choice([3, 45, 200]))))
    assets[1] = assets[1][: -chance.integers(50, 150)]
    frame = pd.concat(assets).sort_values("time", kind="stable", ignore_index=True)
    delay = np.where(chance.random(len(frame)) < 0.01, chance.integers(1, 10, len(frame)), 0)
    return frame.iloc[np.argsort(frame.index + delay * (frame.index > 20) + 0.5 * (delay > 0))]


def in_order(table, time="time"):
    return table.sort_values(["series", time, *{"reason"} & {*table}], ignore_index=True)


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize("seed", range(3))
def test_all_routes_agree(taught, tmp_path, monkeypatch, seed):
    frame, reading = eventful(seed), {"running": "on"} | ({"max_gap": "1h"} if seed % 2 else {})
    expected = taught.score(frame, **reading)
    assert {"silent", "missing"} < set(expected.events["reason"])
    assert expected.events["channels"].str.contains(",").any()
    assert ((expected["score"] > expected["series"].map(taught.threshold)) & (expected["anomaly"] == 0)).any()

    monkeypatch.setattr(workers, "Worker", ThreadWorker)
    data, result = write(frame, tmp_path / "rows.parquet"), tmp_path / "scores.parquet"
    job = tsad.score(taught, data, out=result, workers=2, chunk_rows=700, **reading)
    assert_same_scores(pd.read_parquet(result), expected)
    for events in (job.events, tsad.events(result), tsad.events(expected)):
        assert_same_events(events, expected.events)

    def restored():
        return tsad.Stream(taught, state=tmp_path / "state", events=tmp_path / "events.jsonl", **reading)

    cuts = [0, *np.sort(np.random.default_rng(seed).choice(len(frame), 14, replace=False)), len(frame)]
    parts = [restored().push(frame[start:end]) for start, end in pairwise(cuts)]
    assert_same_scores(in_order(pd.concat([*parts, restored().finish()])), in_order(expected))
    lines = pd.DataFrame(map(json.loads, (tmp_path / "events.jsonl").read_text().splitlines()))
    cleared, events = in_order(lines[lines["event"] == "clear"], "start"), in_order(expected.events, "start")
    assert (lines["event"] != "escalate").sum() == 2 * len(events)
    assert cleared["incident"].tolist() == events["incident"].tolist()
    for name in ("health", "assets"):
        for route in (job, restored()):
            pd.testing.assert_frame_equal(getattr(route, name), getattr(expected, name), rtol=1e-3, atol=1e-4)
    for name in ("start", "end", "peak"):
        assert pd.to_datetime(cleared[name]).tolist() == events[name].tolist()
    assert cleared[["rows", "reason"]].to_numpy().tolist() == events[["rows", "reason"]].to_numpy().tolist()
    shares = [", ".join(f"{name} {part:.0%}" for name, part in each.items()) for each in cleared["channels"]]
    assert shares == events["channels"].tolist()


def test_a_csv_result_keeps_what_feedback_withdrew_and_asks_for_the_look_ahead(taught, tmp_path):
    frame, result = asset("p", 3)[:900], tmp_path / "scores.csv"
    tsad.score(taught, write(frame, tmp_path / "rows.csv"), out=result)
    scores, threshold = pd.read_csv(result), taught.threshold["p"]
    assert scores["score"][HARMLESS].max() > 2 * threshold
    assert not scores["anomaly"][HARMLESS].any()
    assert tsad.events(result, threshold=2 * threshold).empty
    with pytest.raises(tsad.TsadError, match="look_ahead"):
        tsad.evaluate(result, failures=[frame["time"][800]], horizon="1h")


def test_a_result_keeps_the_gap_that_it_was_scored_with(model, tmp_path):
    frame, result = faulty(2900), tmp_path / "scores.parquet"
    frame.loc[2000:, "time"] += pd.Timedelta("30min")
    tsad.score(model, write(frame, tmp_path / "rows.csv"), out=result, max_gap="45min")
    before, after = frame["time"][[1999, 2000]]
    events = tsad.events(result, threshold=model.threshold)
    assert ((events["start"] <= before) & (events["end"] >= after)).sum() == 1


def test_the_results_of_joined_files_give_the_jobs_events(model, tmp_path):
    frame = faulty(2900)
    for day, start in enumerate(range(0, 2900, 1000)):
        write(frame[start : start + 1000], tmp_path / f"in/{day}.parquet")
    job = tsad.score(model, tmp_path / "in", out=tmp_path / "out", continuous=True)
    pd.testing.assert_frame_equal(tsad.events(tmp_path / "out"), job.events)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_row_with_no_time_gets_neither_a_time_nor_a_score(model, tmp_path, suffix):
    frame, result = faulty(1500).assign(label=0), tmp_path / f"scores{suffix}"
    frame.loc[[0, 700, 1000], "time"] = pd.NaT
    frame.loc[985:1025, "label"] = 1
    data, stream = write(frame, tmp_path / "rows.csv"), tsad.Stream(model)
    job = tsad.score(model, data, out=result, chunk_rows=400)
    saved = pd.read_csv(result) if suffix == ".csv" else pd.read_parquet(result)
    for scores in (saved, model.score(frame), pd.concat([stream.push(frame), stream.finish()])):
        assert np.flatnonzero(scores["time"].isna()).tolist() == [0, 700, 1000]
        assert scores["score"].iloc[[0, 700, 1000]].isna().all()
    assert tsad.events(result)["start"].tolist() == job.events["start"].tolist()
    assert tsad.evaluate(result, data)["event_recall"] == 1
