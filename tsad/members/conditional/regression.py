"""Each channel's line: the few columns that explain it best, and a robust ridge regression on them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tsad import tuned
from tsad.kernels.heads import gathered

_RIDGE = 1e-4  # keeps duplicated columns solvable, and is far under any noise
_MOST_ROWS = 5000  # a few hundred for each weight
_CHANNELS_AT_ONCE = 32
_REWEIGHTINGS = 4


class Samples(NamedTuple):
    """What channels learn from."""

    table: Tensor
    """(rows, columns)."""
    values: Tensor
    """(rows, channels)."""
    mask: Tensor

    def at(self, rows: Tensor) -> "Samples":
        return Samples(*(part.index_select(0, rows) for part in self))

    def sample(self, most: int) -> "Samples":
        chosen = torch.randperm(len(self.table), generator=torch.Generator().manual_seed(0))[:most]
        return self.at(chosen.to(self.table.device))


class Fit(NamedTuple):
    """The first dimension of each is the channel."""

    columns: Tensor
    weights: Tensor
    """The intercept, then a slope for each column."""
    spread: Tensor
    """The scale of Student's t for its errors."""
    deviation: Tensor
    """Their root mean square, which a curve has to work with."""
    loss: Tensor
    """On the held-out rows."""


def student_loss(error: Tensor, spread: Tensor) -> Tensor:
    """The negative log-likelihood, less a constant. It grows so slowly that a fault is not worth learning."""
    return (tuned.FREEDOM + 1) / 2 * ((error / spread).square() / tuned.FREEDOM).log1p() + spread.log()


def mean_where(values: Tensor, mask: Tensor) -> Tensor:
    """Along the last dimension; 0 where nothing counts."""
    return (values * mask).sum(-1) / mask.sum(-1).clamp(min=1)


def learn_lines(
    train: Samples, held_out: Samples, offers: Sequence[Tensor], required: Tensor, floor: Tensor, count: int
) -> Fit:
    """On the CPU. Each offer has slower columns than the last, and is taken only if it does far better."""
    train, held_out = (
        Samples(*(part.cpu() for part in each.sample(_MOST_ROWS))) for each in (train, held_out)
    )
    centred = train.table.double() - train.table.double().mean(0)
    gram, cross = (each.T @ centred / len(centred) for each in (centred, train.values.double()))
    count, parts = max(min(count, max(int(each.sum(1).max()) for each in offers)), 1), []
    for channels in torch.arange(len(floor)).split(_CHANNELS_AT_ONCE):
        own = [
            Samples(each.table, each.values[:, channels], each.mask[:, channels])
            for each in (train, held_out)
        ]
        chosen = (select(gram, cross[channels], each[channels], required, count) for each in offers)
        best, *slower = (_fit(own[0], own[1], columns, floor[channels]) for columns in chosen)
        for lagging in slower:
            lags = lagging.loss < best.loss - tuned.MEMORY_GAIN
            for ours, theirs in zip(best, lagging, strict=True):
                ours[lags] = theirs[lags]
        parts.append(best)
    columns, *numbers = map(torch.cat, zip(*parts, strict=True))
    return Fit(columns, *(each.float() for each in numbers))


def select(gram: Tensor, cross: Tensor, allowed: Tensor, required: Tensor, count: int) -> Tensor:
    """(channels, count) columns by forward selection: each explains most of what those before it leave.

    Room is kept for the `required` ones. Column 0 fills the places for which none is left.
    """
    channel, free = torch.arange(len(cross)), allowed & (gram.diagonal() > _RIDGE**2)
    left = (gram.diagonal() + _RIDGE).expand_as(cross)
    factor, columns = cross.new_zeros(len(cross), count, len(gram)), []
    for place in range(count):
        has_room = (free & required).sum(1, keepdim=True) < count - place
        gain, best = torch.where(free & (required | has_room), cross.square() / left, -1).max(1)
        best = best.where(gain >= 0, 0)
        pivot = left[channel, best, None].sqrt()
        factor[:, place] = (gram[best] - (factor[channel, :, best][:, None] @ factor)[:, 0]) / pivot
        cross = cross - factor[:, place] * cross[channel, best, None] / pivot
        left = (left - factor[:, place].square()).clamp(min=_RIDGE)
        free[channel, best] = False
        columns.append(best)
    return torch.stack(columns, 1)


class _Problem:
    """Each channel's own columns, after one of ones."""

    def __init__(self, rows: Samples, columns: Tensor, floor: Tensor) -> None:
        features = gathered(rows.table, columns).double()
        self.features = torch.cat([torch.ones_like(features[:, :1]), features], 1)
        self.values, self.mask, self.floor = rows.values.T.double(), rows.mask.T, floor[:, None]

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        weighted = self.features * (weights / weights.sum(1, keepdim=True).clamp(min=1e-9))[:, None]
        return weighted @ self.features.mT, (weighted @ self.values[..., None])[..., 0]

    def errors(self, weights: Tensor) -> Tensor:
        return self.values - (weights[:, None] @ self.features)[:, 0]

    def trust(self, errors: Tensor, spread: Tensor) -> Tensor:
        """The weight that Student's t gives each row."""
        return self.mask * (tuned.FREEDOM + 1) / (tuned.FREEDOM + (errors / spread).square())

    def spread(self, errors: Tensor) -> Tensor:
        """By expectation-maximisation, from the mean absolute error."""
        spread = mean_where(errors.abs(), self.mask)[:, None].maximum(self.floor)
        for _ in range(2 * _REWEIGHTINGS):
            variance = mean_where(self.trust(errors, spread) * errors.square(), self.mask)
            spread = variance.sqrt()[:, None].maximum(self.floor)
        return spread


def _fit(train: Samples, held_out: Samples, columns: Tensor, floor: Tensor) -> Fit:
    """The held-out rows decide how many of the columns, from the first, get a slope."""
    learnt, unseen = _Problem(train, columns, floor), _Problem(held_out, columns, floor)
    moments, count = learnt.moments(learnt.mask.double()), columns.shape[1]
    loss, used = torch.full((len(columns),), torch.inf).double(), torch.zeros_like(columns[:, 0])
    for size in sorted({0, count, *(1 << doubling for doubling in range(count.bit_length()))}):
        errors = unseen.errors(_solved(*moments, torch.full_like(used, size)))
        trial = mean_where(student_loss(errors, unseen.spread(errors)), unseen.mask)
        is_better = trial < loss - tuned.LEAST_GAIN / 2
        loss, used = trial.where(is_better, loss), used.masked_fill(is_better, size)
    for _ in range(_REWEIGHTINGS):
        errors = learnt.errors(weights := _solved(*moments, used))
        moments = learnt.moments(learnt.trust(errors, spread := learnt.spread(errors)))
    spread = spread.maximum(unseen.spread(unseen.errors(weights)))[:, 0]
    return Fit(
        columns, weights, spread, mean_where(errors.square(), learnt.mask).sqrt().maximum(spread), loss
    )


def _solved(gram: Tensor, cross: Tensor, used: Tensor) -> Tensor:
    """The intercept and the first `used` slopes; the others are 0."""
    counts = torch.arange(cross.shape[1]) <= used[:, None]
    ridge = torch.full_like(cross[0], _RIDGE).index_fill_(0, torch.tensor(0), _RIDGE**2).diag()
    return torch.linalg.solve(gram * counts[:, None] * counts[..., None] + ridge, cross * counts)
