import pytest

import tsad
from tests.archive.recordings import fleet
from tests.series import NO_NETWORKS, timed, waves
from tsad.archive import planner
from tsad.model.fitted import FittedModel


@pytest.fixture(scope="session")
def model():
    return tsad.train(timed(waves(3000)), config=NO_NETWORKS)


@pytest.fixture(scope="session")
def fleet_model():
    return tsad.train(fleet(2000, faults=False), series="unit", config=NO_NETWORKS)


@pytest.fixture(scope="session")
def model_path(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.tsad"
    model.save(path)
    return path


@pytest.fixture
def spans(monkeypatch, model, fleet_model):
    """The length of each span that a model scores in this process."""
    lengths, original = [], FittedModel.score

    def counting(self, chunk, *others):
        lengths.append(len(chunk))
        return original(self, chunk, *others)

    def counting_each(self, chunks, *others, together=FittedModel.score_together):
        lengths.extend(map(len, chunks))
        return together(self, chunks, *others)

    monkeypatch.setattr(FittedModel, "score", counting)
    monkeypatch.setattr(FittedModel, "score_together", counting_each)
    return lengths


@pytest.fixture
def small_parts(monkeypatch):
    """Makes a Parquet file of a few thousand rows large enough to be shared out."""
    monkeypatch.setattr(planner, "SECTION_ROWS", 251)
    monkeypatch.setattr(planner, "SPLIT_BYTES", 0)
