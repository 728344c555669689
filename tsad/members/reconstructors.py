"""The encoder-decoder and CRED as members: a row is odd when its window cannot be rebuilt there."""

from typing import Literal, TypeVar

import numpy as np
from pydantic import Field
from torch import Tensor

from tsad.kernels.engine import Engine
from tsad.members.member import Span
from tsad.members.network import NetworkMember, NetworkSettings
from tsad.networks.cred import CRED
from tsad.networks.encoder_decoder import EncoderDecoder
from tsad.preprocessing.segmentation import Windows, constant_windows


class EncoderDecoderSettings(NetworkSettings):
    kind: Literal["encoder_decoder"] = "encoder_decoder"
    teacher_forcing: bool = False
    """Feed the decoder true rows in training, as the paper does, and not its own output as in scoring."""


class CredSettings(NetworkSettings):
    kind: Literal["cred"] = "cred"
    code: int = Field(12, ge=1, le=1024)
    """The width of the code, which is kept narrower than the window."""


R = TypeVar("R", EncoderDecoderSettings, CredSettings)


def centred(windows: Tensor, channels: int) -> Tensor:
    """Windows less their own mean, in the first `channels` columns."""
    means = windows.mean(1, keepdim=True)
    means[..., channels:] = 0
    return windows - means


class _Reconstructor(NetworkMember[R]):
    """Rebuilds windows that do not overlap, so a row costs one step of each LSTM."""

    network: EncoderDecoder | CRED

    @property
    def look_back(self) -> int:
        return self._rows(self.steps)

    @property
    def look_ahead(self) -> int:
        return self._rows(self.steps)

    def _constant_windows(self, span: Span) -> Windows | None:
        if len(span) < self.steps:
            return None
        windows = constant_windows(len(span), span.offset, self.steps)
        return windows._replace(starts=np.clip(windows.starts, 0, len(span) - self.steps))

    def _errors(self, windows: Tensor, lost: Tensor | None, engine: Engine) -> tuple[Tensor, Tensor | None]:
        if self.settings.centre:
            windows = centred(windows, self.channels)
        spoilt = None if lost is None else lost.any(1, keepdim=True).expand_as(lost)
        return windows[..., : self.channels] - self.network.infer(windows, engine), spoilt


class EncoderDecoderMember(_Reconstructor[EncoderDecoderSettings]):
    settings_type = EncoderDecoderSettings

    def _build(self, inputs: int, outputs: int) -> EncoderDecoder:
        return EncoderDecoder(inputs, outputs, self.settings.hidden)


class CredMember(_Reconstructor[CredSettings]):
    settings_type = CredSettings

    def _build(self, inputs: int, outputs: int) -> CRED:
        return CRED(inputs, outputs, self.settings.hidden, min(self.settings.code, self.steps - 1))
