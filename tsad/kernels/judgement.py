"""From errors to a level: the Mahalanobis distances of their sums over ever more of the latest rows."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsad.kernels.cuda import routines
from tsad.kernels.dispatch import Kernel, late, noise
from tsad.kernels.engine import Engine
from tsad.kernels.gaussian import Gaussian
from tsad.kernels.mahalanobis import MAHALANOBIS
from tsad.kernels.wanted import Wanted, hint


class Measure(NamedTuple):
    """How a kind of error is judged."""

    widths: Sequence[int]
    """The rows that are summed: rising powers of two."""
    gaussians: Sequence[Gaussian]
    """One for each width."""
    slack: float
    """See `borne_out`."""
    marginal: bool = False
    """Whether a channel's share is its own error, since the others are allowed for in that already."""


class Judgement(NamedTuple):
    level: Tensor
    """(rows,): the highest over the widths. NaN where no error is valid."""
    unsettled: Tensor
    """The same against training alone."""
    voice: Tensor
    """(rows,): the fourth powers of the widths' levels, summed. It is above 0."""
    shares: Tensor
    """(rows, channels): the mean of the widths' shares, weighted by those powers."""


def compressed(errors: Tensor, spreads: Tensor, knee: float, engine: Engine) -> Tensor:
    """(rows, channels) errors in spreads, which beyond the knee grow only by their logarithm."""
    return COMPRESSED(engine, errors, spreads, knee)[0]


def judged(
    errors: Tensor,
    settled: Tensor | None,
    valid: Tensor | None,
    place: Tensor,
    measure: Measure,
    engine: Engine,
    wanted: Wanted | None = None,
) -> Judgement:
    """Of finite (rows, channels) errors. `settled` holds the same against a baseline, if there is one.

    A sum is then judged from the nearest level between training and the baseline, so a channel that goes back
    to what it was in training raises no new alarm. It spans none of the rows before a `place` of 0.
    """
    if valid is not None and engine.preferred == "cuda" and not MAHALANOBIS.is_sound_on(engine.device):
        engine = Engine(engine.device, "torch")
    return Judgement(*JUDGED(engine, errors, settled, valid, place, measure, *hint(wanted, engine)))


def _in_steps(
    backend: str,
    errors: Tensor,
    settled: Tensor | None,
    valid: Tensor | None,
    place: Tensor,
    measure: Measure,
) -> Judgement:
    sums, reached = errors[None] if settled is None else torch.stack([errors, errors - settled]), 1
    votes, found, by_width = torch.zeros_like(errors), list[Tensor](), dict[int, Tensor]()
    for width, gaussian in zip(measure.widths, measure.gaussians, strict=True):
        while reached < width:
            sums, reached = sums.addcmul(sums.roll(reached, 1), (place >= reached)[:, None]), 2 * reached
        by_width[width] = sums
        forgiven: Tensor | float = 0
        if settled is None:
            tables = {rows: each[0] for rows, each in by_width.items()}
        else:
            share, forgiven = _nearest(sums[0], sums[1], gaussian)
            tables = {
                rows: each[0].addcmul(each[1], share[:, None], value=-1) for rows, each in by_width.items()
            }
        table = tables[width]
        whole, shares = MAHALANOBIS.routines[backend](table, valid, gaussian, table.shape[1])
        if measure.marginal:
            shares = (table - gaussian.mean).div_(gaussian.scale).square_()
            shares = shares if valid is None else shares.mul_(valid)
            shares /= shares.sum(1, keepdim=True).clamp_(min=1e-30)
        level = whole * borne_out(tables, gaussian, measure.slack) if found else whole
        fading = level.clamp(min=1) / whole.clamp(min=1)  # what was forgiven of a fault ends with it too
        unsettled = (level.square() + forgiven * fading.square()).sqrt_()
        found.append(torch.stack([level, unsettled]))
        votes.addcmul_(shares, level[:, None].square().square_().nan_to_num_(0))
    level, unsettled = torch.stack(found).amax(0)
    voice = votes.sum(1).clamp_(min=1e-30)
    return Judgement(level, unsettled, voice, votes.div_(voice[:, None]))


def borne_out(sums: Mapping[int, Tensor], gaussian: Gaussian, slack: float) -> Tensor:
    """From 0 to 1: how far the sums of each lesser width, scaled up to as many rows, go the last ones' way.

    A fault stays in a sum for its whole width, and this ends the alarm when the fault ends. A sum of k times
    fewer rows is noisier, and so is multiplied by 1 + k times the `slack`.
    """
    *shorter, width = sums
    whitening = (gaussian.whitening / gaussian.scale).T
    white = (sums[width] - gaussian.mean) @ whitening
    pull = white @ whitening.T / white.square().sum(1, keepdim=True).clamp(min=1e-12)
    reaches = (
        ((sums[rows] * (width / rows) - gaussian.mean) * pull).sum(1) * (1 + slack * width / rows)
        for rows in shorter
    )
    return reduce(torch.minimum, reaches).clamp_(0, 1)


def _in_cuda(
    errors: Tensor, settled: Tensor | None, valid: Tensor | None, place: Tensor, measure: Measure
) -> Sequence[Tensor]:
    if valid is None and errors.shape[1] <= routines.JUDGE_CHANNELS:
        return routines.judge(errors, settled, place, measure)
    return _in_steps("cuda", errors, settled, valid, place, measure)


def _nearest(table: Tensor, move: Tensor, gaussian: Gaussian) -> tuple[Tensor, Tensor]:
    """The share of the move that brings the sums nearest, and the squared distance that this saves."""
    whitening = (gaussian.whitening / gaussian.scale).T
    white, moved = (table - gaussian.mean) @ whitening, move @ whitening
    along, length = (white * moved).sum(1), moved.square_().sum(1)
    share = (along / length.clamp(min=1e-12)).clamp_(0, 1)
    return share, (share * (2 * along - share * length)).clamp_(min=0)


def _example(rows: int, device: torch.device) -> tuple[Any, ...]:
    errors, _, gaussian, _ = MAHALANOBIS.example(rows, device)
    gaussians = [gaussian._replace(scale=gaussian.scale * 8 * width**0.5) for width in (1, 4, 16)]
    place = torch.arange(rows, device=device) % 200
    return errors, errors - 1, None, place, Measure((1, 4, 16), gaussians, 0.25)


COMPRESSED = Kernel(
    "compressed",
    {
        "torch": lambda errors, spreads, knee: ((errors / spreads).div_(knee).asinh_().mul_(knee),),
        "numba": late("cpu.residuals", "compress"),
        "cuda": routines.compress,
    },
    lambda rows, device: (noise(device, 7, rows).T ** 5, noise(device, 1, 7, rows)[0].T.exp(), 6.0),
)
JUDGED = Kernel(
    "judged",
    {
        "torch": partial(_in_steps, "torch"),
        "numba": late("cpu.judgement", "run"),
        "cuda": _in_cuda,
    },
    _example,
)
