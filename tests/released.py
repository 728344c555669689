"""What the tests of each format's saved files share."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd

import tsad
from tsad.archive import manifest, naming


def as_fleet(frame, first_of_south):
    north, south = frame[:first_of_south], frame[first_of_south:]
    return pd.concat([north.assign(unit="north"), south.assign(unit="south", wave=south["wave"] * 2 + 1)])


def assert_same_but_for_rules(ours, theirs, threshold):
    """Format 1 had no reasons. Its rules raised a row's score instead, to about the threshold at most."""
    ours, theirs = (np.asarray(each, float) / np.asarray(threshold) for each in (ours, theirs))
    differs = ~np.isclose(ours, theirs, rtol=1e-3, atol=1e-3, equal_nan=True)
    assert differs.mean() < 0.35
    assert (np.nan_to_num(ours[differs]) < theirs[differs]).all()
    assert (theirs[differs] < 1.1).all()


def as_then(events):
    """Without the notices of silence, which those releases did not give."""
    return events[events["reason"] != "silent"]


def resumed_job(saved, model, monkeypatch):
    """A checkout gives files new places and times, so the job was saved knowing them by name and size."""
    describe = naming._input
    monkeypatch.setattr(naming, "_input", lambda *its: replace(describe(*its), identity=its[0].path.name))
    monkeypatch.setattr(manifest, "_stamp", lambda path: [path.stat().st_size, 0])
    (saved / "in").mkdir()
    for name in ("1.csv", "2.csv"):
        shutil.copy(saved / "rows.csv", saved / "in" / name)
    return tsad.score(saved / model, saved / "in", out=saved / "unfinished-job", workers=1)
