"""Dead times: a channel may follow its cause only many rows later, which no running mean can mimic."""

import torch
from torch import Tensor

from tsad import tuned
from tsad.members.conditional.features import Delay

_SAMPLE_ROWS = 5000
_CHANGE_ROWS = 4  # over which a change is taken; the running means cover a delay of no more


def likely_delays(inputs: Tensor, values: Tensor) -> set[Delay]:
    """For the channels whose changes most clearly repeat those of an input, that input and how much later.

    The tables are (rows, columns). One event can match another by chance, so the likeness is the lesser of
    those in the two halves of the rows; and it must clearly beat the likeness with no delay. A response
    builds up, and so each delay is also offered a little shorter.
    """
    first = tuned.LONGEST_DELAY + _CHANGE_ROWS
    rows = first + torch.randperm(len(values) - first, generator=torch.Generator().manual_seed(0))
    halves = rows[: min(_SAMPLE_ROWS, len(rows) // 2 * 2)].sort().values.view(2, -1)
    inputs, changes = inputs.cpu(), _changes(values.cpu(), halves).mT
    most = torch.zeros(values.shape[1], inputs.shape[1])
    lags = most.long()
    for lag in range(tuned.LONGEST_DELAY + 1):
        likeness = (changes @ _changes(inputs, halves - lag)).abs().amin(0)
        lags[likeness > most] = lag
        most = most.maximum(likeness * (tuned.EXPLAINED if lag <= _CHANGE_ROWS else 1))
    most, origins = (most * (lags > _CHANGE_ROWS)).max(1)
    return {
        Delay(int(origins[channel]), int(lags[channel, origins[channel]]) - less)
        for channel in most.argsort(descending=True)[: tuned.FEATURES // 2]
        for less in (0, _CHANGE_ROWS)
        if most[channel] ** 2 > tuned.CLOCK_GAIN
    }


def _changes(table: Tensor, rows: Tensor) -> Tensor:
    changes = table[rows] - table[rows - _CHANGE_ROWS]
    return torch.nn.functional.normalize(changes - changes.mean(1, keepdim=True), dim=1)
