"""Learning a `Preparation` from normal rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from tsad.io.chunk import Chunk
from tsad.preprocessing.channels import SCORED, Channels, Role, Scaling
from tsad.preprocessing.gaps import standardised_precision, with_held
from tsad.preprocessing.moving import ends_run, is_held
from tsad.preprocessing.preparation import STATISTICS, Preparation, as_steps, difference, is_still

Stretches = Mapping[str, Sequence[Chunk]]
"""The normal rows of each series."""

_RANGES = 5  # a random walk takes some fifty times its training length to get this far
_TREND_RANGES = 20
_RESTLESS_ROWS = 8  # a restless channel never keeps a value this long
_FEWEST_FOR_RESTLESS = 256
_MOST_BLANK = 0.05  # of a reliable channel's rows, in long gaps
_SORTED_VALUES = 100_000


def learn_preparation(channels: Channels, stretches: Stretches) -> Preparation:
    unfinished = with_series(Preparation(channels, {}, torch.empty(0), torch.empty(0)), stretches)
    if len(stretches) > 1:
        shared = _shared_if_alike(channels, stretches, unfinished.scalings)
        unfinished = unfinished.with_scalings(shared)
    readings = [unfinished.upload(chunk, series) for series, each in stretches.items() for chunk in each]
    values = torch.cat([unfinished.scaled(each)[0] for each in readings])
    inputs = torch.cat([unfinished.inputs(each) for each in readings])
    means = inputs.nanmean(0).nan_to_num(0)
    precision = standardised_precision(torch.cat([values, inputs - means], 1))
    return Preparation(channels, unfinished.scalings, precision, means)


def with_series(preparation: Preparation, stretches: Stretches, *, alone: bool = False) -> Preparation:
    """The preparation with these series scaled, or scaled anew. `alone` drops all others."""
    scalings = {} if alone else dict(preparation.scalings)
    for series, chunks in stretches.items():
        scalings[series] = _scaling(
            preparation.channels, [with_held(chunk.values, preparation.channels) for chunk in chunks]
        )
    return Preparation(
        preparation.channels, scalings, preparation.precision.cpu(), preparation.input_means.cpu()
    )


def typical_scaling(scalings: Sequence[Scaling]) -> Scaling:
    """The median of a fleet's. A constant that differs among its assets is unknown, and is not scored."""
    tables = {name: np.stack([getattr(each, name) for each in scalings]) for name in STATISTICS}
    usual = Scaling(*map(_usual, tables.values()))
    differs = (usual.spread == 0) & (_present(tables["centre"]).ptp(0).filled(0) > 0)
    return replace(usual, spread=np.where(differs, np.nan, usual.spread))


def _usual(table: np.ndarray) -> np.ndarray:
    return np.asarray(
        table.all(0) if table.dtype == bool else np.ma.median(_present(table), 0).filled(np.nan)
    )


def _present(table: np.ndarray) -> np.ma.MaskedArray:
    return np.ma.masked_array(table, np.isnan(table))


def _shared_if_alike(channels: Channels, stretches: Stretches, own: dict[str, Scaling]) -> dict[str, Scaling]:
    """One scaling for all series, if that leaves their rows likelier than their own scalings do.

    Like assets that met different loads have different means, and scaling each by its own would bend the
    relations that they share. Two Gaussians are compared by the Bayesian information criterion.
    """
    rows = {
        series: [with_held(chunk.values, channels) for chunk in chunks]
        for series, chunks in stretches.items()
    }
    pooled = _scaling(channels, [each for values in rows.values() for each in values])
    spreads = np.stack([each.spread for each in own.values()])
    may_share = np.isin(list(channels.roles), channels.named(Role.MEASURED, Role.INPUT)) & (spreads > 0).any(
        0
    )
    columns, as_pooled, as_own, sizes = may_share & (spreads > 0).all(0), [], [], []
    for series, scaling in own.items():
        values = np.concatenate(rows[series])[:, columns]
        values = values[np.isfinite(values).all(1)]
        as_pooled.append((values - pooled.centre[columns]) / pooled.spread[columns])
        as_own.append((values - scaling.centre[columns]) / scaling.spread[columns])
        sizes.append(len(values) * np.log(scaling.spread[columns] / pooled.spread[columns]).sum())
    if not columns.any() or (count := sum(map(len, as_own))) <= columns.sum():
        return own
    price = (len(own) - 1) * columns.sum() * np.log(count)
    if _misfit(as_own) + sum(sizes) + price < _misfit(as_pooled):
        return own
    return {series: pooled.where(may_share & ~np.isnan(each.spread), each) for series, each in own.items()}


def _misfit(parts: Sequence[np.ndarray]) -> float:
    """The negative log-likelihood of centred rows under their Gaussian, but for a constant."""
    rows = np.concatenate(parts)
    covariance = rows.T @ rows / len(rows) + 1e-9 * np.eye(rows.shape[1])
    return len(rows) * float(np.linalg.slogdet(covariance)[1]) / 2


def _scaling(channels: Channels, stretches: Sequence[np.ndarray]) -> Scaling:
    count = len(channels.roles)
    centre, spread, low, high, resolution = np.full((5, count), np.nan)
    max_deviation, restless, reliable = np.full(count, np.inf), np.zeros(count, bool), np.zeros(count, bool)
    for channel, (name, role) in enumerate(channels.roles.items()):
        columns = [torch.from_numpy(rows[:, channel].clip(-1e150, 1e150)) for rows in stretches]
        raw = torch.cat(columns)
        if role in (Role.ANGLE, Role.COUNTER):
            kind = torch.tensor(channels.turns.get(name, 0.0)), torch.tensor(role is Role.COUNTER)
            columns = [as_steps(each, *kind, torch.tensor(torch.nan)) for each in columns]
        values = torch.cat(columns).numpy()
        if not len(values := values[~np.isnan(values)]):
            continue
        low[channel], high[channel] = values.min(), values.max()
        reliable[channel] = ends_run(raw.isnan(), channels.bridge + 1).double().mean() <= _MOST_BLANK
        if is_still(high[channel] - low[channel], high[channel]):
            centre[channel], spread[channel] = np.median(values), 0
            resolution[channel] = _last_digit(centre[channel])
            continue
        centre[channel], spread[channel] = values.mean(), values.std()
        distinct = np.unique(np.r_[low[channel], high[channel], values[:: 1 + len(values) // _SORTED_VALUES]])
        resolution[channel] = np.diff(distinct).min()
        if role in SCORED and len(values) >= _FEWEST_FOR_RESTLESS:
            restless[channel] = not is_held(raw, _RESTLESS_ROWS).any()
        if role is Role.DIFFERENCED:
            steps = torch.cat([difference(each - centre[channel]) for each in columns])
            spread[channel] = float(steps.square().nanmean().sqrt()) or spread[channel]
            max_deviation[channel] = _allowed_ranges(values) * (high[channel] - low[channel])
    return Scaling(centre, spread, low, high, resolution, max_deviation, restless, reliable)


def _last_digit(constant: float) -> float:
    """0.1 for 41.2, which may be on the point of turning 41.3. It is 0 where a digit is over a hundredth."""
    decimals = len(np.format_float_positional(constant, 6, trim="-").partition(".")[2])
    return digit if (digit := 10.0**-decimals) <= abs(constant) / 100 else 0


def _allowed_ranges(values: np.ndarray) -> float:
    """A meter that only counts one way will leave any range, and a trend a short one."""
    steps = np.diff(values)
    if min((steps > 0).mean(), (steps < 0).mean()) < 0.001:
        return np.inf
    return _TREND_RANGES if abs(np.corrcoef(values, np.arange(len(values)))[0, 1]) > 0.8 else _RANGES
