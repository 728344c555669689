from contextlib import ExitStack

import pytest

import tsad
from tests.alarms.conftest import plant_model
from tests.archive.conftest import fleet_model, model, model_path
from tests.archive.recordings import fleet

__all__ = ["fleet_model", "model", "model_path", "plant_model"]


@pytest.fixture(scope="session")
def fleet_path(fleet_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("fleet") / "fleet.tsad"
    fleet_model.save(path)
    tsad.Stream(path).push(fleet(1100))  # so that the forks find their kernels loaded
    return path


@pytest.fixture
def serve(fleet_path, tmp_path):
    """Starts the real server, on the state in `tmp_path`."""
    from serving.served import Served

    with ExitStack() as stack:
        yield lambda *options, model=fleet_path, **others: stack.enter_context(
            Served(model, tmp_path / "state", *options, **others)
        )
