"""`tsad stream` and `tsad.Stream`: the scores of a file, however the rows arrive."""

import io
import signal
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.archive.recordings import assert_same_scores, faulty, fleet, write
from tests.series import HUNG
from tsad.stream import text

CUTS = [0, 1, 2, 3, 40, 700, 701, 833, 834, 1500, 1865]


def autumn():
    times = pd.date_range("2024-10-26 12:00", periods=2500, freq="1min", tz="Europe/Berlin")
    return faulty(2500).assign(time=times.tz_localize(None))


def times_of_day():
    times = pd.date_range("2024-01-01 12:30", periods=2500, freq="1min")
    return faulty(2500).assign(time=times.strftime("%H:%M:%S"))


def thrice_as_often():
    frame = faulty(2500)
    return frame.assign(time=frame["time"][0] + (frame["time"] - frame["time"][0]) / 3)


def seldom_written_state():
    frame = faulty(2500).assign(on=np.nan)
    frame.loc[[0, 600, 720], "on"] = [1, 0, 1]
    return frame


SHAPES = {
    "plain": (lambda: faulty(2500), {}),
    "no clock": (lambda: faulty(2500).drop(columns="time"), {}),
    "stops": (seldom_written_state, {"running": "on"}),
    "excluded": (lambda: faulty(2500), {"exclude": [("2024-01-01 11:00", "2024-01-01 12:00")]}),
    "resampled": (thrice_as_often, {"resample": "1min"}),
    "finer": (thrice_as_often, {}),
    "repeated hour": (autumn, {}),
    "zoned hour": (autumn, {"zone": "Europe/Berlin"}),
    "times of day": (times_of_day, {}),
    "fleet": (lambda: fleet(1250), {"series": "unit"}),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_restart_before_every_push_changes_nothing(model, fleet_model, tmp_path, shape):
    make, reading = SHAPES[shape]
    model, frame = fleet_model if "series" in reading else model, make()

    def restarted():
        return tsad.Stream(model, state=tmp_path / "state", **reading)

    parts = [restarted().push(frame[start:end]) for start, end in pairwise([*CUTS, len(frame)])]
    ours, theirs = pd.concat([*parts, restarted().finish()]), model.score(frame, **reading)
    if shape == "finer":  # the first row is scored before a second shows the step
        ours, theirs = ours[-500:], theirs[-500:]
    if "series" in reading:
        ours, theirs = (each.sort_values("series", kind="stable") for each in (ours, theirs))
    assert_same_scores(ours, theirs)
    assert restarted().waiting == 0


@pytest.mark.parametrize("clock", ["M8[ns]", "M8[us]", "int64", "float64"])
def test_the_caller_may_refill_its_buffers_after_a_push(model, clock):
    frame = faulty(9000)[:400].assign(on=1.0, label=False)
    frame["time"] = frame["time"].to_numpy().astype("M8[ns]").astype(clock)
    buffers = {name: cells.to_numpy().copy() for name, cells in frame.items()}
    stream = tsad.Stream(model, running="on")
    ready = stream.push(pd.DataFrame(buffers, copy=False))
    for buffer in buffers.values():
        buffer[:] = np.zeros_like(buffer)
    assert_same_scores(pd.concat([ready, stream.finish()]), model.score(frame, running="on"))


def test_rows_are_late_by_the_look_ahead(model):
    stream, ahead = tsad.Stream(model), model.describe()["look_ahead"]
    frame = faulty(9000)[: ahead + 2]
    assert stream.push(frame[:ahead]).empty
    assert stream.push(frame.iloc[ahead])["time"].tolist() == [frame["time"][0]]
    assert stream.push(frame.iloc[ahead + 1].to_dict())["time"].tolist() == [frame["time"][1]]
    assert stream.waiting == ahead


def test_refused_rows_leave_the_stream_as_it_was(model):
    frame = fleet(400, faults=False).query("unit == 'p'")
    stream = tsad.Stream(tsad.calibrate(model, frame, series="unit"))  # one asset says nothing of others
    with pytest.raises(tsad.TsadError, match="has not seen series 'r'"):
        stream.push(pd.concat([frame, frame.assign(unit="r")]))
    assert len(stream.push(frame)) + len(stream.finish()) == len(frame)


@pytest.mark.parametrize("read_bytes", [1 << 16, 700])
def test_a_pipe_is_read_as_a_file_is(piped, model, model_path, tmp_path, monkeypatch, read_bytes):
    frame = faulty(1200, start="2024-01-31 20:00").round(dict.fromkeys("abc", 4)).fillna(-9999)
    data = write(frame, tmp_path / "data.csv", sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    monkeypatch.setattr(text, "_READ_BYTES", read_bytes)
    monkeypatch.setattr("tsad.stream.live._PIECE_BYTES", read_bytes)
    ours = piped("\ufeff" + data.read_text().replace("\n", "\r\n").rstrip(), model_path, "--missing", -9999)
    assert_same_scores(ours, model.score(data, missing=-9999))


@pytest.mark.parametrize("clock", [True, False])
def test_rows_that_come_again_can_be_skipped(piped, model, model_path, tmp_path, clock):
    frame = faulty(2000) if clock else faulty(2000).drop(columns="time")
    arguments = model_path, "--state", tmp_path / "state", "--skip-seen"
    parts = [piped(part.to_csv(index=False), *arguments) for part in (frame[:900], frame[700 * clock :])]
    assert sum(map(len, parts)) < len(frame)
    assert_same_scores(pd.concat([*parts, piped("", *arguments, "--finish")]), model.score(frame))


def test_dasrs_equals_detect_across_a_restart(piped, tmp_path):
    frame, state = faulty(2500), tmp_path / "state"
    first = piped(
        frame[:1100].to_csv(index=False), "--state", state, "--low", -2, "--high", 4, "--probation", 200
    )
    second = piped(frame[1100:].to_csv(index=False), "--state", state)
    expected = tsad.detect(frame, method="dasrs", low=-2, high=4, probation=200)
    assert expected["anomaly"].any()
    assert_same_scores(pd.concat([first, second]), expected)


def test_first_rows_that_show_too_little_wait_for_more(piped, model, model_path, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_READ_BYTES", 8)
    monkeypatch.setattr("tsad.stream.live._PIECE_BYTES", 8)
    frame = faulty(9000)[:25].drop(columns="time").assign(t=np.arange(25) * 60.0)
    assert_same_scores(piped(frame.to_csv(index=False), model_path), model.score(frame))
    for lines in ("a,b\n,\n1,2\n", "time,a\n2024-01-01 00:00,\n2024-01-01 00:01,1\n"):
        assert len(piped(lines)) == 2
    assert "no column holds measurements" in piped("time,a\n2024-01-01 00:00,\n", status=2)


def test_a_column_that_starts_blank_is_still_watched():
    stream = tsad.Stream(dasrs={"low": 0, "high": 10, "probation": 5})
    stream.push({"a": 1.0, "b": np.nan})
    stream.push(pd.DataFrame({"a": [1.0] * 20, "b": 1.0}))
    assert stream.push([1, 9])[["anomaly", "top_channel"]].to_numpy().tolist() == [[1, "b"]]


def test_a_state_serves_only_what_began_it(piped, model, model_path, tmp_path):
    lines, state, other = faulty(300).to_csv(index=False), tmp_path / "state", tmp_path / "other.tsad"
    tsad.calibrate(model, faulty(2500), accept="all", out=other)
    piped(lines, model_path, "--state", state)
    saved, later = state.read_bytes(), tmp_path / "later"
    later.write_bytes(saved)
    piped(lines, other, "--state", later, "--skip-seen")
    assert "another model" in piped(lines, model_path, "--state", later, status=2)
    assert "state of a model" in piped(lines, "--state", state, status=2)
    assert "another --resample" in piped(lines, model_path, "--state", state, "--resample", "2min", status=2)
    assert "not a tsad stream state" in piped(lines, model_path, "--state", other, status=2)
    assert "setting of DASRS" in piped(lines, model_path, "--theta", 3, status=2)
    assert state.read_bytes() == saved
    for damaged in (saved[:-8], saved[:-8] + b"12345678"):
        state.write_bytes(damaged)
        assert "damaged" in piped(lines, model_path, "--state", state, status=2)
    state.write_bytes(saved.replace(b'"tsad_stream_format":"3"', b'"tsad_stream_format":"9"'))
    assert "upgrade tsad" in piped(lines, model_path, "--state", state, status=2)


def test_a_slow_feed_is_answered_row_by_row_and_ends_cleanly_on_a_signal(model, model_path, tmp_path):
    frame, state, ahead = faulty(3000), tmp_path / "state", model.describe()["look_ahead"]
    header, *lines = frame.to_csv(index=False).splitlines(keepends=True)
    command = [sys.executable, "-m", "tsad", "stream", model_path, "--state", state]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            print(header, *lines[:ahead], sep="", end="", file=process.stdin, flush=True)
            answers = [process.stdout.readline()]
            for line in lines[ahead : ahead + 3]:
                print(line, end="", file=process.stdin, flush=True)
                answers.append(process.stdout.readline())
            print(lines[ahead + 3][:10], end="", file=process.stdin, flush=True)
            process.terminate()
            assert process.wait(HUNG) == 128 + signal.SIGTERM
        finally:
            process.kill()
    stream = tsad.Stream(model, state=state)
    first = pd.read_csv(io.StringIO("".join(answers)), parse_dates=["time"], dtype={"reason": str})
    assert_same_scores(
        pd.concat([first, stream.push(frame[ahead + 3 :]), stream.finish()]), model.score(frame)
    )
