"""The stacked LSTM as a member: a row is odd when the rows before it did not foretell it."""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from tsad.kernels.engine import Engine
from tsad.members.member import Evidence, Normal, Span
from tsad.members.network import NetworkMember, NetworkSettings
from tsad.networks.stacked_lstm import StackedLSTM
from tsad.preprocessing.segmentation import Windows, constant_windows

_WARM_UP_SHARE = 8  # a block is this many warm-ups long, so warming up adds an eighth to the work
_SETTLE = 4  # steps that the network needs, after a stretch starts, before its forecasts count


class ForecasterSettings(NetworkSettings):
    kind: Literal["stacked_lstm"] = "stacked_lstm"
    layers: int = Field(2, ge=1, le=8)
    horizon: int = Field(1, ge=1, le=64)
    """How many rows ahead are predicted."""


class ForecasterMember(NetworkMember[ForecasterSettings]):
    """Runs over grid blocks, each with a short warm-up, so a row costs about one LSTM step."""

    settings_type = ForecasterSettings
    network: StackedLSTM

    def _build(self, inputs: int, outputs: int) -> StackedLSTM:
        return StackedLSTM(inputs, outputs, self.settings.hidden, self.settings.layers, self.settings.horizon)

    @classmethod
    def _default_window(cls, normal: Normal) -> int:
        return 48  # the length of a training sequence; scoring runs on for much longer

    @property
    def lead(self) -> int:
        return self.steps // 2 + self.settings.horizon

    @property
    def look_back(self) -> int:
        return self._rows((_WARM_UP_SHARE + 1) * self.lead + self.steps)

    @property
    def look_ahead(self) -> int:
        return self._rows(0)

    def score(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        evidence = super().score(span, engine, expected=expected)
        settling = self.steps if self.settings.centre else _SETTLE
        evidence.score[: max(0, settling * self.factor - span.offset)] = torch.nan
        return evidence

    def _counted(self, span: Span) -> Tensor:
        """A value bridged from its neighbours gives the next one away, so that one is no test."""
        return span.mask & torch.cat([span.mask[:1], span.mask[:-1]])

    def _constant_windows(self, span: Span) -> Windows:
        return constant_windows(len(span), span.offset, _WARM_UP_SHARE * self.lead)

    def _table(self, span: Span) -> Tensor:
        table = super()._table(span)
        if not self.settings.centre:
            return table
        # The mean of the steps before; the stretch's first row stands in for those before it.
        padded = torch.cat([span.values[:1].expand(self.steps + 1, -1), span.values[:-1]])
        sums = padded.T.cumsum(1, dtype=torch.float64)
        means = ((sums[:, self.steps :] - sums[:, : -self.steps]) / self.steps).float().T
        return table - torch.nn.functional.pad(means, (0, span.context.shape[1]))

    def _errors(self, windows: Tensor, lost: Tensor | None, engine: Engine) -> tuple[Tensor, Tensor | None]:
        horizon, steps = self.settings.horizon, windows.shape[1] - self.lead
        predicted = self.network.infer(windows[:, :-1], engine, warm_up=self.lead - horizon)
        actual = windows[:, self.lead :, : self.channels]
        errors = [actual - predicted[:, horizon - 1 - lag :, lag][:, :steps] for lag in range(horizon)]
        spoilt = None if lost is None else lost.unfold(1, self.lead + 1, 1).any(3)
        return torch.cat(errors, dim=2) if horizon > 1 else errors[0], spoilt
