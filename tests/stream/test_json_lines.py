"""JSON Lines into a stream, and details out of it."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.archive.recordings import faulty
from tests.series import assert_agree
from tsad.stream import live, text


@pytest.fixture
def rows():
    frame = faulty(1100)[950:].reset_index(drop=True)
    frame.loc[[0, 70], "b"] = np.nan
    return frame


def as_lines(frame):
    """A value that is missing has no key."""
    records = json.loads(frame.to_json(orient="records", date_format="iso"))
    return [json.dumps({k: v for k, v in each.items() if v is not None}) + "\n" for each in records]


@pytest.mark.parametrize("size", [70, 1 << 16], ids=["slow", "fast"])
def test_json_lines_get_the_scores_of_a_file(piped, model, model_path, rows, monkeypatch, size):
    monkeypatch.setattr(text, "_READ_BYTES", size)
    monkeypatch.setattr(live, "_PIECE_BYTES", size)
    lines = as_lines(rows := rows[:80])
    lines[40:40] = ['{"a": 1, "b\n', "Connection lost\n"]
    assert_agree(piped("".join(lines), model_path)["score"], model.score(rows)["score"], model.threshold)


def test_a_feed_that_stops_being_json_or_lacks_a_channel_is_refused(piped, model_path, rows):
    assert "do not fit" in piped("".join(as_lines(rows)) + rows.to_csv(), model_path, status=2)
    assert "no column for the channel 'c'" in piped(
        "".join(as_lines(rows.drop(columns="c"))), model_path, status=2
    )


def test_details_are_those_of_a_file(piped, model, model_path, rows):
    ours, theirs = piped(rows.to_csv(index=False), model_path, "--details"), model.score(rows, details=True)
    details = [name for name in theirs if "." in name]
    assert "share.a" in details
    np.testing.assert_allclose(ours[details].apply(pd.to_numeric), theirs[details], atol=1e-3)
    assert "needs a model" in piped("1\n", "--details", status=2)
