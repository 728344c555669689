"""The baseline in a graph, as `tsad.scoring.baseline` follows it, but from the rows of one call alone."""

import math

import numpy as np

from tsad import tuned
from tsad.model.fitted import FittedModel
from tsad.onnx.distance import Baseline, Errors
from tsad.onnx.graph import Value, cat
from tsad.onnx.moving import at, lagged, latest, places, sum_between
from tsad.onnx.preparation import Block
from tsad.scoring.baseline import SETTLING_BLOCKS, WINDOW, Settling


def look_back_of(model: FittedModel) -> int:
    """The rows that a graph must be given again. A block is spare, for rows that come a little early."""
    if (settling := model.settling) is None:
        return model.look_back
    return math.ceil((model.warm_up + settling.block) / settling.step)


def baseline_of(errors: Errors, block: Block, settling: Settling) -> Baseline:
    """From the usual errors in the settling's blocks before each row's own."""
    place = places(block.values)
    of_rows = (_moments(block, settling) / settling.block + 1e-9).op("Floor")
    is_first = ~of_rows.equals(lagged(of_rows)) | place.equals(0)
    starts = is_first.nonzero()
    stops = at(cat([starts, place.size().unsqueeze(0)], 0), places(starts) + 1)

    count = (errors.valid & ((place + block.offset) % settling.stride).equals(0).unsqueeze(1)).to(float)
    standardised, precision, count = (
        sum_between(each, starts, stops)
        for each in (errors.standardised() * count, count / errors.spread, count)
    )
    mean = (standardised / count.clip(1) / tuned.KNEE).sinh() * tuned.KNEE
    usual = mean * count / precision.clip(1e-12)

    numbers, earlier = of_rows.take(starts), places(starts).unsqueeze(1) - np.arange(1, WINDOW + 1)
    is_recent = (earlier >= 0) & (numbers.unsqueeze(1) - at(numbers, earlier) <= WINDOW)
    ordered = at(usual, earlier).where(is_recent.unsqueeze(2), 0).lowest(WINDOW, 1)
    half, of_blocks = np.arange(SETTLING_BLOCKS + 1), is_first.to(np.int64).cumsum() - 1
    shortest = (ordered.take(half + SETTLING_BLOCKS, 1) - ordered.take(half, 1)).lowest(1, 1).take(0, 1)
    return Baseline(
        ordered.take(SETTLING_BLOCKS, 1).take(of_blocks), tuned.SCATTER * shortest.take(of_blocks)
    )


def _moments(block: Block, settling: Settling) -> Value:
    """A row whose time is unknown goes with the one before it."""
    if block.time is None or settling.clock == "rows":
        return (places(block.values) + block.offset).to(float)
    return at(block.time, latest(~block.time.isnan())).fillna(0)
