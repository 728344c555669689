"""Feeds whose rows come late, change their form, or stop."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.archive.recordings import assert_same_scores, fleet
from tests.io.reading.files import plant
from tests.series import timed, waves
from tsad.api.stream import live_of
from tsad.stream import text
from tsad.stream.relay import relay
from tsad.stream.text import Pipe

DASRS = {"low": -2, "high": 2, "probation": 5}


def moved(frame, row, by):
    order = list(range(len(frame)))
    order.insert(row + by, order.pop(row))
    return frame.iloc[order]


def streamed(stream, frame, size):
    return pd.concat(
        [*(stream.push(frame[at : at + size]) for at in range(0, len(frame), size)), stream.finish()]
    )


@pytest.fixture
def slow_pipe(monkeypatch):
    monkeypatch.setattr(text, "_READ_BYTES", 300)
    monkeypatch.setattr("tsad.stream.live._PIECE_BYTES", 300)


def test_rows_wait_only_behind_a_hole():
    frame, stream = moved(timed(waves(40)), 25, 3), tsad.Stream(dasrs=DASRS)
    answers = [len(stream.push(frame[at : at + 1])) for at in range(40)]
    assert answers == [1] * 25 + [0, 0, 0, 4] + [1] * 11


@pytest.mark.parametrize("size", [7, 400])
@pytest.mark.parametrize(("by", "wait", "is_scored"), [(10, 10, True), (11, 10, False), (30, 30, True)])
def test_a_row_that_is_too_late_is_left_unscored(model, caplog, size, by, wait, is_scored):
    frame = timed(waves(400, seed=1))
    results = streamed(tsad.Stream(model, wait=wait), moved(frame, 200, by), size).sort_values("time")
    if not is_scored:
        assert np.isnan(results["score"].iloc[200])
        assert "left 1 row unscored that came too late, first row 211" in caplog.text
        frame, results = frame.drop(200), results[np.arange(400) != 200]
    assert_same_scores(results, model.score(frame))


def test_a_feed_with_no_fixed_step_is_put_in_order_too(model):
    pauses = pd.to_timedelta(np.random.default_rng(0).exponential(60, 400).cumsum().round(3), "s")
    frame = waves(400, seed=1).assign(time=pd.Timestamp("2024") + pauses)
    for row in range(100, 380, 20):
        frame = moved(frame, row, 4)
    both = streamed(tsad.Stream(model), frame, 30), model.score(frame)
    assert_same_scores(*(each.sort_values("time") for each in both))


@pytest.mark.parametrize("reading", [{}, {"resample": "1min"}])
def test_a_row_stamped_ahead_waits_for_its_time(model, reading):
    frame = timed(waves(500, seed=1))
    frame.loc[100, "time"] += pd.Timedelta("1h")
    results = streamed(tsad.Stream(model, **reading), frame, 50)
    assert_same_scores(
        *(each.sort_values(["time", "score"]) for each in (results, model.score(frame, **reading)))
    )


def test_a_clock_that_is_set_back_starts_a_new_stretch(model):
    frame = timed(waves(600, seed=1))
    frame.loc[300:, "time"] -= pd.Timedelta("1h")
    halves = pd.concat([model.score(frame[:300]), model.score(frame[300:])])
    assert_same_scores(streamed(tsad.Stream(model), frame, 50), halves)


@pytest.mark.parametrize(
    "change",
    [
        {"sep": ";"},
        {"columns": ["time", "a", "b", "c", "a"]},
        {"date_format": "%d|%H|%M"},
        {"columns": ["time", "a"], "sep": " "},
    ],
    ids=str,
)
def test_a_feed_that_changes_its_form_is_stopped(piped, slow_pipe, monkeypatch, change):
    monkeypatch.setattr("tsad.stream.live.SAMPLE_ROWS", 30)
    frame = timed(waves(200))[["time", "a", "b", "c"]]
    lines = frame[:100].to_csv(index=False) + frame[100:].to_csv(index=False, header=False, **change)
    assert piped(lines, status=2).startswith("error: stdin")


def test_a_stream_with_no_state_scores_its_held_rows_before_it_stops(model, slow_pipe):
    frame, stream, out = timed(waves(160)), tsad.Stream(model), io.BytesIO()
    lines = frame[:100].to_csv(index=False) + frame[100:].to_csv(index=False, header=False, sep=";")
    with pytest.raises(tsad.TsadError, match="do not fit the rows before"):
        relay(live_of(stream), Pipe(io.BytesIO(lines.encode()), None), out, finish=True)
    assert out.getvalue().count(b"\n") == 101


def test_a_feed_may_garble_a_line_now_and_then(piped, monkeypatch):
    monkeypatch.setattr(text, "_READ_BYTES", 9000)
    monkeypatch.setattr("tsad.stream.live._PIECE_BYTES", 9000)
    lines = timed(waves(4000)).to_csv(index=False).splitlines(keepends=True)
    garbled = [line + "17;3;4;5\n" * (number % 200 == 199) for number, line in enumerate(lines)]
    assert len(piped("".join(garbled))) == 4000


def test_a_stream_with_a_time_for_each_channel_asks_which_to_use(piped):
    frame = plant()
    frame.insert(2, "other", frame["time"] + pd.Timedelta("3h"))
    assert "one time for a row" in piped(frame.to_csv(index=False), status=2)


def lines_of(path, reason):
    return [each for each in map(json.loads, path.read_text().splitlines()) if each["reason"] == reason]


def test_an_asset_that_faults_and_falls_silent_raises_both(fleet_model, tmp_path):
    frame, events = fleet(600, faults=False), tmp_path / "e.jsonl"
    own = frame.index[frame["unit"] == "q"]
    frame.loc[own[280:300], "b"] += 4
    last = frame["time"][own[299]]
    frame = frame.drop(own[300:500])
    stream = tsad.Stream(fleet_model, events=events)
    results = pd.concat([stream.push(frame[at : at + 20]) for at in range(0, 660, 20)])
    assert (results["series"] == "q").sum() == 300
    now = stream.open_events.query("series == 'q' and end >= @last")
    assert now[["top_channel", "reason"]].fillna("").to_numpy().tolist()[-1] == ["", "silent"]
    assert now["top_channel"].iloc[0] == "b"
    streamed(stream, frame[660:], 100)
    opened, cleared = lines_of(events, "silent")
    (notice,) = fleet_model.score(frame).events.query("reason == 'silent'").itertuples()
    assert (notice.series, notice.start, notice.end) == ("q", last, last + pd.Timedelta("201min"))
    assert (opened["id"], cleared["cleared_by"]) == (cleared["id"], "back")
    assert pd.to_datetime([cleared["start"], cleared["end"]]).tolist() == [notice.start, notice.end]


def test_a_last_row_from_the_future_hides_no_silence(fleet_model):
    frame, stream = fleet(200, faults=False), tsad.Stream(fleet_model)
    own = frame.index[frame["unit"] == "q"]
    frame.loc[own[99], "time"] = pd.Timestamp("2099")
    for _, rows in frame.drop(own[100:]).groupby(lambda row: row // 40):
        stream.push(rows)
    assert stream.open_events.query("reason == 'silent'")["start"].tolist() == [frame["time"][own[98]]]


def test_assets_that_deliver_in_turn_or_pause_together_are_not_silent(fleet_model, tmp_path):
    frame, events = fleet(900), tmp_path / "e.jsonl"
    stream = tsad.Stream(fleet_model, events=events)
    turns = [stream.push(turn) for _, turn in frame.groupby([frame.index // 600, "unit"])]
    results, expected = pd.concat([*turns, stream.finish()]), fleet_model.score(frame)
    assert_same_scores(*(each.sort_values(["series", "time"]) for each in (results, expected)))
    assert not lines_of(events, "silent")
    assert "silent" not in set(expected.events["reason"])
