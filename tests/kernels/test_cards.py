"""Every kernel on a pretend card: CUDA's device rules, and how often the host has to wait."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.pretend_card import card_of, pretend_cards
from tsad.doctor import KERNELS
from tsad.kernels.dispatch import CHECK_ROWS, TOLERANCE
from tsad.kernels.engine import CPU, select_engine
from tsad.kernels.lstm import LSTM, lstm
from tsad.kernels.mahalanobis import MAHALANOBIS, mahalanobis
from tsad.kernels.nearest import NEAREST, nearest


@pytest.fixture
def cards():
    with pretend_cards(2) as cards:
        yield cards


@pytest.mark.parametrize("card", [0, 1])
@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.name)
def test_a_kernel_agrees_with_the_cpu_on_either_card(host_cupy, cards, kernel, card):
    device = torch.device("cuda", card)
    for backend in kernel.routines.keys() - {"numba"}:
        assert kernel.error(backend, device, CPU.device) <= TOLERANCE
        assert {card_of(each) for each in kernel.run(backend, device, *kernel.example(40, device))} == {card}
    assert cards.current == 0


def complete_rows(engine):
    errors, _, gaussian, channels = MAHALANOBIS.example(40, engine.device)
    return lambda: mahalanobis(errors, None, gaussian, channels, engine)


def rows_with_holes(engine):
    errors, valid, gaussian, channels = MAHALANOBIS.example(100, engine.device)
    return lambda: mahalanobis(errors, valid, gaussian, channels, engine)


def windows(engine):
    x, layers, head, *_ = LSTM.example(64, engine.device)
    return lambda: lstm(x, layers, head, engine, skip=8)


def tied_neighbours(engine):
    queries, bank, exclude = NEAREST.example(CHECK_ROWS, engine.device)
    return lambda: nearest(queries, bank[:, :50].repeat(1, 2, 1), engine, exclude=exclude)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("case", "syncs_in_torch"), [(complete_rows, 0), (rows_with_holes, 1), (windows, 0), (tied_neighbours, 1)]
)
def test_scoring_kernels_copy_nothing_and_only_torch_waits(
    host_cupy, cards, caplog, backend, case, syncs_in_torch
):
    call = case(select_engine("cuda:1", backend))
    call()  # the first use checks the kernel
    cards.reset()
    call()
    wanted = (0, 0, syncs_in_torch if backend == "torch" else 0)
    assert (cards.uploads, cards.downloads, cards.syncs) == wanted, cards.sites
    assert not caplog.messages


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda x: x + torch.ones(3), "same device"),
        (lambda x: x + torch.ones(3, device="cuda:0"), "same device"),
        (lambda x: torch.ones(3)[x.long()], "indices"),
        (lambda x: x.numpy(), "numpy"),
        (lambda x: x.__dlpack__(), "different CUDA device"),
    ],
)
def test_the_pretend_card_refuses_what_cuda_refuses(cards, mistake, words):
    with pytest.raises((RuntimeError, TypeError, BufferError), match=words):
        mistake(torch.ones(3, device="cuda:1"))


@pytest.mark.parametrize(
    ("call", "wanted"),
    [
        (lambda x: (x * 2).sum(), (0, 0, 0)),
        (lambda x: bool(x.all()), (0, 0, 1)),
        (lambda x: x[x > 0], (0, 0, 1)),
        (lambda x: x[[0, 2]], (1, 0, 1)),
        (lambda x: x.cpu(), (0, 1, 1)),
        (lambda x: torch.ones(3).to(x.device, non_blocking=True), (1, 0, 0)),
        (lambda x: torch.ones(3).copy_(x), (0, 1, 1)),
    ],
)
def test_the_pretend_card_counts_copies_and_syncs(cards, call, wanted):
    call(torch.ones(3, device="cuda:1"))
    assert (cards.uploads, cards.downloads, cards.syncs) == wanted


def test_the_pretend_card_refuses_a_read_that_another_stream_has_not_finished(cards):
    doubled = torch.ones(3, device="cuda") * 2
    with ThreadPoolExecutor(1, initializer=torch.cuda.set_stream, initargs=[None]) as other:
        with pytest.raises(RuntimeError, match="another stream"):
            other.submit(doubled.sum).result()
        torch.cuda.synchronize()
        assert other.submit(doubled.sum).result().is_cuda
