"""Seeded batches of training windows, cut as they are needed."""

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from tsad.members.windows import Examples, centred, window_rows
from tsad.training.recipe import TrainerRecipe

_FEWEST_BATCHES = 20
_VALIDATION_BATCHES = 3
_FEWEST_STEPS = 20


class Batches(Dataset[tuple[Tensor, Tensor, Tensor]]):
    """Batch `i` is windows (B, T, columns), their targets and their mask; the same for the same seed."""

    def __init__(self, examples: Examples, count: int, size: int, seed: tuple[int, ...]) -> None:
        self._examples, self._count, self._size, self._seed = examples, count, size, seed

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int) -> tuple[Tensor, Tensor, Tensor]:
        examples = self._examples
        random = np.random.default_rng([*self._seed, number])
        picks = random.integers(len(examples.starts), size=self._size)
        rows = torch.from_numpy(window_rows(examples.starts[picks], examples.lengths[picks], examples.steps))
        flat = rows.flatten().to(examples.table.device, non_blocking=True)  # batches are cut on the device
        windows, targets, mask = (
            table.index_select(0, flat).unflatten(0, rows.shape)
            for table in (examples.table, examples.targets, examples.mask)
        )
        if examples.centre:
            windows, targets = (centred(each, targets.shape[2]) for each in (windows, targets))
        return windows, targets, mask


class WindowData(pl.LightningDataModule):
    """Fresh training batches in every epoch, and always the same held-out ones."""

    def __init__(self, train: Examples, held_out: Examples, recipe: TrainerRecipe, seed: int) -> None:
        super().__init__()
        self._train, self._held_out = train, held_out
        self._recipe, self._seed = recipe, seed
        # Short windows come in greater numbers, so that every step learns from many rows.
        self._size = recipe.batch_size * -(-_FEWEST_STEPS // train.steps)

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        rows_a_batch = self._recipe.batch_size * max(self._train.steps, _FEWEST_STEPS)
        twice_over = len(self._train.table) // (rows_a_batch // 2)
        count = min(self._recipe.batches, max(_FEWEST_BATCHES, twice_over))
        seed = (self._seed, 1 + self.trainer.current_epoch, self.trainer.global_rank)
        return _loader(Batches(self._train, count, self._size, seed))

    def val_dataloader(self) -> DataLoader:
        return _loader(Batches(self._held_out, _VALIDATION_BATCHES, 2 * self._size, (self._seed, 0)))


def _loader(batches: Batches) -> DataLoader:
    return DataLoader(batches, batch_size=None, collate_fn=list)
