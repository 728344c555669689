import pytest

from tests.alarms.plant import trained


@pytest.fixture(scope="package")
def plant_model():
    return trained()
