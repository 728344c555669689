"""A folder with the files that the docs and docstrings speak of, in which training is cut short."""

import shutil

import pytest

import tsad
from tests.conftest import ROOT
from tsad.api import training
from tsad.members import registry
from tsad.training.recipe import load_recipe

_BRIEF = {"trainer": {"epochs": 1, "batches": 2}}


@pytest.fixture(scope="session")
def furnished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    shutil.copytree(ROOT / "training", folder / "training")
    (folder / "archive").mkdir()
    tsad.generate(rows=1500, faults=False).drop(columns="label").to_csv(folder / "normal.csv", index=False)
    later = tsad.generate(rows=3000, first_row=1500)
    for name in ("data.csv", "day.csv", "new.csv", "archive/a.csv"):
        later.to_csv(folder / name, index=False)
    model = tsad.train(folder / "normal.csv", out=folder / "model.tsad", preset="fast", config=_BRIEF)
    tsad.score(model, folder / "data.csv", out=folder / "scores.parquet")
    return folder, later


@pytest.fixture
def desk(furnished, tmp_path, monkeypatch):
    """Work in a copy of the folder. The value is the rows of its `data.csv`."""
    folder, later = furnished
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "desk"))
    monkeypatch.setattr(
        training,
        "load_recipe",
        lambda preset, configs, *rest, **base: load_recipe(preset, [*configs, _BRIEF], *rest, **base),
    )
    known = set(registry.REGISTERED)
    yield later.copy()
    for kind in set(registry.REGISTERED) - known:
        del registry.MEMBERS[kind], registry.REGISTERED[kind]
