"""Parts of a recording, scored alone, must get the scores that they have in the whole."""

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.archive.recordings import assert_same_events, assert_same_scores, faulty, fleet, write
from tsad.archive import workers
from tsad.archive.outline import Misread
from tsad.archive.tasks import ScoreTask


@pytest.fixture
def attempts(monkeypatch, small_parts):
    """Whether each scoring task was misled. Only this process works, though the job plans for two."""
    misled, run = [], ScoreTask.run

    def watched(*arguments):
        try:
            found = run(*arguments)
        except Misread:
            misled.append(True)
            raise
        misled.append(False)
        return found

    monkeypatch.setattr(ScoreTask, "run", watched)
    monkeypatch.setattr(workers, "_drive", lambda *_: None)
    return misled


def shuffled(frame):
    order = np.argsort(np.arange(len(frame)) + np.random.default_rng(0).uniform(0, 3, len(frame)))
    return frame.iloc[order]


def stopping(frame):
    return frame.assign(on=np.where((frame.index > 1900) & (frame.index < 2300), 0.0, 1.0))


SHAPES = {
    "plain": (lambda: faulty(7000), {}),
    "no clock": (lambda: faulty(7000).drop(columns="time"), {}),
    "out of order": (lambda: shuffled(faulty(7000)), {}),
    "newest first": (lambda: faulty(7000)[::-1], {}),
    "stops": (lambda: stopping(faulty(7000)), {"running": "on"}),
    "from and to": (lambda: faulty(7000), {"start": "2024-01-02 13:00", "end": "2024-01-04"}),
    "fleet": (lambda: fleet(3500), {"series": "unit"}),
    "fleet by unit": (lambda: fleet(3500).sort_values(["unit", "time"]), {"series": "unit"}),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_ranges_of_rows_agree_with_the_whole(model, fleet_model, tmp_path, attempts, shape):
    make, reading = SHAPES[shape]
    model = fleet_model if "series" in reading else model
    data = write(make(), tmp_path / "data.parquet", row_group_size=900)
    job = tsad.score(model, data, out=tmp_path / "out.parquet", workers=2, **reading)
    assert attempts == [False] * 4
    expected = model.score(data, **reading)
    assert_same_scores(pd.read_parquet(tmp_path / "out.parquet"), expected)
    assert_same_events(job.events, expected.events)


def test_a_range_that_misleads_is_read_from_the_start(model, tmp_path, attempts):
    frame = faulty(7000).assign(on=np.nan)
    frame.loc[[0, 1200, 4500], "on"] = [1, 0, 1]  # written only when it changes
    data = write(frame, tmp_path / "data.parquet")
    tsad.score(model, data, out=tmp_path / "out.parquet", workers=2, running="on")
    assert any(attempts)
    assert_same_scores(pd.read_parquet(tmp_path / "out.parquet"), model.score(data, running="on"))


def write_days(frame, folder, cuts, suffix=".csv"):
    ends = zip([0, *cuts], [*cuts, len(frame)], strict=True)
    return [write(frame[start:end], folder / f"day{n}{suffix}") for n, (start, end) in enumerate(ends)]


def joined(job):
    return pd.concat(map(pd.read_parquet, job.files["result"]), ignore_index=True)


@pytest.mark.parametrize("reading", [{}, {"resample": "1min"}, {"series": "unit"}], ids=str)
@pytest.mark.parametrize("count", [1, 2])
def test_joined_files_agree_with_one(model, fleet_model, tmp_path, attempts, reading, count):
    model, frame = (fleet_model, fleet(3500)) if "series" in reading else (model, faulty(7000))
    write_days(frame, tmp_path / "in", [1001, 1031, 1061, 2000, 6000], ".parquet")
    job = tsad.score(model, tmp_path / "in", out=tmp_path / "out", continuous=True, workers=count, **reading)
    expected = model.score(frame, **reading)
    assert not any(attempts)
    assert_same_scores(joined(job), expected)
    assert_same_events(job.events, expected.events)
    assert job.files["events"].sum() == len(expected.events)


def test_a_new_day_rescores_only_the_day_before(model, tmp_path, spans):
    frame, out = faulty(8000), tmp_path / "out"
    *_, last = write_days(frame, tmp_path / "in", range(1000, 8000, 1000))
    last.unlink()
    tsad.score(model, tmp_path / "in", out=out, continuous=True)
    write(frame[7000:], last)
    spans.clear()
    job = tsad.score(model, tmp_path / "in", out=out, continuous=True)
    assert job.files["status"].tolist() == ["skipped"] * 6 + ["scored"] * 2
    assert sum(spans) < 3000
    expected = model.score(frame)
    assert_same_scores(joined(job), expected)
    assert_same_events(job.events, expected.events)
    midnight = frame["time"][7000]
    assert job.events.query("start < @midnight < end", local_dict={"midnight": midnight})[
        "file"
    ].tolist() == ["day6.csv"]


def test_a_changed_day_rescores_what_rests_on_it(model, tmp_path):
    frame, out = faulty(8000), tmp_path / "out"
    write_days(frame, tmp_path / "in", range(1000, 8000, 1000))
    tsad.score(model, tmp_path / "in", out=out, continuous=True)
    frame = frame.drop(index=4500)  # which moves the grid of windows for the rest of the stretch
    write(frame.loc[4000:4999], tmp_path / "in/day4.csv")
    job = tsad.score(model, tmp_path / "in", out=out, continuous=True)
    assert job.files["status"].tolist() == ["skipped"] * 3 + ["scored"] * 5
    assert_same_scores(joined(job), model.score(frame))


def test_bad_days_leave_holes_and_stop_nothing(model, tmp_path):
    frame = faulty(5000)
    days = write_days(frame, tmp_path / "in", range(1000, 5000, 1000), ".parquet")
    days[1].write_bytes(days[1].read_bytes()[:-500])
    write(frame[3000:4000].drop(columns="time"), days[3])
    job = tsad.score(model, tmp_path / "in", out=tmp_path / "out", continuous=True)
    assert list(job.failed) == [days[1], days[3]]
    results = pd.concat(map(pd.read_parquet, job.files["result"].dropna()))
    assert_same_scores(results, model.score(days[::2], continuous=True))
