"""Data at another step or in another unit is converted where that is certain, and else refused."""

import pandas as pd
import pytest

import tsad
from tests.archive.conftest import model
from tests.archive.recordings import assert_same_scores, write
from tests.series import NO_NETWORKS, timed, waves

__all__ = ["model"]


def streamed(model, frame, size):
    stream = tsad.Stream(model)
    return pd.concat(
        [*(stream.push(frame[at : at + size]) for at in range(0, len(frame), size)), stream.finish()]
    )


def test_finer_rows_are_averaged_to_the_models_step(model):
    frame = timed(waves(1800, period=240), "10s")
    expected = model.score(frame, resample="1min")
    assert len(expected) == 300
    assert_same_scores(model.score(frame), expected)
    assert_same_scores(streamed(model, frame, 7), expected)


@pytest.mark.parametrize(("step", "words"), [("10min", "train a model at this step"), ("40s", "resample=")])
def test_another_step_is_refused_before_any_score(model, step, words):
    frame, stream = timed(waves(100), step), tsad.Stream(model)
    with pytest.raises(tsad.TsadError, match=words):
        model.score(frame)
    assert all(stream.push(frame[at : at + 2]).empty for at in range(0, 20, 2))
    with pytest.raises(tsad.TsadError, match=words):
        stream.push(frame[20:22])
    with pytest.raises(tsad.TsadError, match="not the model's step"):
        model.score(frame, resample=step)


def test_a_step_that_changes_later_is_refused_too(model, tmp_path):
    first, later = timed(waves(300)), timed(waves(300), "10s", "2024-01-01 05:00")
    with pytest.raises(tsad.TsadError, match="come every 10s"):
        streamed(model, pd.concat([first, later]), 50)
    days = [write(first, tmp_path / "1.csv"), write(later, tmp_path / "2.csv")]
    with pytest.raises(tsad.TsadError, match=r"2\.csv: its rows come every 10s"):
        model.score(days, continuous=True)


def stated(frame, pressure="bar", factor=1, heat="°C"):
    text = {"a": [f"{each * factor:.9f} {pressure}" for each in frame["a"]]}
    return frame.assign(**text, b=[f"{each:.6f} {heat}" for each in frame["b"]])


def test_units_are_converted_or_refused():
    model, frame = tsad.train(stated(timed(waves(1000))), config=NO_NETWORKS), timed(waves(300, seed=1))
    expected = model.score(stated(frame))
    for other in (stated(frame, "psi", 14.503774), stated(frame, "kPa", 100, "degC")):
        assert_same_scores(model.score(other), expected)
        assert_same_scores(streamed(model, other, 100), expected)
    for score in (model.score, tsad.Stream(model).push):
        with pytest.raises(tsad.TsadError, match="'b' is in '°F'"):
            score(stated(frame, heat="°F"))


def test_training_files_are_read_in_the_units_of_the_first():
    first, second = timed(waves(500)), timed(waves(500, seed=1), start="2024-02-01")
    alike, mixed = (
        tsad.train([stated(first), other], config=NO_NETWORKS)
        for other in (stated(second), stated(second, "mbar", 1000))
    )
    assert_same_scores(mixed.score(stated(first)), alike.score(stated(first)))
