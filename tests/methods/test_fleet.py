import numpy as np
import pytest
from scipy import stats

from tsad.methods.fleet import follow_clusters, track, window_features
from tsad.methods.fleet_measures import hotelling, instability, stability
from tsad.methods.generator import SensorSet


def test_features_skip_missing_values():
    window = np.array([[1, 5, np.nan], [np.nan, 5, np.nan], [5, 5, 2], [7, 5, np.nan]])
    expected = [[1, 7, 13 / 3, 2, np.std([1, 5, 7], ddof=1)], [5, 5, 5, 0, 0], [np.nan] * 5]
    np.testing.assert_allclose(window_features([window])[0], expected)


def test_stability_on_the_papers_set_is_a_share_whatever_the_numbering():
    values = SensorSet().rows(0, 240).drop(columns="time").to_numpy()
    reference, fixed, free = follow_clusters(window_features(np.split(values, 40)))
    assert {len(set(labels)) for labels in fixed.labels} == {len(set(reference))}
    assert len({len(set(labels)) for labels in free.labels}) > 1
    random = np.random.default_rng(0)
    for grouping in (fixed, free):
        assert 0 < grouping.stability.min() < grouping.stability.max() <= 1
        renumbered = [random.permutation(100)[labels] for labels in grouping.labels]
        assert [stability(labels, 9 - reference) for labels in renumbered] == list(grouping.stability)
        np.testing.assert_array_equal(track(renumbered, reference), grouping.labels)


def test_swapped_labels_are_stable():
    assert stability(np.array([1, 1, 0, 0, -1]), np.array([0, 0, 1, 1, 1])) == 1
    assert stability(np.array([1, 0, 0, 0]), np.array([0, 0, 1, 1])) == 0.75


def test_a_cluster_with_no_match_gets_a_number_never_used():
    windows = np.array([[1, 1, 1, 0, 0], [0, 0, 2, 1, 1], [1, 1, 1, 0, -1], [0, 0, 1, 2, 2]])
    expected = [[0, 0, 0, 1, 1], [0, 0, 2, 1, 1], [0, 0, 0, 1, -1], [0, 0, 3, 1, 1]]
    assert track(windows, np.array([0, 0, 0, 1, 1])).tolist() == expected


def test_instability_is_the_papers_entropy():
    labels = np.zeros((40, 2), int)
    labels[:8] = [1, -1]
    assert instability(labels) == pytest.approx([0.7219, 0], abs=1e-4)


def test_hotelling_matches_its_textbook_forms():
    random = np.random.default_rng(0)
    first, second = random.normal(size=(9, 3)), random.normal(0.7, 1, (12, 3))
    gap, pooled = first.mean(0) - second.mean(0), (8 * np.cov(first.T) + 11 * np.cov(second.T)) / 19
    t_squared = 9 * 12 / 21 * gap @ np.linalg.inv(pooled) @ gap
    assert hotelling(first, second) == pytest.approx((t_squared, stats.f.sf(t_squared * 17 / 57, 3, 17)))
    student = stats.ttest_ind(first[:, 0], second[:, 0])
    assert hotelling(first[:, [0, 0]], second[:, [0, 0]]) == pytest.approx(
        (student.statistic**2, student.pvalue)
    )
    assert np.isnan(hotelling(first[:2], second[:2])).all()
