"""Whatever its clock does, a feed's rows get one result each; and a state serves one stream."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.archive.recordings import assert_same_scores, fleet
from tests.conftest import ROOT
from tsad.api.stream import live_of
from tsad.stream.relay import relay
from tsad.stream.text import Pipe

DASRS = {"low": 0, "high": 1, "probation": 5}
ROWS, STOP = 400, 200


def feed(start="2024-10-01", **stamps):
    """Rows a minute apart in Berlin; `at_7="1970"` gives row 7 another time."""
    times = pd.date_range(start, periods=ROWS, freq="1min", tz="Europe/Berlin").tz_localize(None)
    frame = pd.DataFrame({"time": times, "a": np.random.default_rng(0).random(ROWS)})
    for name, time in stamps.items():
        frame.loc[int(name.removeprefix("at_")), "time"] = pd.Timestamp(time)
    return frame


def shifted(rows, by):
    frame = feed()
    frame.loc[rows, "time"] += pd.Timedelta(by)
    return frame


FEEDS = {
    "future last": feed(at_199="2099"),
    "tomorrow last": feed(at_199="2024-10-02"),
    "future earlier": feed(at_150="2099"),
    "future first": feed(at_0="2099"),
    "future for a while": shifted(range(160, 200), "900D"),
    "1970 last": feed(at_199="1970"),
    "1970 earlier": feed(at_150="1970"),
    "reset before the stop": shifted(range(180, ROWS), "-19000D"),
    "reset at the stop": shifted(range(STOP, ROWS), "-19000D"),
    "late last": feed(at_199="2024-10-01 03:15"),
    "in the first of two hours": feed("2024-10-26 23:00"),
    "in the second": feed("2024-10-27 00:00"),
    "in the second, idle": feed("2024-10-27 00:00").assign(a=0.5),
    "after both": feed("2024-10-27 01:00"),
    "shared times": feed().assign(time=lambda frame: frame["time"].dt.floor("3min")),
    "days with no date": feed().assign(time=pd.date_range("2024", periods=ROWS, freq="30min").strftime("%X")),
}


@pytest.mark.parametrize("skip_seen", [None, True])
@pytest.mark.parametrize("again_from", [0, 130, STOP])
@pytest.mark.parametrize("name", FEEDS)
def test_a_restart_loses_and_doubles_no_row(tmp_path, name, again_from, skip_seen):
    frame, state = FEEDS[name], tmp_path / "state"
    first = tsad.Stream(state=state, dasrs=DASRS).push(frame[:STOP])
    stream, undisturbed = tsad.Stream(state=state, skip_seen=skip_seen), tsad.Stream(dasrs=DASRS)
    rest = [stream.push(frame[start : start + 130]) for start in range(again_from, ROWS, 130)]
    ours, theirs = [first, *rest, stream.finish()], [undisturbed.push(frame), undisturbed.finish()]
    assert sum(map(len, ours)) == ROWS
    assert_same_scores(*(pd.concat(each).sort_values("time", kind="stable") for each in (ours, theirs)))


@pytest.mark.parametrize("overlap", [1, 5, 60, 300])
def test_rows_that_come_again_within_a_run_are_scored_once(overlap):
    frame, stream = feed(), tsad.Stream(dasrs=DASRS)
    results = pd.concat([stream.push(frame[:300]), stream.push(frame[300 - overlap :])])
    assert_same_scores(results, tsad.Stream(dasrs=DASRS).push(frame))
    if overlap > 1:
        assert len(tsad.Stream(dasrs=DASRS).push(pd.concat([frame[:300], frame[300 - overlap :]]))) == ROWS


@pytest.mark.parametrize("by", ["-30min", "-3h", "-300D"])
def test_a_clock_that_is_set_back_over_a_restart_is_no_repeat(tmp_path, by):
    frame, state = shifted(range(STOP, ROWS), by), tmp_path / "state"
    tsad.Stream(state=state, dasrs=DASRS).push(frame[:STOP])
    assert tsad.Stream(state=state).push(frame[STOP:])["time"].tolist() == frame["time"][STOP:].tolist()


def test_rows_with_no_clock_are_known_again_or_refused(tmp_path):
    frame, state = feed().drop(columns="time"), tmp_path / "state"
    tsad.Stream(state=state, dasrs=DASRS).push(frame[:100])
    assert tsad.Stream(state=state).push(frame[:200])["row"].tolist() == list(range(100, 200))
    assert tsad.Stream(state=state).push(frame[200:300])["row"].tolist() == list(range(200, 300))
    with pytest.raises(tsad.TsadError, match="begin as the stream once did"):
        tsad.Stream(state=state).push(frame[:50])
    assert len(tsad.Stream(state=state, skip_seen=False).push(frame[:50])) == 50


def test_rows_from_before_the_stream_began_are_dropped_with_a_word(tmp_path, caplog):
    tsad.Stream(state=tmp_path / "state", dasrs=DASRS).push(feed()[100:STOP])
    assert len(tsad.Stream(state=tmp_path / "state", skip_seen=True).push(feed())) == ROWS - STOP
    assert "older than any" in caplog.text


def test_a_state_of_format_1_knows_what_it_has_seen(tmp_path):
    saved = ROOT / "tests/fixtures/format-1"
    frame = pd.read_csv(saved / "rows.csv", parse_dates=["time"])
    stream = tsad.Stream(state=shutil.copy(saved / "dasrs.state", tmp_path), skip_seen=True)
    assert stream.push(frame)["time"].tolist() == frame["time"][600:].tolist()


def test_a_future_time_does_not_swallow_the_cells_after_it():
    stream = tsad.Stream(dasrs=DASRS, resample="2min")
    results = pd.concat([stream.push(feed(at_101="2099")), stream.finish()])
    assert len(results) == ROWS // 2 + 1


def test_a_stream_stops_once_another_has_saved_to_its_state(tmp_path):
    frame, state = feed(), tmp_path / "state"
    earlier = tsad.Stream(state=state, dasrs=DASRS)
    earlier.push(frame[:100])
    later = tsad.Stream(state=state)
    later.push(frame[100:200])
    with pytest.raises(tsad.TsadError, match="another stream has saved"):
        earlier.push(frame[100:150])
    assert len(later.push(frame[200:])) == 200


def test_a_running_command_keeps_others_from_its_state(tmp_path):
    state, refusals = tmp_path / "state", []

    class Meddler(io.BytesIO):
        def flush(self):
            with pytest.raises(tsad.TsadError, match="another stream is using") as refusal:
                tsad.Stream(state=state)
            refusals.append(refusal)

    stream = tsad.Stream(state=state, dasrs=DASRS)
    pipe = Pipe(io.BytesIO(feed().to_csv(index=False).encode()), None)
    relay(live_of(stream), pipe, Meddler(), finish=False)
    assert refusals
    assert tsad.Stream(state=state, skip_seen=True).push(feed()).empty


def test_an_emptied_state_is_refused(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(tsad.TsadError, match="is empty"):
        tsad.Stream(state=tmp_path / "state", dasrs=DASRS)


@pytest.mark.parametrize(("cell", "words"), [(None, "series is blank"), ("pq", "not seen, such as 'pq'")])
def test_one_bad_series_cell_does_not_end_a_fleets_stream(piped, fleet_model, tmp_path, caplog, cell, words):
    frame = fleet(600)
    frame.loc[701, "unit"] = cell
    fleet_model.save(tmp_path / "fleet.tsad")
    results = piped(frame.to_csv(index=False), tmp_path / "fleet.tsad")
    is_known = results["series"].isin(["p", "q"])
    assert len(results) == is_known.sum() + 1 == len(frame)
    both = results[is_known], fleet_model.score(frame.drop(701))
    assert_same_scores(*(each.sort_values("series", kind="stable") for each in both))
    assert words in caplog.text
