import numpy as np
import pandas as pd
import pytest

from tsad.evaluation.vus import vus


def naive_vus(label, score, window):
    rows = range(len(label))
    runs = []
    for row in rows:
        if label[row] and runs and runs[-1][1] == row - 1:
            runs[-1][1] = row
        elif label[row]:
            runs.append([row, row])
    ranked = sorted(score, reverse=True)
    areas = []
    for buffer in range(window + 1):
        reach, widened = buffer // 2, []
        credit = np.zeros(len(label))
        for first, last in runs:
            for step in range(1, reach + 1):
                for row in (first - step, last + step):
                    if row in rows and not label[row]:
                        credit[row] = min(1, credit[row] + (1 - step / buffer) ** 0.5)
            if widened and widened[-1][1] >= first - reach:
                widened[-1][1] = last + reach
            else:
                widened.append([first - reach, last + reach])
        pr = roc = recall_before = fallout_before = 0
        for place in np.linspace(0, len(label) - 1, 250).astype(int):
            flagged = score >= ranked[place]
            near = credit[flagged].sum()
            true, positives = (label & flagged).sum() + near, label.sum() + near / 2
            touched = sum(flagged[max(low, 0) : high + 1].any() for low, high in widened) / len(widened)
            recall = min(true / positives, 1) * touched
            fallout = (flagged.sum() - true) / (len(label) - positives)
            pr += (recall - recall_before) * true / flagged.sum()
            roc += (fallout - fallout_before) * (recall + recall_before) / 2
            recall_before, fallout_before = recall, fallout
        areas.append((pr, roc + (1 - fallout_before) * (1 + recall_before) / 2))
    return np.mean(areas, axis=0)


@pytest.mark.parametrize("seed", range(6))
def test_equals_its_definition_with_ties_and_anomalies_at_the_edges(seed):
    random = np.random.default_rng(seed)
    label = np.repeat(random.random(40) < 0.2, 3)
    label[0], label[-1], label[50] = True, seed % 2, False
    score = np.round(random.normal(size=120) + label, seed % 3)
    assert vus(label, score, 9) == pytest.approx(naive_vus(label, score, 9), abs=1e-12)


def test_an_empty_score_is_the_lowest():
    label, score = np.arange(60) % 20 < 3, np.random.default_rng(0).random(60)
    empty = np.arange(60) % 7 == 0
    assert vus(label, np.where(empty, np.nan, score), 4) == vus(label, np.where(empty, -1, score), 4)


def test_matches_the_figures_of_tsb_ad(public_data):
    expected = pd.read_csv(public_data / "suite/vus_expected.csv")
    assert len(expected) > 3
    for case in expected.itertuples():
        frame = pd.read_parquet(public_data / "suite" / case.file)
        first = frame.iloc[:, 0].to_numpy(float)
        volumes = vus(frame["label"].to_numpy(), np.abs(first - first[0]), case.vus_window)
        assert volumes == pytest.approx((case.vus_pr, case.vus_roc), abs=1e-6), case.file
