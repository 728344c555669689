"""From errors in units of their spread to a score: the Mahalanobis distances of their recent means."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tsad import tuned
from tsad.kernels.engine import Engine
from tsad.kernels.gaussian import Gaussian
from tsad.kernels.mahalanobis import conditional_means, mahalanobis
from tsad.preprocessing.moving import lagged, trailing_sum
from tsad.preprocessing.seams import Seams


class Errors(NamedTuple):
    """Each (rows, channels), in the channels' standard deviations."""

    error: Tensor
    """The value less the expected one."""
    spread: Tensor
    valid: Tensor | None
    """False where an error is no evidence. None if all are."""

    def standardised(self, baseline: Tensor | None = None) -> Tensor:
        """In spreads, and compressed beyond the knee so that a spike does not fill a whole average."""
        error = self.error if baseline is None else self.error - baseline
        compressed = (error / self.spread).div_(tuned.KNEE).asinh_().mul_(tuned.KNEE)
        return compressed if self.valid is None else compressed.masked_fill_(~self.valid, 0)


class Judgement(NamedTuple):
    level: Tensor
    """(rows,): about 1 at the 99th percentile of normal rows."""
    shares: Tensor
    unsettled: Tensor
    """The level against training alone."""


def sums(errors: Tensor, widths: Sequence[int], seams: Seams | None = None) -> Iterator[Tensor]:
    """Over the latest rows, for each of the widths, which are rising powers of two."""
    reached = 1
    for width in widths:
        errors, reached = trailing_sum(errors, width, seams, reached), width
        yield errors


def jitter(errors: Errors, usual: Tensor | float, seams: Seams | None) -> Tensor:
    """How much more than usual each error differs from the one before, which no offset changes.

    It is bounded, so that only a lasting change adds up; and 0 beside an error that is no evidence.
    """
    steps = (errors.error - lagged(errors.error, 1, seams)).div_(errors.spread * 2**0.5)
    excess = steps.abs_().tanh_().sub_(usual)
    return excess if errors.valid is None else excess.mul_(errors.valid & lagged(errors.valid, 1, seams))


def completed(errors: Tensor, valid: Tensor | None, gaussian: Gaussian, engine: Engine) -> Tensor:
    """The errors, with what its row's others predict in place of each that is missing.

    It cannot just be left out of a mean: over different rows, two channels' means need not agree.
    """
    if valid is None:
        return errors
    return conditional_means(errors, valid | ~valid.any(1, keepdim=True), gaussian, engine)


def judged(
    tables: Sequence[Tensor],
    settled: Sequence[Tensor] | None,
    valid: Tensor | None,
    gaussians: Sequence[Gaussian],
    engine: Engine,
    *,
    marginal: bool = False,
) -> list[Judgement]:
    """One for each of ever longer sums, which `settled` has too, taken against the baseline.

    With `marginal` a channel's share is its own error, since the others are allowed for in that already.
    """
    found: list[Judgement] = []
    for number, (table, gaussian) in enumerate(zip(tables, gaussians, strict=True)):
        table, forgiven = (table, None) if settled is None else _nearest(table, settled[number], gaussian)
        level, shares = mahalanobis(table, valid, gaussian, table.shape[1], engine)
        unsettled = level if forgiven is None else forgiven.addcmul_(level, level).sqrt_()
        if marginal:
            shares = (table - gaussian.mean).div_(gaussian.scale).square_()
            shares = shares if valid is None else shares.mul_(valid)
            shares /= shares.sum(1, keepdim=True).clamp_(min=1e-30)
        if found:
            level = level.minimum(tuned.GATE * found[-1].level)
            unsettled = unsettled.minimum(tuned.GATE * found[-1].unsettled)
        found.append(Judgement(level, shares, unsettled))
    return found


def strongest(judgements: Sequence[Judgement]) -> Judgement:
    """The highest level, with the shares of those that come near it."""
    levels = torch.stack([each.level for each in judgements])
    level = levels.amax(0)
    voices = (levels / level).square_().square_().nan_to_num_(0)
    shares = torch.zeros_like(judgements[0].shares)
    for voice, each in zip(voices, judgements, strict=True):
        shares.addcmul_(each.shares, voice[:, None])
    shares /= shares.sum(1, keepdim=True).clamp_(min=1e-30)
    return Judgement(level, shares, torch.stack([each.unsettled for each in judgements]).amax(0))


def _nearest(table: Tensor, settled: Tensor, gaussian: Gaussian) -> tuple[Tensor, Tensor]:
    """The errors against the nearest level between training and the baseline, and the squared distance saved.

    So a channel that goes back to what it was in training raises no new alarm.
    """
    whitening = gaussian.whitening / gaussian.scale
    move = table - settled
    pull = move @ (whitening.T @ whitening)
    along, length = ((table - gaussian.mean) * pull).sum(1), (move * pull).sum(1)
    share = (along / length.clamp(min=1e-12)).clamp_(0, 1)
    return table.addcmul(move, share[:, None], value=-1), (share * (2 * along - share * length)).clamp_(min=0)
