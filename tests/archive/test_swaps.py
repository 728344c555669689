"""A link that points elsewhere during a job, and back again before the next, leaves no wrong result."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.archive.recordings import assert_same_scores, write
from tests.series import assert_agree, timed, waves
from tsad.archive import journal
from tsad.archive.planner import Planner
from tsad.archive.snapshot import Stamp
from tsad.archive.tasks import ScoreTask
from tsad.io.chunk import Chunk
from tsad.model.findings import ScoredPart
from tsad.scoring.scorer import unscored

ROWS = timed(waves(3000))


def point(link, target):
    link.unlink(missing_ok=True)
    link.symlink_to(link.parent / target)


@contextmanager
def swapped(link, before_snapshot, after_snapshot):
    """The link points at `old`, except in a job, once that has listed its inputs."""
    plan = Planner.tasks

    def tasks(planner):
        point(link, before_snapshot)
        planned = plan(planner)
        point(link, after_snapshot)
        return planned

    point(link, "old")
    with mock.patch.object(Planner, "tasks", tasks):
        yield
    point(link, "old")


@pytest.mark.parametrize("names", ["a", "abc"])
@pytest.mark.parametrize(
    ("suffix", "before_snapshot"), [("csv", "old"), ("csv", "new"), ("csv", "nowhere"), ("parquet", "new")]
)
def test_a_file_is_scored_again_once_it_is_back(model, tmp_path, names, suffix, before_snapshot):
    for folder, rows in ("old", 300), ("new", 400):
        for name in names:
            write(ROWS[:rows], tmp_path / folder / f"{name}.{suffix}")
    link, out = tmp_path / "current", tmp_path / "out"
    with swapped(link, before_snapshot, "new"):
        assert set(tsad.score(model, link, out=out).files["rows"]) == {400}
    assert set(tsad.score(model, link, out=out).files["rows"]) == {300}


def test_so_is_the_file_that_goes_on_from_it(model, tmp_path):
    folder, out = tmp_path / "in", tmp_path / "out"
    write(ROWS[:600], tmp_path / "old")
    write(ROWS[:600].assign(a=9.0), tmp_path / "new")
    write(ROWS[600:1200], folder / "b.csv")
    (folder / "a.csv").symlink_to(link := tmp_path / "current")
    with swapped(link, "new", "new"):
        assert not tsad.score(model, folder, out=out, continuous=True).failed
    tsad.score(model, folder, out=out, continuous=True)
    ours, theirs = pd.read_parquet(out / "b.parquet"), model.score(ROWS[:1200])[600:]
    assert_agree(ours["score"], theirs["score"], 0.5)


@pytest.mark.parametrize("before_snapshot", ["old", "new"])
def test_an_interrupted_job_does_not_go_on_from_the_other_files_scores(model, tmp_path, before_snapshot):
    old = write(ROWS, tmp_path / "old" / "a.parquet")
    write(ROWS.assign(a=9.0), tmp_path / "new" / "a.parquet")
    link, out, flush = tmp_path / "current", tmp_path / "out", journal.Journal.flush

    def interrupt(self):
        flush(self)
        if self.done.total():
            raise KeyboardInterrupt

    with (
        swapped(link, before_snapshot, "new"),
        mock.patch.object(journal, "PAGE_ROWS", 500),
        mock.patch.object(journal.Journal, "flush", interrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        tsad.score(model, link, out=out, workers=1, chunk_rows=500)
    assert list(out.rglob("*.npz"))
    tsad.score(model, link, out=out, workers=1)
    assert_same_scores(pd.read_parquet(out / "a.parquet"), model.score(old))


def test_pages_written_after_a_swap_in_the_middle_of_a_task_are_dropped(tmp_path):
    write(ROWS, tmp_path / "old")
    write(ROWS[:10], tmp_path / "new")
    point(link := tmp_path / "current", "old")
    listed, folder = {link: Stamp.of(link)}, tmp_path / "journal"
    scored = unscored(Chunk(np.zeros((5, 1)), np.arange(5)))

    def rows_kept(target):
        written = journal.Journal(folder, listed)
        written.drop_strays()
        point(link, target)
        written.add(ScoredPart(scored, []))
        written.flush()
        point(link, "old")
        resumed = journal.Journal(folder, listed)
        resumed.drop_strays()
        return sum(len(part.scored.chunk) for part in resumed.replay())

    assert [rows_kept("new"), rows_kept("old")] == [0, 5]


@pytest.mark.parametrize("is_back_before_a_page", [False, True])
def test_a_result_joined_from_a_stray_part_is_made_again(model, tmp_path, is_back_before_a_page):
    old = write(ROWS, tmp_path / "old" / "a.parquet")
    write(ROWS.assign(a=9.0), tmp_path / "new" / "a.parquet")
    link, out, run, flush = tmp_path / "current", tmp_path / "out", ScoreTask.run, journal.Journal.flush

    def run_on_the_other_file(task, *arguments):
        point(link, "new")
        found = run(task, *arguments)
        point(link, "old")
        return found

    def back_and_flush(self):
        point(link, "old")
        flush(self)

    point(link, "old")
    with (
        mock.patch("tsad.archive.planner.SECTION_ROWS", 100),
        mock.patch.object(Planner, "_is_shared_out", return_value=True),
        mock.patch.object(ScoreTask, "run", run_on_the_other_file),
        mock.patch.object(journal.Journal, "flush", back_and_flush if is_back_before_a_page else flush),
    ):
        assert not tsad.score(model, link, out=out, workers=1).failed
    tsad.score(model, link, out=out, workers=1)
    assert_same_scores(pd.read_parquet(out / "a.parquet"), model.score(old))
