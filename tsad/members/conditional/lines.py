"""What the channels' lines are offered: the rows, and ever slower columns, of which delays are the last."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tsad import tuned
from tsad.kernels.engine import Engine
from tsad.members.conditional.delays import likely_delays
from tsad.members.conditional.features import Delay, Features
from tsad.members.conditional.regression import Fit, Samples, learn_lines
from tsad.members.conditional.scoring import ConditionalScoring
from tsad.members.conditional.settings import ConditionalSettings
from tsad.members.member import Normal, Span, TooLittleData

FEWEST_MEANS = 16  # that do not overlap, to learn from them
_MOST_MISSING = 0.2  # of a channel's rows, for others to read it


class TrainingRows(NamedTuple):
    spans: Sequence[Span]
    profiles: Tensor
    values: Tensor
    """The spans', laid end to end, as are the next two."""
    mask: Tensor
    is_held_out: Tensor
    floor: Tensor
    """Each channel's least spread."""


class Lines(NamedTuple):
    features: Features
    table: Tensor
    train: Samples
    held_out: Samples
    fit: Fit


def fitted_lines(
    settings: ConditionalSettings, features: Features, rows: TrainingRows, normal: Normal, engine: Engine
) -> Lines:
    """They are fitted again while a delay is on offer that no channel takes.

    The other views keep the delays of the view "inputs", since they may fall back on its curves.
    """
    if isinstance(normal.of_inputs, ConditionalScoring):
        features = replace(features, delays=normal.of_inputs.features.delays)
        return _lines(settings, features, rows, normal, engine)
    offered: set[Delay] = set()
    if features.inputs and len(rows.values) >= FEWEST_MEANS * tuned.LONGEST_DELAY:
        offered = likely_delays(torch.cat([span.context for span in rows.spans]), rows.values)
    while True:
        lines = _lines(settings, replace(features, delays=tuple(sorted(offered))), rows, normal, engine)
        origins, lags = lines.features.meaning_of(lines.fit.columns[lines.fit.weights[:, 1:] != 0])
        if offered <= (taken := set(map(Delay, (origins - features.channels_read).tolist(), lags.tolist()))):
            return lines
        offered &= taken
        del lines  # and so its table


def _lines(
    settings: ConditionalSettings, features: Features, rows: TrainingRows, normal: Normal, engine: Engine
) -> Lines:
    table = torch.cat([features.table(span, rows.profiles, engine) for span in rows.spans]).contiguous()
    missing, has_any = torch.cat([_missing_sources(span, features) for span in rows.spans]), rows.mask.any(1)
    is_usable = missing.float().mean(0) <= _MOST_MISSING
    is_sound = has_any & ~missing[:, is_usable].any(1)
    counts = is_sound if 2 * is_sound.sum() > has_any.sum() else has_any
    train, held_out = (
        Samples(table, rows.values, rows.mask).at((counts & (rows.is_held_out == side)).nonzero()[:, 0])
        for side in (False, True)
    )
    if min(len(train.table), len(held_out.table)) < 2:
        raise TooLittleData(
            f"{settings.name}: no rows follow one another; try --resample or a longer --max-gap"
        )

    readable = torch.cat(
        [torch.ones(features.first_source).bool(), is_usable.cpu().repeat(1 + features.memories)]
    )
    offers = [features.allowed(1), features.allowed(features.memories - 1)]
    if features.inputs and len(table) >= FEWEST_MEANS * tuned.MEMORIES[-1]:
        offers.append(features.allowed(features.memories))
    if features.delays:
        offers.append(features.allowed(features.memories - 1, delayed=True))
    required = features.required(min(normal.named_inputs + normal.clock_inputs, settings.features // 2))
    offers = [each & readable for each in offers]
    fit = learn_lines(train, held_out, offers, required, rows.floor, settings.features)
    return Lines(features, table, train, held_out, fit)


def _missing_sources(span: Span, features: Features) -> Tensor:
    """A network that learnt from stale values would be wrong once they are fresh."""
    context = torch.zeros_like(span.context, dtype=torch.bool) if span.known is None else ~span.known
    return features.sources_of(~span.mask, context, None)
