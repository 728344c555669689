"""A worker that starts within a recording shows its scorer the rows of the model's warm-up first."""

import numpy as np
import pytest

import tsad
from tests.archive.recordings import faulty, fleet, write
from tsad.archive import journal, workers
from tsad.io.opening import open_recording
from tsad.io.options import ReadOptions
from tsad.model.fitted import FittedModel
from tsad.scoring.scorer import Scorer

ROWS = 900
"""The warm-up, with one row a minute."""


def offsets_of(chunk):
    return (chunk.offset + np.arange(len(chunk))) * chunk.active


@pytest.fixture
def pushes(monkeypatch, small_parts):
    """For each scorer, the series, row, offset and halo of every row that it was given."""
    given, push = {}, Scorer.push

    def watched(scorer, chunk, halo=False):
        rows = zip(offsets_of(chunk), chunk.rows, strict=True)
        given.setdefault(scorer, []).extend((chunk.series, row, offset, halo) for offset, row in rows)
        return push(scorer, chunk, halo)

    monkeypatch.setattr(Scorer, "push", watched)
    monkeypatch.setattr(workers, "_drive", lambda *_: None)
    return given


def assert_warm(pushes, data, model, **reading):
    """Each series' warm-up came with its true offsets, after the rows that it looks back on."""
    whole = {}
    for chunk in open_recording(data, ReadOptions.of(**reading)).chunks():
        times = chunk.rows if chunk.time is None else chunk.time.astype("M8[m]").astype(int)
        whole.setdefault(chunk.series, []).extend(zip(chunk.rows, offsets_of(chunk), times, strict=True))
    for given in pushes.values():
        for series in {series for series, *_, halo in given if not halo}:
            rows, offsets, times = np.array(whole[series]).T
            own = [each[1:] for each in given if each[0] == series]
            first = rows.tolist().index(next(row for row, _, halo in own if not halo))
            warm = np.searchsorted(times, times[first] - ROWS)
            back = min(offsets[warm], model.describe()["look_back"])
            assert set(zip(rows[warm:first], offsets[warm:first], strict=True)) <= {each[:2] for each in own}
            assert set(rows[warm - back : warm]) <= {each[0] for each in own}


SHAPES = {
    "gaps": (lambda: faulty(9000), {}),
    "no clock": (lambda: faulty(9000).drop(columns="time"), {}),
    "stops": (lambda: faulty(9000).assign(on=np.arange(9000) // 400 % 3), {"running": "on"}),
    "fleet": (lambda: fleet(4500), {"series": "unit"}),
}


@pytest.fixture(params=SHAPES)
def case(request, model, fleet_model, monkeypatch, tmp_path):
    make, reading = SHAPES[request.param]
    monkeypatch.setattr(FittedModel, "warm_up", ROWS if request.param == "no clock" else 60 * ROWS)
    return write(make(), tmp_path / "data.parquet"), fleet_model if "series" in reading else model, reading


def test_a_part_of_a_file_is_warmed_up(case, pushes, tmp_path):
    data, model, reading = case
    tsad.score(model, data, out=tmp_path / "out", workers=2, **reading)
    assert len(pushes) > 1
    assert_warm(pushes, data, model, **reading)


def test_a_resumed_task_is_warmed_up_and_no_more(case, pushes, tmp_path, monkeypatch):
    data, model, reading = case
    add = journal.Journal.add

    def interrupted(pages, part):
        if pages.done.total() > 7000:
            raise KeyboardInterrupt
        add(pages, part)

    monkeypatch.setattr(journal, "PAGE_ROWS", 500)
    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "add", interrupted)
        with pytest.raises(KeyboardInterrupt):
            tsad.score(model, data, out=tmp_path / "out", workers=1, chunk_rows=500, **reading)
    pushes.clear()
    tsad.score(model, data, out=tmp_path / "out", workers=1, chunk_rows=500, **reading)
    assert_warm(pushes, data, model, **reading)
    assert 0 < sum(halo for given in pushes.values() for *_, halo in given) < 5000
