import numpy as np
import pytest
import torch

from tests.series import waves
from tsad.kernels.engine import CPU
from tsad.members.downsampling import downsample, upsample
from tsad.members.member import Normal, Span
from tsad.members.neighbours import NeighboursMember, NeighboursSettings


def span(values, **keywords):
    values = torch.tensor(np.asarray(values), dtype=torch.float32)
    return Span(values, torch.ones_like(values, dtype=torch.bool), values[:, :0], **keywords)


def fit(values, **settings):
    normal = Normal([], [], 40, 0, [span(values, origin=0)])
    return NeighboursMember.fit(NeighboursSettings(**settings), normal, CPU)


def test_the_bank_does_not_grow_with_the_data():
    sizes = [
        sum(each.numel() for each in fit(waves(rows), bank=64).saved_tensors().values())
        for rows in (2000, 20_000)
    ]
    assert sizes[0] == sizes[1]


def test_training_rows_are_not_matched_to_themselves():
    values = waves(1000, 1).to_numpy(copy=True)
    values[500:520] = 3
    member = fit(values, longest=16, bank=2000)
    assert member(span(values), CPU).score.max() == 0
    assert 480 < member(span(values, origin=0), CPU).score.argmax() < 540


@pytest.mark.parametrize(("view", "sees"), [("shape", False), ("level", True)])
def test_only_the_level_view_sees_a_lasting_offset(view, sees):
    score = fit(waves(2000), view=view, longest=32)(span(waves(1000, seed=1) + 3), CPU).score
    assert (score.median() > 1) == sees


def test_downsampling_keeps_peaks_and_follows_the_grid():
    rows = span([[0], [5], [-1], [-7], [2], [1], [3]], offset=1)
    coarse = downsample(rows, 3)
    assert coarse.values[:, 0].tolist() == [5, -7, 3]
    assert upsample(torch.arange(3), rows, 3).tolist() == [0, 0, 1, 1, 1, 2, 2]


@pytest.mark.parametrize(("channels", "kept"), [(128, 32), (256, 16), (1000, 8)])
def test_very_wide_data_keeps_a_smaller_bank(channels, kept):
    member = fit(np.random.default_rng(0).normal(size=(100, channels)), longest=8, bank=64)
    assert member.tensors["bank.8"].shape[1] == kept
