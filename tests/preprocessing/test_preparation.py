import numpy as np
import pytest
import torch

from tests.series import waves
from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.preprocessing import gaps
from tsad.preprocessing.channels import Role
from tsad.preprocessing.moving import ends_run, moving_mean, trailing_sum
from tsad.preprocessing.preparation import difference
from tsad.preprocessing.roles import Kinds, learn_channels
from tsad.preprocessing.scaling import learn_preparation

ROWS = 2000
RANDOM = np.random.default_rng(0)
COLUMNS = {
    "wave": waves(ROWS)["a"].to_numpy(),
    "slow_wave": np.sin(np.arange(ROWS) * 2 * np.pi / 600),
    "trend": np.arange(ROWS) / 100 + RANDOM.normal(size=ROWS),
    "line": 1e4 + np.arange(ROWS) / 97,
    "switch": RANDOM.integers(0, 2, ROWS),
    "meter": RANDOM.random(ROWS).cumsum(),
    "vane": RANDOM.normal(0, 8, ROWS) % 360,
    "wind_dir": RANDOM.normal(200, 8, ROWS),
    "coarse": np.arange(ROWS) // 20 % 5,
    "unsent": np.zeros(ROWS),
    "constant": np.full(ROWS, 0.1),
}


def learn(names, inputs=(), **kinds):
    values = np.column_stack([COLUMNS[name] for name in names]).astype(float)
    channels = learn_channels(names, {"": [values]}, Kinds(**kinds), inputs)
    return learn_preparation(channels, {"": [Chunk(values, np.arange(ROWS))]}), values


def prepared(preparation, values):
    readings = preparation.upload(Chunk(values, np.arange(len(values))), "")
    return preparation(readings), readings


def test_each_channel_gets_its_role():
    assert learn(list(COLUMNS))[0].channels.roles == {
        **dict.fromkeys(["wave", "slow_wave", "coarse", "constant"], Role.MEASURED),
        **dict.fromkeys(["trend", "line"], Role.DIFFERENCED),
        **dict.fromkeys(["vane", "wind_dir"], Role.ANGLE),
        "switch": Role.CONTEXT,
        "meter": Role.COUNTER,
        "unsent": Role.IDLE,
    }


@pytest.mark.parametrize("names", [["switch", "unsent"], ["wave", "unsent"]])
def test_switches_alone_and_zeros_without_switches_are_scored(names):
    assert set(learn(names)[0].channels.roles.values()) == {Role.MEASURED}


def test_roles_can_be_named_and_a_wrong_name_is_refused():
    names = ["wave", "trend", "switch", "meter", "line"]
    preparation, _ = learn(names, ["meter"], context=(), difference=("W*", "*none*"), counters=("line",))
    roles = [Role.DIFFERENCED, Role.MEASURED, Role.MEASURED, Role.INPUT, Role.COUNTER]
    assert list(preparation.channels.roles.values()) == roles
    with pytest.raises(TsadError, match="'wavy'"):
        learn(["wave"], difference=("wavy",))
    with pytest.raises(TsadError, match="nothing is left"):
        learn(["wave"], ["wave"])


def test_a_restart_and_a_pass_through_north_are_ordinary_steps():
    preparation, values = learn(["meter", "wind_dir"])
    values[1000:, 0] -= values[1000, 0]
    values[:, 1] = (values[:, 1] + 160) % 360
    assert prepared(preparation, values)[0].values.abs().max() < 5


def test_restoring_undoes_preparing():
    preparation, values = learn(["wave", "trend", "meter", "switch"])
    span, readings = prepared(preparation, values)
    np.testing.assert_allclose(preparation.restore(span.values, span, readings), values[:, :3], atol=1e-5)


def test_a_missing_input_takes_after_the_channels_that_it_explains():
    COLUMNS["load"] = 3 * COLUMNS["wave"] + 10
    preparation, values = learn(["wave", "load"], ["load"])
    del COLUMNS["load"]
    whole = prepared(preparation, values)[0].context[110:200].clone()
    values[100:200, 1] = np.nan
    np.testing.assert_allclose(prepared(preparation, values)[0].context[110:200], whole, atol=0.05)


def test_differencing_by_hand():
    column = torch.tensor([[1.0], [3], [np.nan], [10], [4]])
    np.testing.assert_array_equal(difference(column)[:, 0], [0, 2, np.nan, 0, -6])


def test_short_gaps_are_bridged():
    line = torch.arange(20.0)[:, None]
    values = line.clone()
    values[0] = values[5:8] = values[10:14] = torch.nan
    assert (gaps.interpolated(values, 3) != line).nonzero()[:, 0].tolist() == [0, 10, 11, 12, 13]
    assert gaps.interpolated(values, ends=True)[:, 0].tolist() == [1, *range(1, 20)]
    np.testing.assert_array_equal(gaps.carried(values, 3)[4:15, 0], [4, 4, 4, 4, 8, 9, 9, 9, 9, np.nan, 14])


@pytest.mark.parametrize("solver", ["_by_pattern", "_row_by_row"])
def test_filling_is_the_conditional_mean(solver, monkeypatch):
    monkeypatch.setattr(gaps, "_by_pattern", getattr(gaps, solver))
    random = np.random.default_rng(1)
    covariance = np.cov(random.normal(size=(11, 20)))
    values = np.where(random.random((50, 11)) < 0.3, np.nan, random.normal(size=(50, 11)))
    values = np.r_[values, values[[3, 7] * 10] * random.normal(size=(20, 11))]  # some holes are common
    filled = gaps.filled_from_others(torch.tensor(values), torch.tensor(np.linalg.inv(covariance)))
    for row, ours in zip(values, filled, strict=True):
        seen = ~np.isnan(row)
        np.testing.assert_allclose(
            ours, covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], row[seen])
        )


@pytest.mark.parametrize("length", [1, 2, 5, 8, 31, 100])
def test_runs_and_moving_means_match_a_loop(length):
    flags = np.random.default_rng(length).random(80) < 0.93
    windows = [flags[max(row - length + 1, 0) : row + 1] for row in range(80)]
    assert ends_run(torch.tensor(flags), length).tolist() == [each.sum() == length for each in windows]
    means = moving_mean(torch.tensor(flags).double(), length)
    np.testing.assert_allclose(means, [each.sum() / length for each in windows])


@pytest.mark.parametrize("width", [1, 2, 8, 32])
def test_trailing_sums_match_a_loop(width):
    rows = torch.from_numpy(np.random.default_rng(width).standard_normal((20, 3)))
    windows = [rows[max(row - width + 1, 0) : row + 1] for row in range(20)]
    np.testing.assert_allclose(trailing_sum(rows, width), [each.sum(0) for each in windows])
    assert trailing_sum(rows > 1, width).tolist() == [(each > 1).any(0).tolist() for each in windows]
