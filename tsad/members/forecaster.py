"""The stacked LSTM as a member: a row is odd when the rows before it did not foretell it."""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from tsad.kernels.engine import Engine
from tsad.members.member import Evidence, Normal, Span
from tsad.members.network import NetworkMember
from tsad.members.network_settings import NetworkSettings
from tsad.members.windows import Blocks, Cut, between_boundaries
from tsad.networks.stacked_lstm import StackedLSTM
from tsad.preprocessing.moving import lagged, leading, moving_mean
from tsad.preprocessing.spikes import despiked

WARM_UP_SHARE = 8  # a block is this many warm-ups long, so warming up adds an eighth to the work
SETTLE = 4  # steps that the network needs, after a stretch starts, before its forecasts count


class ForecasterSettings(NetworkSettings):
    kind: Literal["stacked_lstm"] = "stacked_lstm"
    layers: int = Field(2, ge=1, le=8)
    horizon: int = Field(1, ge=1, le=64)
    """How many rows ahead are predicted."""
    lags: int = Field(2, ge=1, le=64)
    """Only in stored models: how many earlier rows the linear path reads."""
    average: Literal[1] = 1
    """A forecast follows an offset, so a mean of its errors would show none."""


class ForecasterMember(NetworkMember[ForecasterSettings]):
    """Runs over grid blocks, each with a short warm-up, so a row costs about one LSTM step."""

    settings_type = ForecasterSettings
    fewest_steps = 4

    def new_network(self) -> StackedLSTM:
        sizes = self.settings.hidden, self.settings.layers, self.settings.horizon
        return StackedLSTM(self.channels + self.inputs, self.channels, *sizes)

    @classmethod
    def _default_window(cls, normal: Normal) -> int:
        return 48  # the length of a training sequence; scoring runs on for much longer

    @property
    def lead(self) -> int:
        """An aligned window is scored as it was learnt, with no warm-up."""
        return (0 if self.settings.aligned else self.steps // 2) + self.settings.horizon

    @property
    def look_back(self) -> int:
        settings = self.settings
        of_linear_path = settings.lags + settings.despike if settings.linear else 0
        if settings.linear and self.network is None:
            return of_linear_path + 1
        return of_linear_path + self._rows((WARM_UP_SHARE + 1) * self.lead + self.steps)

    @property
    def look_ahead(self) -> int:
        return self._rows(0)

    def forward(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        evidence = super().forward(span, engine, expected=expected)
        settling = self.steps if self.settings.centre else SETTLE
        if boundaries := span.boundaries:
            age = boundaries.of_rows(boundaries.offsets) + boundaries.place
            evidence.score.masked_fill_(age < settling, torch.nan)
        else:
            evidence.score[: max(0, settling * self.factor - span.offset)].fill_(torch.nan)
        return evidence

    def _counted(self, span: Span) -> Tensor:
        """A forecast that starts from a guess is no test."""
        return span.mask & lagged(span.mask, 1, span.boundaries)

    def _constant_cut(self, span: Span) -> Cut:
        if span.boundaries:
            return between_boundaries(span.boundaries, WARM_UP_SHARE * self.lead, lead=self.lead)
        steps = self.steps if self.settings.aligned else WARM_UP_SHARE * self.lead
        return Blocks(len(span), span.offset, steps, self.lead)

    def _past(self, span: Span) -> Span:
        return despiked(span, self.tensors["spikes"]) if self.settings.despike else span

    def _residual(self, span: Span) -> Tensor:
        return self._regression.residual(span, self._past(span))

    def _table(self, span: Span) -> Tensor:
        values, inputs = self._past(span).values, span.context
        if self.settings.centre:  # on the steps before; the stretch's first row stands in for those before it
            moves = values.double() - values[:1]
            values = (moves - moving_mean(lagged(moves), self.steps)).float()
        if self.settings.linear:  # a row's inputs are known when it is forecast
            inputs = leading(inputs)  # no forecast starts from a stretch's last row
        return torch.cat([values, inputs], dim=1) if inputs.shape[1] else values

    def _outputs(self, windows: Tensor, engine: Engine) -> Tensor:
        horizon, steps = self.settings.horizon, windows.shape[1] - self.lead
        predicted = self.network.infer(windows[:, :-1], engine, warm_up=self.lead - horizon)
        by_lag = [predicted[:, horizon - 1 - lag :, lag][:, :steps] for lag in range(horizon)]
        return torch.cat(by_lag, dim=2) if horizon > 1 else by_lag[0]

    def _spoilt(self, lost: Tensor) -> Tensor:
        return lost.unfold(1, self.lead + 1, 1).any(3)
