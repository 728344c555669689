"""What every member owes the ensemble. A new kind is tested here as soon as it is registered."""

from functools import cache, partial
from unittest import mock

import numpy as np
import pytest
import torch

from tests.series import waves
from tsad import tuned
from tsad.io.chunk import Chunk
from tsad.kernels.engine import CPU, Engine
from tsad.members.conditional.member import CurvesToTrain, RecurrentToTrain
from tsad.members.member import Normal
from tsad.members.registry import MEMBERS, REGISTERED, type_of
from tsad.preprocessing.roles import Kinds, learn_channels
from tsad.preprocessing.scaling import learn_preparation
from tsad.training.batches import Batches
from tsad.training.conditional import CurvesModule, RecurrentModule
from tsad.training.modules import module_of

KINDS = [kind for kind in MEMBERS if kind not in REGISTERED]
VARIANTS = [
    *({"kind": kind} for kind in KINDS),
    {"kind": "neighbours", "sharp": 0.6},
    {"kind": "neighbours", "causal": True, "longest": 16},
    {"kind": "stacked_lstm", "view": "past", "window": 4},
    {"kind": "encoder_decoder", "view": "others", "window": 7},
    {"kind": "cred", "view": "inputs"},
    {"kind": "cred", "view": "inputs", "width": 0, "hidden": 0},
    {"kind": "neighbours", "causal": True, "longest": 8, "despike": True},
    {"kind": "encoder_decoder", "aligned": True},
    {"kind": "stacked_lstm", "aligned": True, "horizon": 2, "layers": 1},
    {"kind": "neighbours", "view": "level", "longest": 32},
    {"kind": "stacked_lstm", "horizon": 3, "centre": True, "downsample": 2, "window": 24, "layers": 1},
    {"kind": "stacked_lstm", "segmentation": "peaks", "layers": 1},
    {"kind": "encoder_decoder", "segmentation": "wsst", "teacher_forcing": True},
    {"kind": "cred", "segmentation": "peaks", "downsample": 3, "centre": True},
]
every_member = pytest.mark.parametrize(
    "variant", range(len(VARIANTS)), ids=["-".join(map(str, each.values())) for each in VARIANTS]
)


def with_switch(frame):
    return frame.assign(switch=np.arange(len(frame)) // 7 % 2).to_numpy(float, copy=True)


def chunk(values, origin=None):
    return Chunk(values, np.arange(len(values)), origin=origin)


NORMAL = with_switch(waves(2400))
CHANNELS = learn_channels(["a", "b", "c", "switch"], {"": [NORMAL]}, Kinds(), ["switch"])
PREPARATION = learn_preparation(CHANNELS, {"": [chunk(NORMAL)]})


def span(values, origin=None):
    return PREPARATION(PREPARATION.upload(chunk(values, origin), ""))


def trained_briefly(task, spans):
    torch.manual_seed(0)
    if isinstance(task, CurvesToTrain):
        module = CurvesModule(task.new_network(), 0.02, name="it")
        network, batches = module.learner, [[part[None, :256] for part in task.train]] * 30
    elif isinstance(task, RecurrentToTrain):
        hides = task.member.settings.view == "others"
        module = RecurrentModule(task.member.new_network(), 0.02, name="it", hidden_half=hides)
        network, batches = module.network, Batches(task.train, 30, 8, (0,))
    else:
        module = module_of(task, 0.02)
        network, batches = module.network, Batches(task.examples(spans), 30, 8, (0,))
    optimizer = torch.optim.Adam(network.parameters(), 0.02)
    for number in range(len(batches)):
        optimizer.zero_grad()
        module._loss(batches[number])[0].backward()
        optimizer.step()
    return network


def fit(variant):
    whole, member_type = span(with_switch(waves(2700)), origin=0), type_of(VARIANTS[variant])
    train, marked = [whole[:2100]], [(whole, np.arange(2700) >= 2100)]
    trainer = partial(trained_briefly, spans=train)
    normal = Normal(train, [whole[2100:]], 40, 0, [whole], trainer, None, 2, marked=marked)
    with mock.patch.object(tuned, "MEMORY_GAIN", -1):  # so that slow means and recurrent parts are kept
        return member_type.fit(member_type.settings_type(name="it", **VARIANTS[variant]), normal, CPU)


fitted = cache(fit)


def troubled(rows=6000):
    values = with_switch(waves(rows, seed=1))
    values[np.random.default_rng(2).random(values.shape) < 0.002] = np.nan
    values[2500:2600, 1] = np.nan
    values[3100:3130, :3] = np.nan
    values[3500:3540, 0] = 0.3
    return span(values)


def close(ours, theirs):
    torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-3, equal_nan=True)


@every_member
@pytest.mark.parametrize("rows", [1, 2, 9, 41, 700])
def test_answers_for_every_row_of_any_span(variant, rows):
    given = troubled()[2450 : 2450 + rows]
    before = given.values.clone()
    evidence = fitted(variant)(given, CPU, expected=True)
    assert evidence.score.shape == (rows,)
    assert not (evidence.score < 0).any()
    assert not evidence.score.isinf().any()
    assert evidence.shares.shape == (rows, 3)
    assert (evidence.shares >= 0).all()
    sums = evidence.shares.sum(1)
    assert (((sums - 1).abs() < 1e-3) | (sums == 0)).all()
    assert evidence.expected is None or evidence.expected.shape == (rows, 3)
    assert torch.equal(given.values, before)


@every_member
def test_a_score_depends_only_on_the_declared_rows(variant):
    member, whole = fitted(variant), troubled()
    reference = member(whole, CPU).score
    for start in [*np.random.default_rng(3).integers(0, 5800, 6).tolist(), 2590, 3120]:
        lead = min(start, member.look_back)
        part = member(whole[start - lead : start + 37 + member.look_ahead], CPU).score
        close(part[lead : lead + 37], reference[start : start + 37])


@every_member
def test_back_ends_agree(variant):
    member = fitted(variant)
    close(member(troubled(), CPU).score, member(troubled(), Engine(CPU.device, "torch")).score)


@every_member
def test_settings_and_tensors_are_the_whole_member(variant):
    member = fitted(variant)
    settings = member.settings_type.model_validate_json(member.settings.model_dump_json())
    copy = type(member)(settings, {key: value.clone() for key, value in member.saved_tensors().items()})
    close(copy(troubled(), CPU).score, member(troubled(), CPU).score)


@pytest.mark.parametrize("variant", [*range(len(KINDS)), len(KINDS) + 2], ids=[*KINDS, "conditional"])
def test_the_same_seed_gives_the_same_member(variant):
    again = fit(variant).saved_tensors()
    assert all(torch.equal(again[key], value) for key, value in fitted(variant).saved_tensors().items())


@every_member
def test_a_planted_fault_ranks_first_and_is_put_down_to_its_channel(variant):
    values = with_switch(waves(2000, seed=4))
    values[1000:1060, 2] += 6 + 3 * np.random.default_rng(5).standard_normal(60)
    evidence = fitted(variant)(span(values), CPU)
    score = evidence.score.nan_to_num(0)
    assert score[1000:1060].mean() > 2 * torch.cat([score[:700], score[1400:]]).quantile(0.99)
    assert (score[:, None] * evidence.shares)[1000:1060].sum(0).argmax() == 2


@every_member
def test_a_dead_channel_has_no_share_and_does_not_silence_the_others(variant):
    values = with_switch(waves(2000, seed=4))
    values[:, 1] = np.nan
    evidence = fitted(variant)(span(values), CPU)
    assert evidence.score[100:1900].isfinite().all()
    assert evidence.shares[:, 1].max() == 0
