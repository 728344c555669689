"""What the tests of each format's saved files share."""

import shutil
from dataclasses import replace

import pandas as pd

import tsad
from tsad.archive import manifest, naming


def as_fleet(frame, first_of_south):
    north, south = frame[:first_of_south], frame[first_of_south:]
    return pd.concat([north.assign(unit="north"), south.assign(unit="south", wave=south["wave"] * 2 + 1)])


def resumed_job(saved, model, monkeypatch):
    """A checkout gives files new places and times, so the job was saved knowing them by name and size."""
    describe = naming._input
    monkeypatch.setattr(naming, "_input", lambda *its: replace(describe(*its), identity=its[0].path.name))
    monkeypatch.setattr(manifest, "_stamp", lambda path: [path.stat().st_size, 0])
    (saved / "in").mkdir()
    for name in ("1.csv", "2.csv"):
        shutil.copy(saved / "rows.csv", saved / "in" / name)
    return tsad.score(saved / model, saved / "in", out=saved / "unfinished-job", workers=1)
