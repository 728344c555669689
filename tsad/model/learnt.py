"""What a model has learnt of each channel, so that nobody need plant faults to find out where it is blind."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.engine import CPU
from tsad.members.conditional.bursts import LogScale
from tsad.members.conditional.errors import Errors
from tsad.members.conditional.member import ConditionalMember
from tsad.model.fitted import FittedModel

_OFFSETS = torch.logspace(-3.5, 2.5, 240)  # in standard deviations, 6% apart


class Learnt(NamedTuple):
    explained: float
    """The share of its held-out variance that the other channels, the inputs and the clock explain."""
    smallest_offset: float | None
    """The smallest lasting one that is flagged in most rows, in its own unit. None if no offset is."""


def learnt(model: FittedModel) -> dict[str, Learnt]:
    """For each channel that varied in training, in a fleet's middle series. It takes conditional networks.

    The offset is worked out for a row of the usual spread. A forecast follows it, and so is given no say.
    """
    ensemble, preparation = model.ensemble, model.ensemble.preparation
    members = {number: each for number, each in ensemble.conditional.items() if each.settings.view != "past"}
    if not members:
        return {}
    scored = preparation.channels.scored
    raw = torch.tensor([ensemble.normalisers[number].usual for number in ensemble.counted])
    raw = raw[:, None, None].repeat(1, len(_OFFSETS), len(scored))
    for number, member in members.items():
        raw[ensemble.counted.index(number)] = _levels(member, ensemble.normalisers[number].usual)
    levels = [
        ensemble.normalisers[number](each.flatten())
        for number, each in zip(ensemble.counted, raw, strict=True)
    ]
    damped = torch.stack(list(ensemble.damped(levels, ensemble.counted)))
    series = sorted(model.thresholds, key=model.thresholds.__getitem__)[len(model.thresholds) // 2]
    score = ensemble.combination(damped, [ensemble.weights[number] for number in ensemble.counted])
    is_flagged = score > model.thresholds[series]
    if model.rules.member.enabled and (limits := model.rules.member.limits.get(series)):
        is_flagged |= (damped > torch.tensor(limits)[ensemble.counted, None]).any(0)
    offsets = torch.where(is_flagged.view(raw.shape[1:]), _OFFSETS[:, None], torch.inf).amin(0).numpy()
    explains = torch.stack([each.tensors["explains"].cpu() for each in members.values()]).amax(0).numpy()
    spreads = preparation.scalings[series].spread[scored]
    return {
        preparation.names[channel]: Learnt(round(1 - float(ratio) ** -2, 4), _rounded(offset * spread))
        for channel, ratio, offset, spread in zip(scored, explains, offsets, spreads, strict=True)
        if spread > 0
    }


def _levels(member: ConditionalMember, usual: float) -> Tensor:
    """(offsets, channels): the member's level while one channel is off by that much."""
    spread = member.tensors["usual_spread"].cpu()
    offsets = _OFFSETS[:, None].expand(-1, len(spread))
    if member.log_scale is not None:  # from its rest
        offsets = LogScale(torch.zeros_like(spread), member.log_scale.unit.cpu()).of(offsets)
    errors = Errors(offsets, spread.expand_as(offsets), None).standardised(CPU)
    highest = torch.zeros_like(errors)
    for width, gaussian in zip(member.widths("error"), member.gaussians("error"), strict=True):
        # The channels that read this one are off with it, and so do not make it stand out more.
        sharpness = 1 if member.settings.view == "others" else gaussian.whitening.cpu().norm(dim=0)
        highest = highest.maximum(errors * width * sharpness / gaussian.scale.cpu())
    return highest.hypot(torch.tensor(usual))


def _rounded(offset: float) -> float | None:
    return float(f"{offset:.2g}") if np.isfinite(offset) else None
