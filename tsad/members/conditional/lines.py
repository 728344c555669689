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
    """They are fitted again while a delay is on offer that no channel takes."""
    inherited, offered = _delays(features, rows, normal)
    while True:
        delays = tuple(sorted(inherited | offered))
        lines = _lines(settings, replace(features, delays=delays), rows, normal, engine)
        origins, lags = lines.features.meaning_of(lines.fit.columns[lines.fit.weights[:, 1:] != 0])
        if offered <= (taken := set(map(Delay, origins.tolist(), lags.tolist()))):
            return lines
        offered &= taken
        del lines  # and so its table


def _delays(features: Features, rows: TrainingRows, normal: Normal) -> tuple[set[Delay], set[Delay]]:
    """Those of the view "inputs", which the other views must have to fall back on it; and more to try."""
    origin, read, inherited = torch.arange(features.sources), features.channels_read, set()
    may_read = (origin != torch.arange(features.channels)[:, None]) | (origin >= read)
    if isinstance(normal.of_inputs, ConditionalScoring):
        inherited = {Delay(read + each.origin, each.rows) for each in normal.of_inputs.features.delays}
        may_read &= origin < read
    if len(rows.values) < FEWEST_MEANS * tuned.LONGEST_DELAY or not may_read.any():
        return inherited, set()
    sources = torch.cat([features.sources_of(span.values, span.context, None) for span in rows.spans])
    return inherited, likely_delays(sources, rows.values, may_read)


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
