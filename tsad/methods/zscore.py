"""Forecast z-scores as a method of their own, fitted on the recording that they score."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field

from tsad.errors import TsadError
from tsad.io.chunk import Chunk
from tsad.io.table import Table
from tsad.kernels.engine import Engine
from tsad.members import zscore
from tsad.members.member import Span
from tsad.methods.method import Method, MethodResult, flagged_runs, stretch_starts
from tsad.preprocessing.missing_values import bridged, centre_and_spread


class ZScore(Method):
    """Fits the forecast to a series, and flags the rows that stray from it.

    A channel with a level of its own is rescaled so that reaching it counts as reaching `alarm_level`.
    """

    window: int | None = Field(None, ge=1)
    combine: zscore.Combine = "max"
    alarm_level: float = Field(3.0, ge=1)
    channel_levels: dict[str, Annotated[float, Field(ge=1)]] = {}

    @classmethod
    def completed(cls, options: dict[str, Any], table: Table) -> dict[str, Any]:
        for name in options.get("channel_levels", ()):
            if name not in table.channels:
                known = ", ".join(table.channels[:10]) + (", ..." if len(table.channels) > 10 else "")
                raise TsadError(f"{table.name} has no channel {name!r} to give a level; it has {known}")
        return options

    def run(self, stretches: Sequence[Chunk], channels: Sequence[str], engine: Engine) -> MethodResult:
        centre, scale = centre_and_spread(np.vstack([stretch.values for stretch in stretches]))
        spans = [_span((stretch.values - centre) / scale, engine) for stretch in stretches]
        lags = zscore.checked_lags(self.window, spans)
        weights = zscore.regression(spans, lags)
        mean, spread = zscore.error_moments(spans, weights)
        scored = torch.cat([zscore.forecastable(span, lags) for span in spans])
        z = (torch.cat([zscore.forecast_errors(span, weights) for span in spans]) - mean) / spread * scored
        levels = np.array([self.channel_levels.get(name, self.alarm_level) for name in channels])
        evidence = z.abs() * z.new_tensor(self.alarm_level / levels)

        score = zscore.combined(evidence, scored, self.combine).cpu().numpy()
        top_channel = np.where(score > 0, evidence.argmax(1).cpu().numpy(), -1)
        anomaly = score > (threshold := self._threshold(len(channels)))
        # A stray value upsets the forecasts that read it, so flags that close are one finding.
        findings = flagged_runs(score, anomaly, top_channel, stretch_starts(stretches), merge_gap=lags)
        channel_scores = z.masked_fill(~scored, torch.nan).cpu().numpy()
        return MethodResult(score, anomaly, top_channel, threshold, findings, channel_scores=channel_scores)

    def _threshold(self, channels: int) -> float:
        """As many of its own deviations above a combination's usual value as the level is for one channel."""
        level, usual = self.alarm_level, math.sqrt(2 / math.pi)
        return {
            "max": level,
            "mean": usual + (level - usual) / math.sqrt(channels),
            "squares": channels + (level**2 - 1) * math.sqrt(channels),
        }[self.combine]


def _span(values: np.ndarray, engine: Engine) -> Span:
    filled = torch.as_tensor(np.nan_to_num(bridged(values)), device=engine.device)
    return Span(filled, torch.as_tensor(~np.isnan(values), device=engine.device), filled[:, :0])
