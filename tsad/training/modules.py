"""A LightningModule for each network: what it is asked to produce, and the loss on that."""

from abc import abstractmethod
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.nn import functional

from tsad.members.network import NetworkMember
from tsad.members.reconstructors import centred


class NetworkModule(pl.LightningModule):
    def __init__(self, member: NetworkMember[Any], learning_rate: float) -> None:
        super().__init__()
        self.network = member.network
        self.settings = member.settings
        self.channels = member.channels
        self.learning_rate = learning_rate

    @abstractmethod
    def attempt(self, windows: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The network's output, the truth, and which entries count, each (B, T, ..., channels)."""

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self._loss(batch, "train")

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        self._loss(batch, "held_out")

    def setup(self, stage: str) -> None:
        # oneDNN has no half-precision LSTM on most CPUs, and torch does not fall back by itself.
        self._had_onednn = torch.backends.mkldnn.enabled
        if self.trainer.precision != "32-true":
            torch.backends.mkldnn.enabled = False  # type: ignore[assignment]

    def teardown(self, stage: str) -> None:
        torch.backends.mkldnn.enabled = self._had_onednn

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, foreach=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(
            optimizer, self.trainer.max_epochs or 1, self.learning_rate / 10
        )
        return [optimizer], [schedule]

    def _loss(self, batch: tuple[Tensor, Tensor], stage: str) -> Tensor:
        output, truth, counts = self.attempt(*batch)
        # Huber's loss, so that the odd anomaly in the training rows is not worth learning.
        losses = functional.smooth_l1_loss(output.float(), truth, reduction="none")
        loss = (losses * counts).sum() / counts.sum().clamp(min=1)
        self.log(f"loss/{stage}", loss, on_step=False, on_epoch=True, sync_dist=True, batch_size=len(truth))
        return loss


class StackedLSTMModule(NetworkModule):
    def attempt(self, windows: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        horizon = self.settings.horizon

        def coming(rows: Tensor) -> Tensor:
            """Each step's next `horizon` rows; zero, and so masked, past the window's end."""
            return functional.pad(rows[:, 1:], (0, 0, 0, horizon - 1)).unfold(1, horizon, 1).transpose(2, 3)

        return self.network(windows[:, :-1]), coming(windows[..., : self.channels]), coming(mask)


class _ReconstructorModule(NetworkModule):
    def attempt(self, windows: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.settings.centre:
            windows = centred(windows, self.channels)
        truth = windows[..., : self.channels]
        return self._rebuild(windows, truth), truth, mask

    @abstractmethod
    def _rebuild(self, windows: Tensor, truth: Tensor) -> Tensor: ...


class CredModule(_ReconstructorModule):
    def _rebuild(self, windows: Tensor, truth: Tensor) -> Tensor:
        return self.network(windows)


class EncoderDecoderModule(_ReconstructorModule):
    def _rebuild(self, windows: Tensor, truth: Tensor) -> Tensor:
        return self.network(windows, truth if self.training and self.settings.teacher_forcing else None)


MODULES: dict[str, type[NetworkModule]] = {
    "stacked_lstm": StackedLSTMModule,
    "encoder_decoder": EncoderDecoderModule,
    "cred": CredModule,
}
