"""Forecast z-scores as a method of their own, fitted on the recording that they score."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from tsad.kernels.engine import Engine
from tsad.members.member import Span
from tsad.members.zscore import (
    Combine,
    checked_lags,
    combined,
    error_moments,
    forecast_errors,
    forecastable,
    regression,
)
from tsad.methods.result import MethodResult, flagged_runs, stretch_starts
from tsad.preprocessing.missing_values import bridged, centre_and_spread


def detect_deviations(
    stretches: Sequence[np.ndarray],
    engine: Engine,
    *,
    window: int | None = None,
    combine: Combine = "max",
    alarm_level: float = 3.0,
    channel_levels: np.ndarray | None = None,
) -> MethodResult:
    """Fit the forecast to one series, and flag the rows that stray from it.

    A channel with a level of its own is rescaled so that reaching it counts as reaching `alarm_level`.
    """
    centre, scale = centre_and_spread(np.vstack(stretches))
    spans = [_span((stretch - centre) / scale, engine) for stretch in stretches]
    lags = checked_lags(window, spans)
    weights = regression(spans, lags)
    mean, spread = error_moments(spans, weights)
    scored = torch.cat([forecastable(span, lags) for span in spans])
    z = (torch.cat([forecast_errors(span, weights) for span in spans]) - mean) / spread * scored
    evidence = z.abs() if channel_levels is None else z.abs() * z.new_tensor(alarm_level / channel_levels)

    score = combined(evidence, scored, combine).cpu().numpy()
    top_channel = np.where(score > 0, evidence.argmax(1).cpu().numpy(), -1)
    threshold = _threshold(alarm_level, len(centre), combine)
    # A stray value upsets the forecasts that read it, so flags that close are one finding.
    findings = flagged_runs(score, score > threshold, top_channel, stretch_starts(stretches), merge_gap=lags)
    channel_scores = z.masked_fill(~scored, torch.nan).cpu().numpy()
    return MethodResult(
        score, score > threshold, top_channel, threshold, findings, channel_scores=channel_scores
    )


def _threshold(level: float, channels: int, combine: Combine) -> float:
    """As many of its own deviations above a combination's usual value as `level` is for one channel."""
    usual = math.sqrt(2 / math.pi)
    return {
        "max": level,
        "mean": usual + (level - usual) / math.sqrt(channels),
        "squares": channels + (level**2 - 1) * math.sqrt(channels),
    }[combine]


def _span(values: np.ndarray, engine: Engine) -> Span:
    filled = torch.as_tensor(np.nan_to_num(bridged(values)), device=engine.device)
    return Span(filled, torch.as_tensor(~np.isnan(values), device=engine.device), filled[:, :0])
