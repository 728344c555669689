"""A stream's events are a file's, and each opens and clears once."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tsad
from tests.series import BRIEF, assert_agree, timed, waves
from tsad.alarms.builder import EventBuilder, whole_events
from tsad.alarms.events import EventRules, events_in
from tsad.api.model import fitted_of
from tsad.io.chunk import Chunk, Reason, Scored
from tsad.persistence.model_file import model_digest, save_model


@pytest.fixture(scope="module")
def live():
    return tsad.train(timed(waves(1500)), preset="live", config=BRIEF)


@pytest.fixture(scope="module")
def feed():
    frame = timed(waves(500, seed=1))
    frame.loc[100:139, "b"] += 3
    frame.loc[230:269, "c"] = np.nan
    frame.loc[400:449, "a"] -= 3
    return frame


def entries(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def told(path):
    return [(each["event"], each["id"], each["time"], each["reason"]) for each in entries(path)]


@pytest.fixture(scope="module")
def undisturbed(live, feed, tmp_path_factory):
    path = tmp_path_factory.mktemp("events") / "events.jsonl"
    stream = tsad.Stream(live, events=path)
    stream.push(feed)
    stream.finish()
    return path


@given(
    st.lists(st.sampled_from([0, 0, 0, 1, 2, 5]), min_size=1, max_size=60),
    st.integers(0, 3),
    st.integers(0, 5),
)
def test_row_by_row_or_at_once_the_events_are_those_of_a_jobs_parts(reasons, merge_gap, min_duration):
    reason, rows = np.array(reasons, np.int8), np.arange(len(reasons))
    whole = Scored(Chunk(rows[:, None], rows), rows % 7.0, reason > Reason.MISSING, rows * 0, reason=reason)

    rules = EventRules(merge_gap=merge_gap, min_duration=min_duration)

    def changes(size):
        watch = EventBuilder(rules)
        cuts = [slice(start, start + size) for start in rows[::size]]
        found = [change for cut in cuts for change in watch.push(whole.part(cut, whole.chunk[cut]))]
        return sorted((*gist(each.event), each.at, each.ending or "") for each in found + watch.finish())

    def gist(event):
        return event.start, event.end, event.peak, event.flagged, event.reason

    parts = (whole.part(cut, whole.chunk[cut]) for cut in (slice(at, at + 5) for at in rows[::5][::-1]))
    shown = [event for part in parts for event in events_in(part, 1, merge_gap)]
    events = sorted(map(gist, whole_events(shown, rules)))
    assert changes(1) == changes(7) == changes(60)
    assert [each[:5] for each in changes(1) if each[-1]] == events
    assert len(changes(1)) == 2 * len(events)


def test_the_command_tells_of_alarms_and_notices(piped, live, feed, tmp_path):
    live.save(tmp_path / "m.tsad")
    piped(feed.to_csv(index=False), tmp_path / "m.tsad", "--events", tmp_path / "e.jsonl")
    lines = pd.DataFrame(entries(tmp_path / "e.jsonl"))
    opened, cleared = (lines[lines["event"] == each].sort_values("start") for each in ("open", "clear"))
    events = live.score(feed).events.sort_values("start")
    assert list(opened["id"]) == list(cleared["id"])
    assert list(pd.to_datetime(cleared["end"])) == list(events["end"])
    for column in ("rows", "top_channel", "reason"):
        assert list(cleared[column]) == list(events[column])
    assert list(opened["channels"][opened["reason"] == "missing"]) == [{"c": 1.0}]


def test_the_models_event_rules_hold_in_streams_and_in_saved_scores(cli, live, feed, tmp_path):
    model = tmp_path / "m.tsad"
    save_model(replace(fitted_of(live), events=EventRules(merge_gap=400, min_duration=200)), model)
    stream = tsad.Stream(model)
    stream.push(feed[:350])
    assert stream.open_events.empty
    stream.push(feed[350:])
    assert len(stream.open_events) == 1

    feed.to_csv(tmp_path / "feed.csv", index=False)
    cli("score", model, tmp_path / "feed.csv", "--out", tmp_path / "s.parquet")
    cli("events", tmp_path / "s.parquet", "--out", tmp_path / "e.parquet")
    assert list(pd.read_parquet(tmp_path / "e.parquet")["rows"]) == list(stream.open_events["rows"])


@pytest.mark.parametrize("saved", [0, 120, 250])
@pytest.mark.parametrize("torn", [0, 30])
def test_a_crash_before_saving_repeats_no_line(live, feed, undisturbed, tmp_path, saved, torn):
    state, events = tmp_path / "state", tmp_path / "e.jsonl"
    stream = tsad.Stream(live, state=state, events=events)
    stream.push(feed[:saved])
    shutil.copy(state, tmp_path / "earlier")
    stream.push(feed[saved:420])
    shutil.copy(tmp_path / "earlier", state)
    events.write_bytes(events.read_bytes()[: -torn or None])
    for end in (300, 500):
        stream = tsad.Stream(live, state=state, events=events, skip_seen=True)
        stream.push(feed[:end])
    stream.finish()
    assert told(events) == told(undisturbed)


def test_an_event_in_rows_that_a_crash_lost_still_clears(live, feed, tmp_path):
    state, events = tmp_path / "state", tmp_path / "e.jsonl"
    stream = tsad.Stream(live, state=state, events=events)
    stream.push(feed[:90])
    earlier = state.read_bytes()
    stream.push(feed[90:120])
    state.write_bytes(earlier)
    tsad.Stream(live, state=state, events=events).push(feed[300:330])
    opened, cleared = (each for each in entries(events) if each["top_channel"] == "b")
    assert (cleared["id"], cleared["cleared_by"]) == (opened["id"], "restart")


def test_a_long_gap_clears_an_event(live, feed, tmp_path):
    tsad.Stream(live, events=tmp_path / "e.jsonl").push(feed.drop(range(120, 300))[:150])
    assert "gap" in [each.get("cleared_by") for each in entries(tmp_path / "e.jsonl")]


def test_files_that_cannot_hold_the_events_are_refused(piped, tmp_path):
    (tmp_path / "notes").write_text("mine")
    for words, *options in [
        (".jsonl", tmp_path / "e.csv"),
        ("name a new file", tmp_path / "notes"),
        ("of its own", tmp_path / "s", "--state", tmp_path / "s"),
    ]:
        assert words in piped("a\n1\n", "--events", *options, status=2)
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize("order", [1, -1])
def test_a_stream_goes_on_with_a_descendant_of_another_reach(live, model, feed, tmp_path, order):
    parent, child = (live, model)[::order]
    state, path = tmp_path / "state", tmp_path / "child.tsad"
    first = tsad.Stream(parent, state=state).push(feed[:300])
    with pytest.raises(tsad.TsadError, match="another model"):
        tsad.Stream(child, state=state)
    provenance = fitted_of(child).provenance.model_copy(
        update={"ancestors": (model_digest(fitted_of(parent)),)}
    )
    save_model(replace(fitted_of(child), provenance=provenance), path)
    stream = tsad.Stream(path, state=state)
    results = pd.concat([first, stream.push(feed[300:]), stream.finish()], ignore_index=True)
    assert list(results["time"]) == list(feed["time"])
    assert results["anomaly"][410:440].all()


def test_a_live_score_and_flag_never_change_afterwards(live):
    frame = timed(waves(130, seed=2))
    frame.loc[30:36, "b"] += 3
    frame.loc[[0, 20, 33, *range(60, 63), *range(80, 92)], "a"] = np.nan
    frame.loc[100:101, ["a", "b", "c"]] = np.nan
    whole, stream = live.score(frame), tsad.Stream(live)
    answers = [stream.push(frame[row : row + 1]) for row in range(len(frame))]
    assert [len(answer) for answer in answers] == [1] * len(frame)
    at_once = pd.concat(answers, ignore_index=True)
    assert_agree(at_once["score"], whole["score"], live.threshold)
    pd.testing.assert_frame_equal(at_once[["anomaly", "reason"]], whole[["anomaly", "reason"]])
    assert whole["anomaly"].any()
    assert (whole["reason"] == "missing").any()
