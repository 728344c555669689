import pytest
import torch

from tsad.errors import TsadError
from tsad.kernels.engine import select_engine, usable_cards


@pytest.mark.parametrize(
    ("cards", "device", "backend", "wanted"),
    [
        (0, "auto", "auto", ("cpu", "numba")),
        (1, "auto", "auto", ("cuda", "cuda")),
        (1, "cpu", "torch", ("cpu", "torch")),
        (2, "cuda:1", "torch", ("cuda:1", "torch")),
    ],
)
def test_flags_choose_the_device_and_back_end(monkeypatch, cards, device, backend, wanted):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cards > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: cards)
    engine = select_engine(device, backend)
    assert (str(engine.device), engine.preferred) == wanted


@pytest.mark.parametrize(
    "device", ["gpu", "cuda:", "cuda:-1", "cuda:x", "cpu:0", "cuda:99", "cuda:00", "cuda:٠"]
)
def test_a_bad_device_is_one_clear_line(monkeypatch, device):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(TsadError, match=r"use .*cpu"):
        select_engine(device)


def test_a_card_that_the_driver_cannot_start_is_not_offered(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert usable_cards() == 0
    assert select_engine().device.type == "cpu"
    with pytest.raises(TsadError, match="can use 0 NVIDIA cards"):
        select_engine("cuda:1")


def test_a_bad_back_end_is_one_clear_line():
    with pytest.raises(TsadError, match="use auto or torch"):
        select_engine("cpu", "numba")
