"""C-AMDATS in the ensemble: patterns are learned in training, and each grid block is clustered alone."""

from typing import Literal, Self

import numpy as np
import torch
from pydantic import Field

from tsad.kernels.engine import Engine
from tsad.members.level_clusters import cluster_levels, group_levels
from tsad.members.member import MAX_WINDOW, Evidence, Member, Normal, Settings, Span
from tsad.preprocessing.missing_values import centre_and_spread

_CLUSTERS_IN_BLOCK = 8
_SHORTEST_BLOCK = 256
_TRAINING_BLOCKS = 256
_MOST_PATTERNS = 256


class CamdatsSettings(Settings):
    kind: Literal["camdats"] = "camdats"
    window: int | None = Field(None, ge=2, le=MAX_WINDOW)
    """The rows in a first cluster; the detected period by default."""
    phi: float = Field(1.0, ge=0.01, le=100)
    """How many standard deviations a cluster's level may lie from its pattern's."""
    distance: Literal["mahalanobis", "euclidean"] = "mahalanobis"


class CamdatsMember(Member[CamdatsSettings]):
    """Scores a row by how rare its cluster's level was in training.

    A level that fits no pattern scores above them all, and the more the farther it lies from the nearest.
    Good for lasting shifts of level; blind to shape, and to a sensor stuck at its mean.
    """

    settings_type = CamdatsSettings

    @classmethod
    def fit(cls, settings: CamdatsSettings, normal: Normal, engine: Engine) -> Self:
        window = settings.window or max(normal.window, 2)
        settings = settings.model_copy(update={"window": window})
        blocks = [block for span in normal.train for block in _grid_blocks(span, _block_rows(settings))]
        values = blocks[:: -(-len(blocks) // _TRAINING_BLOCKS)]
        centre, spread = centre_and_spread(np.vstack(values))
        scaled = [(block - centre) / spread for block in values]
        cluster, levels = cluster_levels(scaled, window, settings.distance == "euclidean", engine)
        pattern, founders = group_levels(levels, settings.phi)
        sizes = np.bincount(pattern[cluster[cluster >= 0]])
        kept = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PATTERNS])
        learned = {
            "centre": centre,
            "spread": spread,
            "levels": np.nan_to_num(founders[kept]),
            "indexes": sizes.sum() / sizes[kept],
            # What a pattern of a single cluster would have scored, unless a smaller one was seen.
            "unseen_index": np.array([sizes.sum() / min(window, sizes[kept].min())]),
        }
        tensors = {name: torch.as_tensor(array, device=engine.device) for name, array in learned.items()}
        return cls(settings, tensors)

    @property
    def look_back(self) -> int:
        return _block_rows(self.settings) - 1

    @property
    def look_ahead(self) -> int:
        return _block_rows(self.settings) - 1

    def forward(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        learned = {name: tensor.cpu().numpy() for name, tensor in self.tensors.items()}
        blocks = _grid_blocks(span, _block_rows(self.settings))
        scaled = [(block - learned["centre"]) / learned["spread"] for block in blocks]
        euclidean = self.settings.distance == "euclidean"
        cluster, levels = cluster_levels(scaled, self.settings.window or 2, euclidean, engine)

        # The extra last entry serves the rows that have no cluster.
        score, attribution = np.full(len(levels) + 1, np.nan), np.zeros((len(levels) + 1, levels.shape[1]))
        commonest = learned["indexes"].argmin()
        for number, level in enumerate(levels):
            gaps = np.nan_to_num(np.abs(level - learned["levels"])) / self.settings.phi
            widest = gaps.max(axis=1)
            if widest.min() <= 1:
                score[number] = learned["indexes"][np.argmax(widest <= 1)]
                attribution[number] = gaps[commonest]
            else:
                score[number] = learned["unseen_index"][0] * widest.min()
                attribution[number] = gaps[widest.argmin()]
        shares = torch.as_tensor(attribution[cluster], device=engine.device).square() * span.mask
        shares /= shares.sum(1, keepdim=True).clamp(min=torch.finfo(shares.dtype).tiny)
        return Evidence(torch.as_tensor(score[cluster], device=engine.device).float(), shares.float())


def _block_rows(settings: CamdatsSettings) -> int:
    window = settings.window or 2
    return window * max(_CLUSTERS_IN_BLOCK, _SHORTEST_BLOCK // window)


def _grid_blocks(span: Span, rows: int) -> list[np.ndarray]:
    """The values of each block of the stretch's grid, on the host and NaN where missing."""
    values = span.values.double().masked_fill(~span.mask, torch.nan).cpu().numpy()
    return np.split(values, range(rows - span.offset % rows, len(span), rows))
