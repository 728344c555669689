import pytest

from tests.series import timed, waves


@pytest.fixture(scope="session")
def faulty():
    """Waves in which channel b is too high from row 900 to 919."""
    data = timed(waves(2000, seed=1)).assign(label=0)
    data.loc[900:919, "b"] += 3
    data.loc[900:919, "label"] = 1
    return data
