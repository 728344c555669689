"""Skipping a halo's rows changes no result of the others."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.series import waves
from tsad.io.chunk import Chunk
from tsad.kernels.engine import CPU
from tsad.kernels.pooling import window_starts
from tsad.kernels.wanted import Wanted, ranges
from tsad.scoring.passes import Work


@settings(deadline=None)
@given(st.lists(st.integers(0, 60), min_size=2, max_size=8), st.integers(0, 9), st.integers(0, 9))
def test_runs_are_widened_and_met_as_sets_of_rows_are(edges, back, ahead):
    starts, stops = np.sort(edges)[: len(edges) // 2 * 2].reshape(-1, 2).T
    rows = {
        row for run in zip(starts, stops, strict=True) for row in range(max(run[0] - back, 0), run[1] + ahead)
    }
    wide = Wanted(starts, stops).widened(back, ahead)
    assert ranges(*wide).tolist() == sorted(rows)
    row = torch.arange(80)
    places = torch.stack([row, row + 1, 0 * row, 0 * row + 79])
    for window, found in zip((8, 4), window_starts(places, (8, 4), CPU, wide), strict=True):
        on_grid = [start for start in range(81 - window) if (start + 1) % (window // 4) == 0]
        assert {start for start in on_grid if rows & {*range(start, start + window)}} <= {*found.tolist()}
        assert {*found.tolist()} <= {-1, *(start for start in on_grid if start < max(wide.stops))}


@pytest.mark.parametrize("stretches", [1, 3])
@pytest.mark.parametrize("rows", [1, 37])
def test_rows_beside_a_halo_score_as_without_it(wave_model, rows, stretches):
    model = wave_model._fitted.with_details()
    halo = model.look_back, model.look_ahead
    values = waves(sum(halo) + rows, seed=1).to_numpy(copy=True)
    values[halo[0] - 9 : halo[0] + 9, 0] += 3
    values[halo[0] - 5, 1] = np.nan
    whole = [Chunk(values, np.arange(len(values)), 5 * number) for number in range(stretches)]
    ours, theirs = (
        model.score_together(chunks, CPU) if chunks[1:] else model.score(chunks[0], CPU)
        for chunks in ([replace(each, halo=halo) for each in whole], whole)
    )
    kept = ranges(*np.arange(stretches) * len(values) + np.array([[halo[0]], [halo[0] + rows]]))
    for name in ("score", "reason", "details", "spread"):
        np.testing.assert_allclose(getattr(ours, name)[kept], getattr(theirs, name)[kept], 1e-4, 1e-6)
    assert not np.allclose(ours.score, theirs.score, equal_nan=True)


@pytest.mark.parametrize("rows", [1, 37])
def test_only_the_search_needs_the_whole_halo(wave_model, rows):
    model = wave_model._fitted.with_details()
    back, ahead = model.inner_reach
    assert back + ahead < model.look_back + model.look_ahead
    start, values = (
        model.look_back,
        waves(model.look_back + rows + model.look_ahead, seed=1).to_numpy(copy=True),
    )
    values[start - 9 : start + 9, 0] += 3
    values[[start - back, start - 5], 1] = np.nan
    whole = Chunk(values, np.arange(len(values)), 5)
    inner = Work(whole, start, rows, []).narrowed(back, ahead).span
    ours = model.score(inner, CPU, around=replace(whole, halo=(start, model.look_ahead)))
    theirs = model.score(whole, CPU)
    for name in ("score", "reason", "details", "spread"):
        wanted = getattr(theirs, name)[start : start + rows]
        np.testing.assert_allclose(getattr(ours, name)[back : back + rows], wanted, 1e-4, 1e-6)
