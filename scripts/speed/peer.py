"""The default model beside Darts' forecasting anomaly model on a small LSTM, with one thread each."""

import logging
import time
from collections.abc import Callable
from importlib.util import find_spec

import pandas as pd
import torch

import tsad

_PEER_ROWS = 20_000
_LIGHTNING = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


def rates_beside_darts(
    model: tsad.Model, normal: pd.DataFrame, rows: pd.DataFrame
) -> tuple[float, float] | None:
    """Our rows for a CPU second and Darts', from a frame in memory. None without Darts."""
    if not find_spec("darts"):
        return None
    from darts import TimeSeries
    from darts.ad import ForecastingAnomalyModel, NormScorer
    from darts.models import BlockRNNModel

    logging.disable(logging.WARNING)
    train, later = (
        TimeSeries.from_dataframe(each, "time").astype("float32") for each in (normal, rows[:_PEER_ROWS])
    )
    network = BlockRNNModel(
        32, 1, model="LSTM", hidden_dim=32, n_epochs=1, batch_size=1024, pl_trainer_kwargs=_LIGHTNING
    )
    peer = ForecastingAnomalyModel(network, NormScorer())
    peer.fit(train, allow_model_training=True)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    ours = min(_cpu_seconds(lambda: model.score(rows, device="cpu")) for _ in range(3))
    theirs = min(_cpu_seconds(lambda: peer.score(later)) for _ in range(3))
    torch.set_num_threads(threads)
    return len(rows) / ours, len(later) / theirs


def _cpu_seconds(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start
