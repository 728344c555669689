"""Bringing a pass's results from its device to the host, in few copies."""

import numpy as np
import torch
from torch import Tensor

from tsad.alarms.decider import Alarms
from tsad.alarms.observation import Observation
from tsad.io.chunk import Chunk, Reason, Scored, is_alarm
from tsad.preprocessing.preparation import Preparation


def downloaded(chunk: Chunk, seen: Observation, alarms: Alarms, *, details: bool) -> Scored:
    output, preparation = seen.output, seen.ensemble.preparation
    unsettled = alarms.score if output.unsettled is None else output.unsettled
    table = torch.stack([alarms.score, alarms.reason.float(), _largest(alarms.shares).float(), unsettled])
    if details:
        parts = output.damped.T, preparation.of_scored(alarms.shares), alarms.expected
        table = torch.cat([part.double() for part in (table.T, *parts)], 1).T
    sent = [each.to("cpu", non_blocking=True) for each in (alarms.expected, seen.spread)]
    columns = table.cpu().numpy()  # which waits for those too
    score, reason, top = columns[0], columns[1].astype(np.int8), columns[2].astype(np.int32)
    top[np.isnan(score) & (reason == Reason.NONE)] = -1
    flags = is_alarm(reason), top, _shares_of_reasons(alarms, reason), reason
    expected, spread = (_of_all(each.numpy(), preparation) for each in sent)
    further = columns[4:].T if details else None
    return Scored(chunk, score.astype(float), *flags, further, expected, spread, columns[3])


def _of_all(table: np.ndarray, preparation: Preparation) -> np.ndarray:
    """From the scored channels to all of them, with NaN for the others."""
    if table.shape[1] == len(preparation.names):
        return table
    whole = np.full((len(table), len(preparation.names)), np.nan, order="F")
    whole[:, preparation.channels.scored] = table
    return whole


def _largest(shares: Tensor) -> Tensor:
    """Each row's channel with the largest share, or the first of those that agree but for their last bits.

    On a CPU, torch finds a maximum five times as fast as its place, so the place rides in those bits.
    """
    bits = (1 << (shares.shape[1] - 1).bit_length()) - 1
    marked = shares.float().view(torch.int32) | bits
    if marked.is_cuda:
        return marked.argmax(1)
    return ~marked.sub_(torch.arange(shares.shape[1], dtype=torch.int32, device=shares.device)).amax(1) & bits


def _shares_of_reasons(alarms: Alarms, reason: np.ndarray) -> np.ndarray:
    """Events need the shares only of rows with a reason, so no others come back from a card."""
    if not alarms.shares.is_cuda:
        return alarms.shares.numpy()
    shares, rows = np.zeros(alarms.shares.shape, np.float32), np.flatnonzero(reason)
    if len(rows):
        with_reasons = (alarms.reason == Reason.NONE).byte().argsort(stable=True)[: len(rows)]
        shares[rows] = alarms.shares[with_reasons].cpu().numpy()
    return shares
