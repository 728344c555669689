"""A model file holds no rows. They lie beside it, and only `update` needs them."""

import copy
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.series import waves

CHART = {"members": [{"kind": "chart"}]}
TRAINING, LATER = waves(600), waves(600, seed=1)
LATER.loc[300:311, "a"] += 9
HARMLESS = pd.DataFrame({"start": [300], "end": [311], "verdict": ["normal"]})


def values_in(path, frame):
    """How many of a channel's values the file holds, in either precision."""
    content, values = path.read_bytes(), frame["a"].to_numpy()
    return sum(each.tobytes() in content or np.float32(each).tobytes() in content for each in values)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay")
    tsad.train(TRAINING, config=CHART, out=folder / "model.tsad", run_dir=folder / "run")
    return folder


@pytest.fixture
def alone(folder, tmp_path):
    """The model as whoever is handed its file has it."""
    return shutil.copy(folder / "model.tsad", tmp_path / "alone.tsad")


@pytest.mark.parametrize(
    "write",
    [
        lambda folder, out: tsad.load(folder / "model.tsad").save(out),
        lambda folder, out: tsad.export(folder / "run", out=out),
        lambda folder, out: tsad.export(folder / "model.tsad", out=out),
        lambda folder, out: tsad.calibrate(folder / "model.tsad", TRAINING, out=out),
        lambda folder, out: tsad.update(folder / "model.tsad", LATER, feedback=HARMLESS, out=out),
    ],
)
def test_rows_go_beside_the_model_and_let_it_learn_on(folder, tmp_path, write):
    write(folder, out := tmp_path / "new.tsad")
    assert values_in(out, TRAINING) <= 2  # the channel's lowest and highest
    assert values_in(out, LATER) == 0
    assert values_in(tmp_path / "new.tsad.replay", TRAINING) == 600
    assert tsad.update(out, waves(300, seed=2)).describe()["kept_rows"] > 800


def test_a_model_without_its_buffer_does_all_but_learn(folder, alone, tmp_path, cli):
    assert tsad.load(alone).score(LATER).equals(tsad.load(folder / "model.tsad").score(LATER))
    told = tsad.update(tsad.calibrate(alone, TRAINING), LATER, feedback=HARMLESS, out=tmp_path / "told.tsad")
    assert not told.score(LATER)["anomaly"][300:312].any()
    LATER.to_csv(data := tmp_path / "later.csv", index=False)
    assert "alone.tsad.replay is missing" in cli("update", alone, data, "--out", tmp_path / "2").refusal
    shutil.copy(folder / "model.tsad.replay", tmp_path / "told.tsad.replay")
    assert tsad.update(tmp_path / "told.tsad", LATER).describe()["kept_rows"] > 1000


def test_a_foreign_or_damaged_buffer_is_not_learnt_from(folder, alone, tmp_path):
    tsad.train(LATER, config=CHART, out=tmp_path / "other.tsad")
    contents = {
        "of another model": (tmp_path / "other.tsad.replay").read_bytes(),
        "damaged": (folder / "model.tsad.replay").read_bytes()[:-9],
        "not a tsad replay buffer": b"notes",
    }
    for words, content in contents.items():
        (tmp_path / "alone.tsad.replay").write_bytes(content)
        model = tsad.load(alone)
        with pytest.raises(tsad.TsadError, match=words):
            tsad.update(model, LATER)


def test_a_loaded_model_keeps_its_rows_when_its_files_are_replaced(folder, tmp_path):
    tsad.export(folder / "run", out=(path := tmp_path / "model.tsad"))
    model = tsad.load(path)
    first = tsad.update(model, LATER, out=path)
    assert tsad.update(model, LATER).describe() == first.describe()


def test_a_pickle_holds_no_rows_and_a_copy_loses_none(folder, tmp_path):
    model = tsad.load(folder / "model.tsad")
    (path := tmp_path / "model.pickle").write_bytes(pickle.dumps(model))
    assert values_in(path, TRAINING) <= 2
    restored = pickle.loads(path.read_bytes())
    assert restored.describe() == model.describe()
    with pytest.raises(tsad.TsadError, match="a pickled model"):
        tsad.update(restored, LATER)
    assert tsad.update(copy.deepcopy(model), LATER).describe()["kept_rows"] > 1000


def test_a_users_file_of_the_buffers_name_is_not_replaced(folder, tmp_path):
    (tmp_path / "model.tsad.replay").write_text("notes")
    with pytest.raises(tsad.TsadError, match="would be overwritten"):
        tsad.load(folder / "model.tsad").save(tmp_path / "model.tsad")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model.tsad.replay", "notes")]


@pytest.mark.parametrize(("command", "more"), [("calibrate", {}), ("update", {"feedback": HARMLESS})])
def test_keeping_no_values_leaves_none_behind(folder, tmp_path, command, more):
    model = tsad.export(folder / "run", out=(path := tmp_path / "model.tsad"))
    data = LATER if more else TRAINING
    getattr(tsad, command)(model, data, config={"data": {"keep_values": 0}}, out=path, **more)
    assert [each.name for each in tmp_path.iterdir()] == ["model.tsad"]


def test_the_training_rows_stand_in_for_a_buffer_that_was_never_kept():
    model = tsad.train(TRAINING, config=[CHART, {"data": {"keep_values": 0}}])
    assert tsad.update(model, [TRAINING, waves(600, seed=2)]).describe()["rows"] > 1000
