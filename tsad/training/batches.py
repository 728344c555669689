"""Seeded batches of training windows, cut as they are needed."""

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from tsad.members.network import Examples, window_rows
from tsad.training.recipe import TrainerRecipe

_FEWEST_BATCHES = 20
_VALIDATION_BATCHES = 3


class Batches(Dataset[tuple[Tensor, Tensor]]):
    """Batch `i` is windows (B, T, inputs) and their mask (B, T, channels), the same for the same seed."""

    def __init__(self, examples: Examples, steps: int, count: int, size: int, seed: tuple[int, ...]) -> None:
        self._examples, self._steps, self._count, self._size, self._seed = examples, steps, count, size, seed

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int) -> tuple[Tensor, Tensor]:
        examples = self._examples
        picks = np.random.default_rng([*self._seed, number]).integers(len(examples.starts), size=self._size)
        rows = torch.from_numpy(window_rows(examples.starts[picks], examples.lengths[picks], self._steps))
        return examples.table[rows], examples.mask[rows]


class WindowData(pl.LightningDataModule):
    """Fresh training batches in every epoch, and always the same held-out ones."""

    def __init__(
        self, train: Examples, held_out: Examples, steps: int, recipe: TrainerRecipe, seed: int
    ) -> None:
        super().__init__()
        self._train, self._held_out = train, held_out
        self._steps, self._recipe, self._seed = steps, recipe, seed

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        size = self._recipe.batch_size
        count = min(
            self._recipe.batches, max(_FEWEST_BATCHES, len(self._train.table) // (size * self._steps // 2))
        )
        seed = (self._seed, 1 + self.trainer.current_epoch)
        return DataLoader(Batches(self._train, self._steps, count, size, seed), batch_size=None)

    def val_dataloader(self) -> DataLoader:
        size = 2 * self._recipe.batch_size
        batches = Batches(self._held_out, self._steps, _VALIDATION_BATCHES, size, (self._seed, 0))
        return DataLoader(batches, batch_size=None)
