"""A LightningModule for each network: what it is asked to produce, and the loss on that."""

from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional

from tsad.members.network import NetworkMember
from tsad.networks.cred import CRED
from tsad.networks.encoder_decoder import EncoderDecoder
from tsad.networks.stacked_lstm import StackedLSTM

Batch: TypeAlias = Tensor | Sequence[Tensor]
"""Windows (B, T, columns); or those, their targets (B, T, channels), and which of the targets count."""


class NetworkModule(pl.LightningModule):
    """Trains a network to rebuild its windows."""

    def __init__(self, network: nn.Module, learning_rate: float = 0.01, *, name: str = "") -> None:
        super().__init__()
        self.network: Any = network
        self.learning_rate = learning_rate
        self.name = name
        """The member's, so that a callback can tell the fits of one run apart."""
        self.logs_each_step = True
        """Logging costs a fifth of a step, so tsad's own fits log an epoch's losses at its last."""
        self._losses: list[Tensor] = []

    def forward(self, windows: Tensor) -> Tensor:
        return self.network(windows)

    def attempt(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The network's output, the truth, and which entries count, each (B, T, ..., channels)."""
        windows, targets, mask = _whole(batch)
        return self(windows), targets, mask

    def training_step(self, batch: Batch) -> Tensor:
        loss, size = self._loss(batch)
        self._losses.append(loss.detach())
        if self.logs_each_step or self.trainer.is_last_batch:
            self._log("train", torch.stack(self._losses).mean(), size)
            self._losses.clear()
        return loss

    def validation_step(self, batch: Batch) -> None:
        self._log("held_out", *self._loss(batch))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if isinstance(batch, list | tuple) and all(getattr(part, "device", None) == device for part in batch):
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def setup(self, stage: str) -> None:
        # oneDNN has no half-precision LSTM on most CPUs, and torch does not fall back by itself.
        self._had_onednn = torch.backends.mkldnn.enabled
        if self.trainer.precision != "32-true":
            torch.backends.mkldnn.enabled = False  # type: ignore[assignment]

    def teardown(self, stage: str) -> None:
        torch.backends.mkldnn.enabled = self._had_onednn

    def configure_optimizers(self) -> Any:
        # Lightning cannot clip the gradients of a fused optimiser under mixed precision.
        fused = self.trainer.precision == "32-true" and self.device.type in ("cpu", "cuda")
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, foreach=not fused, fused=fused)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(
            optimizer, max(self.trainer.max_epochs or 1, 1), self.learning_rate / 10
        )
        return [optimizer], [schedule]

    def _loss(self, batch: Batch) -> tuple[Tensor, int]:
        output, truth, counts = self.attempt(batch)
        # Huber's loss, so that the odd anomaly in the training rows is not worth learning.
        losses = functional.smooth_l1_loss(output.float(), truth, reduction="none")
        weights = counts.float()
        return (losses * (weights / weights.sum().clamp_(min=1))).sum(), len(truth)

    def _log(self, stage: str, loss: Tensor, size: int) -> None:
        self.log(f"loss/{stage}", loss, on_step=False, on_epoch=True, sync_dist=True, batch_size=size)


class StackedLSTMModule(NetworkModule):
    """The forecaster of Malhotra et al. (2015), for a Lightning trainer of your own.

    A batch is windows (batch, rows, channels). Each step predicts the `horizon` rows after it.

    Args:
        network: The torch module to train. `of_size` makes one.
        learning_rate: Adam's, which decays to a tenth over the trainer's epochs.
        name: The member's, for callbacks.

    Example:
        >>> import torch
        >>> tsad.StackedLSTMModule.of_size(3, horizon=2)(torch.zeros(5, 16, 3)).shape
        torch.Size([5, 16, 2, 3])
    """

    @classmethod
    def of_size(cls, channels: int, *, hidden: int = 32, layers: int = 2, horizon: int = 1) -> Self:
        """Make a module with a new network.

        Args:
            channels: How many values a row has.
            hidden: The size of each LSTM's state.
            layers: How many LSTMs are stacked.
            horizon: How many rows each step predicts.

        Returns:
            The module, untrained.
        """
        return cls(StackedLSTM(channels, channels, hidden, layers, horizon))

    def attempt(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        (windows, targets, mask), horizon = _whole(batch), self.network.horizon

        def coming(rows: Tensor) -> Tensor:
            """Each step's next `horizon` rows; zero, and so masked, past the window's end."""
            return functional.pad(rows[:, 1:], (0, 0, 0, horizon - 1)).unfold(1, horizon, 1).transpose(2, 3)

        return self(windows[:, :-1]), coming(targets), coming(mask)


class EncoderDecoderModule(NetworkModule):
    """The encoder-decoder of Malhotra et al. (2016), for a Lightning trainer of your own.

    A batch is windows (batch, rows, channels), which it rebuilds.

    Args:
        network: The torch module to train. `of_size` makes one.
        learning_rate: Adam's, which decays to a tenth over the trainer's epochs.
        name: The member's, for callbacks.

    Example:
        >>> import torch
        >>> tsad.EncoderDecoderModule.of_size(3)(torch.zeros(5, 16, 3)).shape
        torch.Size([5, 16, 3])
    """

    teacher_forcing = False
    """Feed the decoder the true rows in training."""

    @classmethod
    def of_size(cls, channels: int, *, hidden: int = 32) -> Self:
        """Make a module with a new network.

        Args:
            channels: How many values a row has.
            hidden: The size of each LSTM's state.

        Returns:
            The module, untrained.
        """
        return cls(EncoderDecoder(channels, channels, hidden))

    def attempt(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        windows, targets, mask = _whole(batch)
        teacher = targets if self.training and self.teacher_forcing else None
        return self.network(windows, teacher), targets, mask


class CredModule(NetworkModule):
    """CRED (Trentini 2021), for a Lightning trainer of your own.

    A batch is windows (batch, rows, channels), which it rebuilds from a code of `code` numbers.

    Args:
        network: The torch module to train. `of_size` makes one.
        learning_rate: Adam's, which decays to a tenth over the trainer's epochs.
        name: The member's, for callbacks.

    Example:
        >>> import torch
        >>> tsad.CredModule.of_size(3, code=4)(torch.zeros(5, 16, 3)).shape
        torch.Size([5, 16, 3])
    """

    @classmethod
    def of_size(cls, channels: int, *, hidden: int = 32, code: int = 12) -> Self:
        """Make a module with a new network.

        Args:
            channels: How many values a row has.
            hidden: The size of each LSTM's state.
            code: How many numbers a window is rebuilt from.

        Returns:
            The module, untrained.
        """
        return cls(CRED(channels, channels, hidden, code))


_MODULES = {"stacked_lstm": StackedLSTMModule, "encoder_decoder": EncoderDecoderModule, "cred": CredModule}


def module_of(member: NetworkMember[Any], learning_rate: float) -> NetworkModule:
    kind = _MODULES.get(member.settings.kind, NetworkModule)
    module = kind(member.new_network(), learning_rate, name=str(member.settings.name))
    module.logs_each_step = False
    if isinstance(module, EncoderDecoderModule):
        module.teacher_forcing = member.settings.teacher_forcing
    return module


def _whole(batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    windows, *rest = [batch] if isinstance(batch, Tensor) else batch
    targets = rest[0] if rest else windows
    return windows, targets, rest[1] if len(rest) > 1 else torch.ones_like(targets, dtype=torch.bool)
