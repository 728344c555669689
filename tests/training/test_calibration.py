from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tsad.training.calibration import _as_if_unseen, _says


@pytest.mark.parametrize("rows", [100, 2**24 + 100])
def test_levels_on_learnt_rows_are_raised_to_the_held_out_ones_in_a_sample_of_any_size(rows):
    segment = SimpleNamespace(
        usable=np.ones(rows, bool), held_out=np.r_[[True] * 20, np.zeros(rows - 20, bool)]
    )
    levels = torch.ones(1, rows)
    levels[0, :20], levels[0, 30] = 1.2, torch.nan
    assert _as_if_unseen(levels, [segment])[0, [0, -1]].tolist() == pytest.approx([1.2, 1.2])


def test_a_member_that_scores_no_held_out_row_keeps_its_levels():
    segment = SimpleNamespace(usable=np.ones(4, bool), held_out=np.array([True, True, False, False]))
    assert _as_if_unseen(torch.tensor([[torch.nan, torch.nan, 1, 2]]), [segment])[0, 2:].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("explains", "burstiness", "is_whole", "says"),
    [
        ([2.0], 2, True, (0.25, 1)),
        ([2.0, 2.0], 2, True, (0.5, 1)),
        ([2.0, 4.0], 2, True, (1, 0.8)),
        ([50.0], 3, True, (1, 0.75)),
        ([50.0], 3.000001, True, (1, 0.75)),
        ([50.0], 3.5, True, (3**-0.5, 1)),
        ([50.0], 9, True, (0.25, 1)),
        ([50.0], 9, False, (1, 0.75)),
        ([1.0], 9, True, (1 / 16, 1)),
    ],
)
def test_the_say_of_the_networks_beside_a_search_that_explains_by_four(explains, burstiness, is_whole, says):
    view = SimpleNamespace(tensors={"explains": torch.tensor(explains)}, burstiness=burstiness)
    assert _says([view], [SimpleNamespace(explains=4, is_whole=is_whole)]) == pytest.approx(says, 1e-4)
