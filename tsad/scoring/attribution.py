"""Which channels a row's score is owed to, from what each member said."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from tsad.members.member import Evidence
from tsad.scoring.normaliser import Normaliser

_CELL = 16


def attribution(evidence: Sequence[Evidence], normalisers: Sequence[Normaliser], offset: int) -> Tensor:
    """(rows, channels) shares that sum to 1, or to 0 where no member blames any channel.

    The loudest member counts most. A row that is flagged only because smoothing spread a fault over it
    has nothing to say itself, so the blame is spread just as far.
    """
    rows, channels = evidence[0].shares.shape
    lead = offset % _CELL
    cells = evidence[0].shares.new_zeros(-(-(lead + rows) // _CELL), _CELL, channels)
    total = cells.view(-1, channels)[lead : lead + rows]
    for said, normaliser in zip(evidence, normalisers, strict=True):
        loudness = (said.score - normaliser.usual).nan_to_num(0).clamp(min=0) / normaliser.spreads[0] + 0.1
        total.addcmul_(said.shares, loudness.square()[:, None])
    if reach := -(-max(normaliser.reach for normaliser in normalisers) // _CELL):
        cells += functional.avg_pool1d(cells.mean(1).T, 2 * reach + 1, 1, reach).T[:, None]
    return total / total.sum(1, keepdim=True).clamp(min=torch.finfo(total.dtype).tiny)


def attribution_reach(normalisers: Sequence[Normaliser]) -> int:
    """How many rows to either side a row's score and blame draw on the members."""
    reach = max(normaliser.reach for normaliser in normalisers)
    return reach + 2 * _CELL if reach else 0
