"""Timed work that runs alike on this checkout and on the last release: a line of JSON in, and one out."""

import json
import logging
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import cache
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch

import tsad

_load = cache(tsad.load)


def train(data: str, out: str, config: Sequence[dict[str, Any]] = ()) -> float:
    """The seconds that the default model takes."""
    start = time.perf_counter()
    tsad.train(data, out=out, config=config, device="cpu")
    return time.perf_counter() - start


def score(model: str, data: str) -> float:
    """The seconds from file to file, with one worker."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        job = tsad.score(_load(model), data, out=f"{folder}/scores", workers=1, device="cpu")
        seconds = time.perf_counter() - start
    if job.failed:
        raise RuntimeError(job.failed)
    return seconds


def score_on_host(model: str, data: str) -> float:
    """A card does everything between the upload and the download."""
    from tsad.alarms.decider import Alarms, Decider
    from tsad.scoring.ensemble import Ensemble

    _load(model)  # which tries the model out, and so cannot be stubbed

    def output(_: Any, readings: Any, *__: Any, **___: Any) -> Any:
        rows, channels = readings.values.shape
        expected = _quiet(channels, rows, torch.float64).T
        return mock.Mock(expected=expected, spread=expected, unsettled=None)

    def alarms(_: Any, seen: Any) -> Alarms:
        rows = len(seen.readings.values)
        reason = torch.zeros(rows, dtype=torch.int8)
        return Alarms(_quiet(1, rows)[0], reason, _quiet(rows, 1), seen.expected)

    with mock.patch.object(Ensemble, "forward", output), mock.patch.object(Decider, "__call__", alarms):
        return score(model, data)


def read_and_write(data: str) -> float:
    """The seconds that Arrow alone needs to read the rows, and to write a result's columns."""
    rows = pq.read_metadata(data).num_rows
    names = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["name"])
    columns = {
        "score": _quiet(1, rows)[0].numpy(),
        "anomaly": np.zeros(rows, np.int8),
        "top": names,
        "reason": names,
    }
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        table = pa.table({"time": pq.read_table(data)["time"], **columns})
        pq.write_table(table, f"{folder}/scores", use_dictionary=["top", "reason"])
        return time.perf_counter() - start


@cache
def _quiet(rows: int, columns: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
    return torch.rand(rows, columns, dtype=dtype) / 10


if __name__ == "__main__":
    logging.getLogger("tsad").setLevel(logging.ERROR)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), flush=True)
