import numpy as np
import pytest
import torch

from tsad.members.clock_grid import find_grid
from tsad.preprocessing.span import Span

START = np.datetime64("2031-03-03", "ns")


def span_at(steps, step):
    values = torch.zeros(len(steps), 1)
    return Span(values, values == 0, values[:, :0], time=START + steps * step.astype("m8[ns]"))


@pytest.mark.parametrize("milliseconds", [1, 4, 100])
def test_a_fast_clock_is_still_in_phase_much_later(milliseconds):
    step, rows = np.timedelta64(milliseconds, "ms"), np.arange(500)
    grid = find_grid([span_at(rows, step)])
    assert [each.offset for each in grid.placed(span_at(rows + 10**8, step))] == [10**8]


def test_rows_stamped_half_a_step_later_stay_one_run():
    hour, rows = np.timedelta64(1, "h"), np.arange(500)
    grid = find_grid([span_at(rows, hour)])
    assert [len(each) for each in grid.placed(span_at(rows + 1000.5, hour))] == [500]
