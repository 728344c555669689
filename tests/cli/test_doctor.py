import re

import pytest
import torch

from tsad import doctor
from tsad.kernels.nearest import NEAREST


def test_doctor_lists_versions_and_devices_and_passes(cli):
    outcome = cli("doctor")
    assert outcome.status == 0
    assert re.search(rf"torch +{re.escape(torch.__version__.split('+')[0])}", outcome.out)
    assert re.search(r"^  cuda", outcome.out, re.MULTILINE)
    for kernel in "lstm", "mahalanobis", "nearest", "cluster_moments", "reassign":
        assert re.search(rf"{kernel} +cpu numba +ok", outcome.out)


@pytest.mark.parametrize("fault", [lambda distance, index: (distance, index + 1), lambda *_: 1 / 0])
def test_a_wrong_kernel_is_named_and_exits_with_1(cli, monkeypatch, fault):
    monkeypatch.setitem(NEAREST.routines, "numba", lambda *given: fault(*NEAREST.routines["torch"](*given)))
    outcome = cli("doctor")
    assert outcome.status == 1
    assert re.findall(r"(\w+) +cpu numba +FAILED", outcome.out) == ["nearest"]
    assert "--backend torch" in outcome.err


def test_bench_gives_a_rate_for_each_workload_and_engine(cli, monkeypatch):
    monkeypatch.setattr(doctor, "_BENCH_ROWS", 256)
    monkeypatch.setattr(doctor, "_BENCH_SECONDS", 0)
    outcome = cli("doctor", "--bench")
    assert outcome.status == 0
    for workload in doctor.workloads():
        assert re.search(rf"\| {workload.name} +\| +[\d,]+ +1\.0x \| +[\d,]+ +[\d.]+x \|", outcome.out)


@pytest.mark.gpu
def test_doctor_checks_the_card(cli):
    outcome = cli("doctor")
    assert outcome.status == 0
    assert re.search(r"nearest +cuda:0 cuda +ok", outcome.out)
