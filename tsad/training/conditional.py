"""The LightningModules of a conditional network's two trained parts, and the curves' batches."""

import copy
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from tsad import tuned
from tsad.members.conditional.recurrent import corrections
from tsad.members.conditional.regression import Samples, mean_where, student_loss
from tsad.networks.curves import Curves
from tsad.training.graphs import Replayed
from tsad.training.modules import Batch, NetworkModule
from tsad.training.recipe import TrainerRecipe
from tsad.training.soap import Soap

_ROWS_A_WINDOW = 8  # the recipe's batch size counts windows
_PASSES_AN_EPOCH = 4
_FEWEST_BATCHES = 10
_HELD_OUT_ROWS = 2500
_WEIGHT_DECAY = 0.05


class CurvesModule(NetworkModule):
    """Trains a copy of the curves. Each channel of `network` takes its weights whenever they do better."""

    best: Tensor
    _replayed: Replayed | None = None

    def __init__(self, network: Curves, learning_rate: float, *, name: str, graphs: bool = False) -> None:
        super().__init__(network, learning_rate, name=name)
        self._graphs = graphs
        self.learner = copy.deepcopy(network)
        self.network.requires_grad_(False)
        self.logs_each_step, self._steps = False, 1
        self.register_buffer("best", torch.full((len(network.floor),), torch.nan))  # type: ignore[arg-type]

    def attempt(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        table, values, mask = batch
        return self.network(table[0])[0].T[None], values, mask

    def validation_step(self, batch: Batch) -> None:
        if self.best.isnan().all():  # a curve must beat the line by more than chance would
            self.best = self._losses_of(self.network, batch) - tuned.LEAST_GAIN
        losses = self._losses_of(self.learner, batch)
        is_better = losses < self.best
        self.best = losses.where(is_better, self.best)
        for kept, tried in zip(self.network.parameters(), self.learner.parameters(), strict=True):
            kept.copy_(tried.where(is_better[:, None, None], kept))
        self._log("held_out", self.best.mean() + 0 * losses.sum(), 1)  # a loss that is not finite must show

    def on_train_start(self) -> None:
        if self._replays:
            self._replayed = Replayed(self._loss_and_gradients)

    def backward(self, loss: Tensor, *arguments: Any, **keywords: Any) -> None:
        if self._replayed is None:
            super().backward(loss, *arguments, **keywords)
            return
        for weights, gradient in zip(self.learner.parameters(), self._gradients, strict=True):
            weights.grad = gradient

    def configure_optimizers(self) -> Any:
        rate = tuned.CURVE_RATE * self.learning_rate
        optimizer = Soap(self.learner.parameters(), rate, _WEIGHT_DECAY, replays=self._replays)
        self._steps = steps = max(int(self.trainer.estimated_stepping_batches), 20)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, pct_start=0.1)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    @property
    def _replays(self) -> bool:
        """Several devices share their gradients during the backward pass, which a graph would hide."""
        return self._graphs and self.device.type == "cuda" and self.trainer.world_size == 1

    def _loss(self, batch: Batch) -> tuple[Tensor, int]:
        left = 1 - 2 * self.global_step / self._steps
        if self._replayed is None:
            return self._losses_of(self.learner, batch, balance=max(left, 0)).mean(), 1
        loss, *self._gradients = self._replayed(*batch, max(left, 0))
        return loss.clone(), 1

    def _loss_and_gradients(self, table: Tensor, values: Tensor, mask: Tensor, balance: Any) -> list[Tensor]:
        loss = self._losses_of(self.learner, (table, values, mask), balance=balance).mean()
        return [loss.detach(), *torch.autograd.grad(loss, [*self.learner.parameters()])]

    def _losses_of(self, curves: Curves, batch: Batch, *, balance: float | Tensor = 0) -> Tensor:
        """A likelihood neglects the mean wherever the spread is wide, and a whole regime may stay unlearnt.

        So rows are weighed by their spread to the power `balance` (Seitzer et al. 2022), which falls from 1
        to 0 over the first half of training.
        """
        table, values, mask = (part[0] for part in batch)
        expected, spread = curves(table)
        losses = student_loss(values.T - expected, spread)
        if isinstance(balance, Tensor) or balance:
            weights = spread.detach() ** balance
            losses = losses * (weights / weights.mean(1, keepdim=True))
        return mean_where(losses, mask.T)


class RecurrentModule(NetworkModule):
    """Trains a recurrent part on the errors that the curves leave, which are in units of their spread."""

    def __init__(self, network: nn.Module, learning_rate: float, *, name: str, hidden_half: bool) -> None:
        super().__init__(network, learning_rate, name=name)
        self.hidden_half, self.logs_each_step = hidden_half, False
        if isinstance(head := getattr(network, "head", None), nn.Linear):
            for weights in head.parameters():  # so that it starts by changing nothing
                nn.init.zeros_(weights)

    def attempt(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        return self._corrections(batch)[0], batch[1], batch[2]

    def _loss(self, batch: Batch) -> tuple[Tensor, int]:
        (shift, factor), (_, errors, mask) = self._corrections(batch), batch
        return mean_where(student_loss(errors - shift, factor).flatten(), mask.flatten()), len(errors)

    def _corrections(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return corrections(self.network, batch[0], batch[1].shape[2], hidden_half=self.hidden_half)


class _RowBatches(Dataset[list[Tensor]]):
    """Batch `i` is rows drawn at random, as one window; the same for the same seed."""

    def __init__(self, rows: Samples, count: int, size: int, seed: tuple[int, ...]) -> None:
        picks = np.random.default_rng(seed).integers(len(rows.table), size=(count, size))
        self._rows, self._picks = rows, torch.from_numpy(picks).to(rows.table.device)

    def __len__(self) -> int:
        return len(self._picks)

    def __getitem__(self, number: int) -> list[Tensor]:
        return [part[None] for part in self._rows.at(self._picks[number])]


class RowData(pl.LightningDataModule):
    """Fresh training rows in every epoch, and always the same held-out ones."""

    def __init__(self, train: Samples, held_out: Samples, recipe: TrainerRecipe, seed: int) -> None:
        super().__init__()
        self._train, self._held_out = train, held_out.sample(_HELD_OUT_ROWS)
        self._recipe, self._seed = recipe, seed

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        size = _ROWS_A_WINDOW * self._recipe.batch_size
        count = max(_FEWEST_BATCHES, int(_PASSES_AN_EPOCH * len(self._train.table) / size))
        seed = (self._seed, 1 + self.trainer.current_epoch, self.trainer.global_rank)
        batches = _RowBatches(self._train, min(count, self._recipe.batches), size, seed)
        return DataLoader(batches, batch_size=None, collate_fn=list)

    def val_dataloader(self) -> DataLoader:
        batches: Any = [[part[None] for part in self._held_out]]
        return DataLoader(batches, batch_size=None, collate_fn=list)
