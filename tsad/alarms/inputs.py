"""Which channels a broken input leaves with no expected value, and which can still be judged."""

import torch
from torch import Tensor

from tsad.alarms.observation import Observation, kept_on
from tsad.preprocessing.channels import Role

UNKNOWN = 2
"""In standard deviations: how far from its mean the true value of a broken input may lie."""
BESIDE = 0.9
"""The blame for a channel that is off beside a broken input, as a share of the input's own."""


def allowing_for(broken: Tensor, seen: Observation) -> tuple[Observation, Tensor]:
    """What is seen once nothing is expected of the channels that the `broken` inputs mislead; and the blame.

    Both that and the blame are (rows, channels). A channel is misled if it may be so by a usual error.
    """
    preparation = seen.ensemble.preparation
    inputs = preparation.channels.having(Role.INPUT).tolist()
    of_inputs = torch.stack([broken[:, each] for each in inputs], 1)
    doubt = of_inputs * (seen.output.span.context[:, : len(inputs)].abs() + UNKNOWN)
    is_misled = doubt.double() @ kept_on(broken.device, seen.ensemble.leverage) > 1
    seen = seen.without(is_misled)
    return seen, broken + BESIDE * preparation.widened(seen.is_clearly_off)
