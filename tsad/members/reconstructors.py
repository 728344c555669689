"""The encoder-decoder and CRED as members: a row is odd when its window cannot be rebuilt there."""

from typing import Literal, TypeVar

from pydantic import Field
from torch import Tensor

from tsad.kernels.engine import Engine
from tsad.members.member import Span
from tsad.members.network import NetworkMember
from tsad.members.network_settings import NetworkSettings
from tsad.members.windows import Cut, between_boundaries, in_phase, tiles
from tsad.networks.cred import CRED
from tsad.networks.encoder_decoder import EncoderDecoder


class EncoderDecoderSettings(NetworkSettings):
    kind: Literal["encoder_decoder"] = "encoder_decoder"
    teacher_forcing: bool = False
    """Feed the decoder true rows in training, as the paper does, and not its own output as in scoring."""


class CredSettings(NetworkSettings):
    kind: Literal["cred"] = "cred"
    code: int = Field(12, ge=1, le=1024)
    """The width of the code, which is kept narrower than the window."""


R = TypeVar("R", bound=NetworkSettings)


class Reconstructor(NetworkMember[R]):
    """Rebuilds windows that do not overlap, so a row costs one step of each LSTM.

    A linear path reads only the row's inputs. Unlike a forecast, it does not follow a lasting offset.
    """

    @property
    def look_back(self) -> int:
        return self._rows(self.steps) + self.settings.average - 1

    @property
    def look_ahead(self) -> int:
        return self._rows(self.steps - self.settings.linear)

    @property
    def shortest_joined(self) -> int:
        return self.steps

    def _constant_cut(self, span: Span) -> Cut | None:
        if span.boundaries:
            return between_boundaries(span.boundaries, self.steps, inside=True)
        if len(span) < self.steps:
            return None
        cut = in_phase if self.settings.aligned else tiles
        return cut(len(span), span.offset, self.steps, span.values.device)

    @property
    def _centres_windows(self) -> bool:
        return self.settings.centre

    def _outputs(self, windows: Tensor, engine: Engine) -> Tensor:
        return self.network.infer(windows, engine)

    def _spoilt(self, lost: Tensor) -> Tensor:
        return lost.any(1, keepdim=True).expand_as(lost)


class EncoderDecoderMember(Reconstructor[EncoderDecoderSettings]):
    settings_type = EncoderDecoderSettings

    def new_network(self) -> EncoderDecoder:
        return EncoderDecoder(self.channels + self.inputs, self.channels, self.settings.hidden)


class CredMember(Reconstructor[CredSettings]):
    settings_type = CredSettings

    def new_network(self) -> CRED:
        room = self.steps * (self.channels + self.inputs if self.settings.linear else 1) - 1
        code = max(min(self.settings.code, room), 1)
        return CRED(self.channels + self.inputs, self.channels, self.settings.hidden, code)
