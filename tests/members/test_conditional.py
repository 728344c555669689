"""The mathematics of the conditional networks, against numbers worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from tsad.kernels.engine import CPU
from tsad.members.conditional.delays import likely_delays
from tsad.members.conditional.errors import Errors
from tsad.members.conditional.features import Delay, Features, learn_profiles
from tsad.members.conditional.gaussians import Allowance, burstiness, learn_gaussian, usual_quantile
from tsad.members.conditional.recurrent import corrections
from tsad.members.conditional.regression import Samples, learn_lines, select, student_loss
from tsad.preprocessing.span import Span


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def test_the_loss_is_that_of_students_t():
    errors, spreads = torch.tensor([0.0, 2, -60]), torch.tensor([1.0, 1, 3])
    np.testing.assert_allclose(
        student_loss(errors, spreads), [0, 2.5 * np.log(2), 2.5 * np.log(101) + np.log(3)], 1e-6
    )
    theirs = -stats.t.logpdf(errors, 4, scale=spreads)
    np.testing.assert_allclose(student_loss(errors, spreads), theirs - theirs[0], atol=1e-5)


@pytest.mark.parametrize("view", ["past", "others", "inputs"])
def test_no_view_reads_the_value_that_it_judges(view):
    features, values = Features(view, 3, 2, 1, True), noise(20, 3)

    def last_row(values):
        span = Span(values, values.isfinite(), noise(20, 2), slots=torch.arange(20)[:, None] % 4)
        return features.table(span, noise(5, 3), CPU)[-1]

    moved = last_row(values) != last_row(
        values.index_put((torch.tensor(19), torch.tensor(1)), torch.tensor(9.0))
    )
    reads_it = (features.allowed(features.memories) & moved).any(1)
    assert reads_it.tolist() == [view == "others", False, view == "others"]


@pytest.mark.parametrize("view", ["past", "others", "inputs"])
def test_a_delayed_input_is_offered_only_on_request(view):
    features = Features(view, 3, 2, 0, False, delays=(Delay(1, 9),))
    origin, delay = features.meaning_of(torch.arange(features.width))
    assert origin[delay > 0].tolist() == [features.channels_read + 1] * 5
    assert not features.allowed(4)[:, delay > 0].any()
    assert features.allowed(4, delayed=True)[:, delay > 0].all()


def test_a_delay_is_found_only_if_both_halves_of_the_rows_show_it():
    cause = noise(3000, 1).cumsum(0)
    assert likely_delays(cause, cause.roll(30)) == {(0, 30), (0, 26)}
    assert not likely_delays(cause, cause)
    assert not likely_delays(cause, torch.cat([cause.roll(30)[:1500], noise(1500, 1, seed=1)]))


def test_a_recurrent_part_is_not_shown_the_channel_that_it_answers_for():
    def copy(windows):
        return windows[..., :3].repeat(1, 1, 2)

    windows = noise(2, 5, 4)
    assert torch.equal(corrections(copy, windows, 3, hidden_half=False)[0], windows[..., :3])
    assert not corrections(copy, windows, 3, hidden_half=True)[0].any()


def test_a_profile_is_the_median_of_what_is_present():
    values = torch.tensor([[1.0], [2], [90], [5], [77]])
    profiles = learn_profiles(values, values != 77, torch.tensor([[0], [0], [0], [2], [2]]), 3)
    assert profiles.tolist() == [[2], [0], [5]]


def test_selection_passes_over_a_twin_and_keeps_room_for_what_is_required():
    table = noise(2000, 6).double() * (torch.arange(6) > 0)
    table[:, 2] = table[:, 1] + 0.05 * table[:, 2]
    gram, cross = (
        table.T @ table / 2000,
        (3 * table[:, 1] + table[:, 3] + 0.5 * table[:, 4])[None] @ table / 2000,
    )
    everything, column = torch.ones(1, 6, dtype=torch.bool), torch.arange(6)
    assert select(gram, cross, everything, column < 0, 3).tolist() == [[1, 3, 4]]
    assert select(gram, cross, everything, column == 5, 3).tolist() == [[1, 3, 5]]
    assert select(gram, cross, (column == 3)[None], column < 0, 2).tolist() == [[3, 0]]


def test_a_line_is_not_bent_by_a_fault_in_its_rows():
    table = noise(3000, 3) * torch.tensor([0, 1, 1])
    values = 1 + 2 * table[:, 1:2] + 0.01 * noise(3000, 1, seed=1)
    values[100:250] = -5 * table[100:250, 1:2]
    rows, allowed = Samples(table, values, values.isfinite()), torch.ones(1, 3, dtype=torch.bool)
    halves = rows.at(torch.arange(2000)), rows.at(torch.arange(2000, 3000))
    fit = learn_lines(*halves, [allowed], ~allowed[0], torch.full((1,), 1e-3).double(), 2)
    np.testing.assert_allclose(fit.weights, [[1, 2, 0]], atol=2e-3)
    assert 0.01 < fit.spread.item() < 0.02


def test_jitter_by_hand():
    """The last row's spread is half guesswork, and so has a quarter of the say."""
    errors, spread = torch.tensor([[5.0], [5], [7], [7]]), torch.full((4, 1), 2**0.5)
    jitter = Errors(errors, spread, None, torch.tensor([[2.0], [2], [2], [1]])).jitter(0.5, None)
    np.testing.assert_allclose(jitter[:, 0], [-0.5, -0.5, np.tanh(1) - 0.5, -0.125], atol=1e-6)


def test_bursts_move_a_usual_quantile_and_two_faults_do_not():
    values = np.zeros(8000)
    values[[*range(100, 300), *range(5000, 5200)]] = 9
    assert usual_quantile(values, 0.99) == 0
    values[::50] = 4
    assert usual_quantile(values, 0.99) == 4


def test_errors_are_bursty_if_spikes_come_all_the_time_and_not_for_two_faults():
    """Of one Gaussian channel it is (2.58 - 0.67) / (1.64 - 0.67), from the quantiles of its size."""
    errors = noise(40_000, 1)
    assert burstiness(errors, errors.isfinite()) == pytest.approx(1.96, abs=0.1)
    errors[[*range(100, 300), *range(25_000, 25_200)]] = 9
    assert burstiness(errors, errors.isfinite()) < 2.2
    errors[::50] = 9
    assert burstiness(errors, errors.isfinite()) > 6
    assert burstiness(torch.zeros(100, 2), torch.ones(100, 2).bool()) == 0


def test_only_a_channel_that_wandered_gets_room_to_drift():
    """A line from -√3 to √3 has a variance of 1, beside noise of 1. So the room is 10 · 1 · 1/2."""
    errors = noise(8000, 2)
    errors[:, 1] += torch.linspace(-(3**0.5), 3**0.5, 8000)
    learnt = learn_gaussian(errors, errors.isfinite(), 1, Allowance(0.5, 10))
    np.testing.assert_allclose(learnt.allowance.offset, [0, 5], atol=0.3)
    assert (learnt.gaussian.scale[1] / learnt.gaussian.scale[0]).item() == pytest.approx(7**0.5, rel=0.08)
    assert 0.004 < (learnt.unseen > 1).float().mean() < 0.03


@pytest.mark.parametrize("view", ["past", "others"])
def test_a_column_of_the_inputs_holds_the_same_in_a_wider_view(view):
    plain = Features("inputs", channels=3, inputs=2, cycles=0, starts=True, delays=(Delay(1, 7),))
    wider = replace(plain, view=view)
    span = Span(noise(50, 3), torch.ones(50, 3, dtype=torch.bool), noise(50, 2, seed=1))
    tables = [each.table(span, torch.zeros(0, 3), CPU) for each in (plain, wider)]
    columns = wider.columns_of_inputs(torch.arange(plain.width))
    torch.testing.assert_close(tables[1][:, columns], tables[0])
    assert not wider.is_of_another(columns.expand(3, -1)).any()
    assert wider.is_of_another(torch.full((3, 1), wider.first_source)).flatten().tolist() == [
        False,
        True,
        True,
    ]
