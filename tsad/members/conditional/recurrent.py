"""The recurrent part: an LSTM over all that the view may read, which corrects the channels' own networks."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from tsad.kernels.heads import LARGEST_FEATURE
from tsad.members.conditional.settings import ConditionalSettings
from tsad.members.windows import Blocks, Cut, between_boundaries
from tsad.networks.cred import CRED
from tsad.networks.encoder_decoder import EncoderDecoder
from tsad.networks.stacked_lstm import StackedLSTM
from tsad.preprocessing.span import Span

LARGEST_LOG_FACTOR = 4.0
_WARM_UP_SHARE = 8  # a block is this many warm-ups long, so warming up adds an eighth to the work

Build = Callable[[int, int, ConditionalSettings], nn.Module]
NETWORKS: dict[str, Build] = {
    "stacked_lstm": lambda reads, says, sizes: StackedLSTM(reads, says, sizes.hidden, sizes.layers, 1),
    "encoder_decoder": lambda reads, says, sizes: EncoderDecoder(reads, says, sizes.hidden),
    "cred": lambda reads, says, sizes: CRED(reads, says, sizes.hidden, sizes.code),
}
"""Each is built from how many columns it reads and how many it says. A user's network joins them."""


def block_of(settings: ConditionalSettings) -> tuple[int, int]:
    """The rows that it warms up on, and those that it then answers for."""
    if settings.kind == "stacked_lstm":
        return settings.window, _WARM_UP_SHARE * settings.window
    return 0, settings.window


def cut_of(settings: ConditionalSettings, span: Span) -> Cut:
    lead, steps = block_of(settings)
    if span.boundaries:
        return between_boundaries(span.boundaries, steps, lead=lead)
    return Blocks(len(span), span.offset, steps, lead)


def corrections(
    run: Callable[[Tensor], Tensor], windows: Tensor, channels: int, *, hidden_half: bool
) -> tuple[Tensor, Tensor]:
    """For each step of (B, T, sources): how many spreads to add to each channel, and its spread's factor.

    A network that read a channel could copy it. So with `hidden_half` it runs twice, and each time answers
    for the channels that are hidden from it.
    """
    windows = windows.clamp(-LARGEST_FEATURE, LARGEST_FEATURE)
    if hidden_half:
        column = torch.arange(windows.shape[2], device=windows.device)
        is_even, is_input = column % 2 == 0, column >= channels
        both = run(torch.cat([windows * (is_input | ~is_even), windows * (is_input | is_even)]))
        for_even, for_odd = both.flatten(2).unflatten(2, (2, channels)).chunk(2)
        said = for_even.where(is_even[:channels], for_odd)
    else:
        said = run(windows).flatten(2).unflatten(2, (2, channels))
    shift, log_factor = said.float().unbind(2)
    return shift, log_factor.clamp(-LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR).exp()
