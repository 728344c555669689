import numpy as np
import pytest
import torch

import tsad
from scripts.bench_methods import precision_and_recall, stuck_sensor
from tsad.io.chunk import Chunk
from tsad.kernels.engine import CPU, Engine
from tsad.members.camdats import CamdatsMember, CamdatsSettings
from tsad.members.level_clusters import group_levels
from tsad.members.member import Normal, Span
from tsad.methods.camdats import Camdats

TORCH = Engine(torch.device("cpu"), "torch")


def cycles(rows, channels=2, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.2, (rows, channels))
    return np.sin(np.arange(rows)[:, None] * np.pi / 12 + np.arange(channels)) + noise


def naive_scores(values, size):
    """The thesis's four steps, with every point against every cluster."""
    scaled = (values - values.mean(axis=0)) / values.std(axis=0)
    points = np.column_stack([np.arange(len(values)), scaled])
    floor = np.diag([0.01 + 1 / 12] + [0.01] * values.shape[1])
    labels = np.arange(len(values)) // size
    for _ in range(50):
        distances = []
        for own in (points[labels == label] for label in np.unique(labels)):
            offsets, covariance = points - own.mean(axis=0), np.cov(own.T, bias=True) + floor
            inverse = np.linalg.inv(covariance) * np.linalg.det(covariance) ** (0.5 / len(floor))
            distances.append((offsets @ inverse * offsets).sum(axis=1))
        labels = np.argmin(distances, axis=0)
    founders, pattern = [], np.empty(len(values), int)
    for label in sorted(set(labels), key=lambda label: points[labels == label, 0].mean()):
        level = scaled[labels == label].mean(axis=0)
        near = [number for number, founder in enumerate(founders) if (abs(level - founder) <= 1).all()]
        pattern[labels == label] = near[0] if near else len(founders)
        founders += [] if near else [level]
    return len(values) / np.bincount(pattern)[pattern]


@pytest.mark.parametrize("engine", [CPU, TORCH])
@pytest.mark.parametrize("channels", [1, 3])
def test_equals_the_naive_method(engine, channels):
    values = cycles(500, channels)
    values[205:240, -1] -= 4
    outcome = Camdats(window=24).run([Chunk(values, np.arange(500))], "abc"[:channels], engine)
    np.testing.assert_allclose(outcome.score, naive_scores(values, 24))
    assert outcome.anomaly[210:235].all()
    assert (outcome.top_channel[210:235] == channels - 1).all()


@pytest.mark.parametrize("shape", ["shallow cycle", "deep cycle", "uneven days"])
def test_finds_a_stuck_sensor_with_default_settings(shape):
    frame, stuck = stuck_sensor(shape, seed=0)
    assert min(precision_and_recall(tsad.detect(frame, method="camdats")["anomaly"], stuck)) >= 0.9


def test_a_cluster_joins_the_first_pattern_near_it_in_every_channel():
    levels = np.array([[0, 0], [1.5, 0], [0.9, 0], [0, 1.5], [np.nan, 1.4]])
    assert list(group_levels(levels, 1.0)[0]) == [0, 1, 0, 2, 2]


def span(values, offset=0):
    values = torch.as_tensor(values, dtype=torch.float32)
    return Span(values.nan_to_num(), ~values.isnan(), values[:, :0], offset, values.isnan())


@pytest.fixture(scope="module")
def member():
    return CamdatsMember.fit(CamdatsSettings(), Normal([span(cycles(1500))], [], 24, 0), CPU)


def test_the_member_scores_a_new_level_highest_and_blames_its_channel(member):
    values = cycles(1000, seed=1)
    values[400:500, 1] += 3
    values[700:710] = np.nan
    values[420:430, 0] = np.nan
    evidence = member(span(values), CPU)
    assert evidence.score[410:490].min() > 10 * evidence.score.nanmedian()
    assert (evidence.shares[410:490, 1] > 0.7).all()
    assert evidence.score.isnan().nonzero()[:, 0].tolist() == list(range(700, 710))


@pytest.mark.parametrize(("start", "stop"), [(0, 1), (479, 481), (613, 900), (1199, 1200)])
def test_the_member_needs_only_its_halo(member, start, stop):
    whole = span(cycles(1200, seed=2) + np.linspace(0, 4, 1200)[:, None])
    first = max(start - member.look_back, 0)
    part = member(whole[first : stop + member.look_ahead], CPU).score
    assert torch.equal(part[start - first : stop - first], member(whole, CPU).score[start:stop])
