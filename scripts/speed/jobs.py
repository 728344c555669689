"""Timed work that runs alike on this checkout and on the first release: a line of JSON in, and one out."""

import json
import logging
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from typing import Any
from unittest import mock

import pytorch_lightning as pl
import torch

import tsad

_IS_RELEASE = not hasattr(tsad, "update")
_load = cache(tsad.load)


def train(data: str, out: str) -> list[float]:
    """The default model, and for each of its networks the windows a second of its best epoch."""
    rates: dict[int, float] = {}
    begin = pl.Trainer.__init__

    def with_stopwatch(trainer: pl.Trainer, **options: Any) -> None:
        options["callbacks"].append(_Stopwatch(rates, len(rates)))
        begin(trainer, **options)

    with mock.patch.object(pl.Trainer, "__init__", with_stopwatch):
        tsad.train(data, out=out, device="cpu")
    return list(rates.values())


class _Stopwatch(pl.Callback):
    def __init__(self, rates: dict[int, float], network: int) -> None:
        self._rates, self._network = rates, network

    def on_train_epoch_start(self, *_: Any) -> None:
        self._start, self._windows = time.perf_counter(), 0

    def on_train_batch_end(self, trainer: Any, module: Any, loss: Any, batch: Any, number: int) -> None:
        self._windows += len(batch[0])
        if trainer.is_last_batch:
            rate = self._windows / (time.perf_counter() - self._start)
            self._rates[self._network] = max(rate, self._rates.get(self._network, 0))


def score(model: str, data: str) -> list[float]:
    """The seconds from file to file with one worker, on the clock and of the CPU."""
    with tempfile.TemporaryDirectory() as folder:
        start, used = time.perf_counter(), time.process_time()
        job = tsad.score(_load(model), data, out=f"{folder}/scores", workers=1, device="cpu")
        seconds = [time.perf_counter() - start, time.process_time() - used]
    if job.failed:
        raise RuntimeError(job.failed)
    return seconds


def score_on_host(model: str, data: str) -> list[float]:
    with _release_without_device() if _IS_RELEASE else _without_device():
        return score(model, data)


@cache
def _quiet(*shape: int) -> torch.Tensor:
    return torch.rand(shape) / 10


@contextmanager
def _without_device() -> Iterator[None]:
    """A card does everything between the upload and the download."""
    from tsad.model.fitted import Alarms, FittedModel
    from tsad.scoring.ensemble import Ensemble

    def output(*_: Any, **__: Any) -> Any:
        return SimpleNamespace(expected=None)

    def alarms(_: Any, seen: Any) -> Alarms:
        rows = len(seen.readings.values)
        return Alarms(_quiet(rows), torch.zeros(rows, dtype=torch.int8), _quiet(rows, 1))

    with (
        mock.patch.object(Ensemble, "forward", output),
        mock.patch.object(FittedModel, "alarms", alarms),
    ):
        yield


@contextmanager
def _release_without_device() -> Iterator[None]:
    """There a card does the members' work, and the attribution."""
    evidence = import_module("tsad.detectors.member").Evidence

    def said(_: Any, span: Any, *__: Any, **___: Any) -> Any:
        return evidence(_quiet(len(span)), _quiet(len(span), 1))

    members = {
        "forecaster": "ForecasterMember",
        "network_member": "NetworkMember",
        "neighbours": "NeighboursMember",
    }
    with ExitStack() as stack:
        for module, name in members.items():
            stack.enter_context(mock.patch(f"tsad.detectors.{module}.{name}.score", said))
        stack.enter_context(mock.patch("tsad.ensemble.ensemble.blame", lambda said, *_: said[0].shares))
        yield


if __name__ == "__main__":
    logging.getLogger("tsad").setLevel(logging.ERROR)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), flush=True)
