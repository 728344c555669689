"""Recordings with faults, gaps and stops at awkward places, and how their results are compared."""

import numpy as np
import pandas as pd

from tests.series import assert_agree, timed, waves


def faulty(rows, seed=1, start="2024-01-01"):
    """A fault lies across every thousandth row, and there are two long gaps and some missing values."""
    frame = timed(waves(rows, seed=seed), start=start)
    for row in range(1000, rows - 50, 1000):
        frame.loc[row - 15 : row + 25, "abc"[row // 1000 % 3]] += 2 + row / rows
    frame.loc[rows // 3 :, "time"] += pd.Timedelta("2h")
    frame.loc[rows // 3 + 77 :, "time"] += pd.Timedelta("1h")
    frame.loc[rows // 2 + 100 : rows // 2 + 130, "b"] = np.nan
    return frame


def fleet(rows, faults=True):
    """Two series whose rows alternate."""
    parts = [faulty(rows, seed) if faults else timed(waves(rows, seed=seed)) for seed in (3, 4)]
    both = pd.concat([part.assign(unit=name) for part, name in zip(parts, "pq", strict=True)])
    return both.sort_values("time", kind="stable", ignore_index=True)


def write(frame, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (frame.to_parquet if path.suffix == ".parquet" else frame.to_csv)(path, index=False, **options)
    return path


def assert_same_scores(ours, theirs):
    assert list(ours.columns) == list(theirs.columns)
    assert len(ours) == len(theirs)
    for name in set(ours.columns) - {"score", "top_channel"}:
        assert ours[name].tolist() == theirs[name].tolist(), name
    assert_agree(ours["score"], theirs["score"], 0.5)
    flagged = theirs["anomaly"].to_numpy() == 1
    assert ours["top_channel"][flagged].tolist() == theirs["top_channel"][flagged].tolist()


def assert_same_events(ours, theirs):
    assert len(theirs)
    ours, theirs = (each.drop(columns="file", errors="ignore") for each in (ours, theirs))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3)
