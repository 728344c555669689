import numpy as np
import pytest

from tests.series import waves
from tsad.errors import TsadError
from tsad.preprocessing.gaps import LONGEST_BRIDGE, bridge, fill_from_others
from tsad.preprocessing.preparation import STUCK_ROWS, Role, difference
from tsad.preprocessing.scaling import learn_preparation

ROWS = 2000
RANDOM = np.random.default_rng(0)
COLUMNS = {
    "wave": waves(ROWS)["a"].to_numpy(),
    "slow_wave": np.sin(np.arange(ROWS) * 2 * np.pi / 600),
    "trend": np.arange(ROWS) / 100 + RANDOM.normal(size=ROWS),
    "switch": RANDOM.integers(0, 2, ROWS),
    "meter": RANDOM.random(ROWS).cumsum(),
    "coarse": np.arange(ROWS) // 20 % 5,
    "unsent": np.zeros(ROWS),
    "constant": np.full(ROWS, 0.1),
}


def learn(names, **options):
    values = np.column_stack([COLUMNS[name] for name in names]).astype(float)
    return learn_preparation(names, {"": [values]}, **options), values


def test_each_channel_gets_its_role():
    assert learn(list(COLUMNS))[0].roles == (
        Role.MEASURED, Role.MEASURED, Role.DIFFERENCED, Role.CONTEXT,
        Role.DIFFERENCED, Role.MEASURED, Role.IDLE, Role.MEASURED,
    )  # fmt: skip


@pytest.mark.parametrize("names", [["switch", "unsent"], ["wave", "unsent"]])
def test_switches_alone_and_zeros_without_switches_are_judged(names):
    assert set(learn(names)[0].roles) == {Role.MEASURED}


def test_roles_can_be_named_and_a_wrong_name_is_refused():
    preparation, _ = learn(["wave", "trend", "switch"], context=(), differenced=("W*", "*none*"))
    assert preparation.roles == (Role.DIFFERENCED, Role.MEASURED, Role.MEASURED)
    with pytest.raises(TsadError, match="'wavy'"):
        learn(["wave"], differenced=("wavy",))


def test_a_rare_command_is_a_hint_and_a_held_or_foreign_value_an_alarm():
    preparation, values = learn(["wave", "switch", "unsent", "constant"])
    assert preparation.apply(values.astype(np.float32).astype(float), "").breaches is None
    values[100, 2], values[200:230, 2], values[300, 1], values[400, 3] = 1, 1, 7, 0.1001
    floors = preparation.apply(values, "").breaches
    assert 0 < floors[100, 2] < 1
    assert min(floors[220, 2], floors[300, 1], floors[400, 3]) > 1


def test_a_differenced_channel_alarms_far_from_its_range_unless_it_is_a_meter():
    preparation, values = learn(["slow_wave", "trend", "meter"], differenced=("*",))
    assert preparation.apply(values + np.array([5, 200, 1e9]), "").breaches is None
    assert (preparation.apply(values + np.array([15, 1000, 0]), "").breaches[:, :2] > 1).all()


@pytest.mark.parametrize("start", [100, 107, 115])
def test_a_restless_channel_alarms_once_it_has_stuck(start):
    preparation, values = learn(["wave", "coarse"])
    values[start : start + STUCK_ROWS + 1] = values[start]
    stuck = np.argwhere(preparation.apply(values, "").breaches > 1).tolist()
    assert stuck == [[start + STUCK_ROWS - 1, 0], [start + STUCK_ROWS, 0]]


def test_restoring_undoes_preparing():
    preparation, values = learn(["wave", "trend", "switch"])
    prepared = preparation.apply(values, "").values
    restored = preparation.restore(prepared, prepared, values, "")
    np.testing.assert_allclose(restored[:, :2], values[:, :2], atol=1e-5)
    assert np.isnan(restored[:, 2]).all()


def test_differencing_by_hand():
    column = np.array([[1.0], [3], [np.nan], [10], [4]])
    np.testing.assert_array_equal(difference(column)[:, 0], [0, 2, np.nan, 0, -6])


def test_only_short_inner_gaps_are_bridged():
    line = np.arange(40.0)[:, None]
    values = line.copy()
    values[0] = values[5 : 5 + LONGEST_BRIDGE] = values[20 : 21 + LONGEST_BRIDGE] = np.nan
    bridge(values)
    assert np.flatnonzero(values != line).tolist() == [0, *range(20, 21 + LONGEST_BRIDGE)]


def test_filling_is_the_conditional_mean():
    random = np.random.default_rng(1)
    covariance = np.cov(random.normal(size=(11, 20)))
    values = np.where(random.random((50, 11)) < 0.3, np.nan, random.normal(size=(50, 11)))
    filled = values.copy()
    fill_from_others(filled, np.linalg.inv(covariance))
    for row, ours in zip(values, filled, strict=True):
        seen = ~np.isnan(row)
        np.testing.assert_allclose(
            ours, covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], row[seen])
        )
