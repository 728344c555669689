"""Which channels a row's score is owed to, and what they should have been, from what each member said."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional

from tsad.members.conditional.errors import Errors
from tsad.members.conditional.scoring import ConditionalScoring
from tsad.members.member import Evidence, Span
from tsad.preprocessing.boundaries import cells_touched
from tsad.preprocessing.moving import lagged
from tsad.scoring.normaliser import Normaliser

CELL = 16
FREEDOM = 3
"""Of the Student's t by which one view checks another. Its density is then a plain inverse square."""
_FAINTEST = 1e-9  # of the loudest voice, so that float32 holds its square


def attribution(
    evidence: Sequence[Evidence], voices: Sequence[Tensor], normalisers: Sequence[Normaliser], span: Span
) -> Tensor:
    """(rows, channels) shares that sum to 1, or to 0 where no member names any channel.

    The loudest member counts most. A row that is flagged only because smoothing spread a fault over it
    has nothing to say itself, so the shares are spread just as far.
    """
    total = _weighted_sum([(voice, said.shares) for voice, said in zip(voices, evidence, strict=True)])
    for doubling in range(_trailing_doublings(normalisers)):
        total += lagged(total, 1 << doubling, span.boundaries)
    if reach := -(-max(each.look_ahead for each in normalisers) // CELL):
        total += _around(total, span, reach)
    return total.div_(total.sum(1, keepdim=True).clamp_(min=torch.finfo(total.dtype).tiny))


def _around(total: Tensor, span: Span, reach: int) -> Tensor:
    """For each row, the mean over its cell of the stretch's grid and `reach` cells to either side."""
    if span.boundaries:
        size, rows = span.boundaries.grid(CELL, spare=reach)
    else:
        size = cells_touched(len(span), span.offset, CELL) * CELL
        rows = torch.arange(len(span), device=total.device) + span.offset % CELL
    cells = total.new_zeros(size, total.shape[1]).index_copy_(0, rows, total).unflatten(0, (-1, CELL))
    means = functional.avg_pool1d(cells.mean(1).T, 2 * reach + 1, 1, reach).T.contiguous()
    return means.index_select(0, rows // CELL)


def attribution_reach(normalisers: Sequence[Normaliser]) -> tuple[int, int]:
    """How many rows before and after it a row's score and shares draw on the members."""
    ahead = max(each.look_ahead for each in normalisers)
    ahead += 2 * CELL if ahead else 0
    back = max(ahead + (1 << _trailing_doublings(normalisers)) - 1, *(each.look_back for each in normalisers))
    return back, ahead


def expectation(evidence: Sequence[Evidence], loudnesses: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The expected values and their spreads, (rows, channels). Where no member has an opinion, NaN and 1.

    The surest member counts most. So does the loudest, since one that follows a fault is not surprised.
    """
    speaking = [
        (said, each) for said, each in zip(evidence, loudnesses, strict=True) if said.expected is not None
    ]
    if not speaking:
        return torch.full_like(evidence[0].shares, torch.nan), torch.ones_like(evidence[0].shares)
    loudest = reduce(torch.maximum, (loudness for _, loudness in speaking))
    opinions, spreads, unsure = [], [], []
    for said, loudness in speaking:
        assert said.expected is not None
        voice = (loudness / loudest).clamp_(min=_FAINTEST)
        if said.spread is None:
            unsure.append(voice := voice.square_() * ~said.expected.isnan())
            opinions.append((voice, said.expected.nan_to_num(0)))
        else:
            spreads.append((voice := (voice / said.spread).square_(), said.spread))
            opinions.append((voice, said.expected))
    expected = _weighted_sum(opinions)
    if not spreads:
        return expected.div_(reduce(torch.add, unsure)), torch.ones_like(expected)
    sure = reduce(torch.add, (voice for voice, _ in spreads))
    return expected.div_(reduce(torch.add, unsure, sure)), _weighted_sum(spreads).div_(sure).nan_to_num_(1)


def _weighted_sum(terms: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Of pairs of a weight and a table. It lies in memory as the first table does."""
    (weight, table), *others = terms
    return reduce(lambda total, term: total.addcmul_(*term), others, table * weight)


def loudness_of(said: Evidence, normaliser: Normaliser) -> Tensor:
    """(rows, 1); or (rows, channels) for a member that is believed more about some."""
    excess = (said.score - (normaliser.usual - 0.1 * normaliser.spreads[0])).div_(normaliser.spreads[0])
    loudness = excess.nan_to_num_(0).clamp_(min=0.1).square_()
    return loudness[:, None] if said.credit is None else said.credit.outer(loudness).T


def corroboration(of_others: Errors, of_inputs: Errors) -> Tensor:
    """(rows, channels), up to 1: how far the view "others" is to be believed about each value.

    A faulty channel drags what is expected of those that read it, and they may look worse than it does. No
    fault moves the view "inputs", so this is how likely it finds that expected value, against the one read.
    """
    room, corrected = of_inputs.spread.square().mul_(FREEDOM), of_inputs.error - of_others.error
    odds = room.addcmul(of_inputs.error, of_inputs.error).div_(corrected.square_().add_(room))
    return odds.nan_to_num_(1).clamp_(max=1).square_()


def leverage_of(member: ConditionalScoring, inputs: int) -> Tensor:
    """(inputs, channels): by how many usual errors a standard deviation of each moves what is expected."""
    features, tensors = member.features, member.tensors
    origin = features.meaning_of(tensors["line.columns"])[0] - features.channels_read
    table = torch.stack([(tensors["sensitivity"] * (origin == each)).sum(1) for each in range(inputs)])
    table /= tensors["usual_spread"]
    return table if member.network is None else table.maximum(tensors["recurrent"])


def _trailing_doublings(normalisers: Sequence[Normaliser]) -> int:
    return (max(each.recent for each in normalisers) - 1).bit_length()
