import math

import numpy as np
import pytest

from accuracy.nab import PROFILES, NabSeries, nab_score
from scripts.bench_methods import nab_corpora
from tsad import TsadError

WINDOWS = [(40, 50), (120, 140)]


def naive_score(scores, threshold, profile):
    def sigmoid(y):
        return 2 / (1 + math.exp(5 * y)) - 1

    detections = [row for row in range(30, 200) if scores[row] >= threshold]
    total = 0
    for start, end in WINDOWS:
        inside = [row for row in detections if start <= row < end]
        total += sigmoid((inside[0] - end) / (end - start)) / sigmoid(-1) if inside else -profile.miss
    for row in detections:
        if not any(start <= row < end for start, end in WINDOWS):
            after = [(row - end + 1) / (end - start - 1) for start, end in WINDOWS if end <= row]
            total += profile.false_alarm * (sigmoid(after[-1]) if after and after[-1] <= 3 else -1)
    return 100 * (total + 2 * profile.miss) / (2 + 2 * profile.miss)


@pytest.mark.parametrize("profile", PROFILES.values())
@pytest.mark.parametrize("seed", range(4))
def test_equals_the_definition_at_every_threshold(profile, seed):
    scores = np.random.default_rng(seed).integers(0, 40, 200).astype(float)
    scores[::17] = np.nan
    corpus = [NabSeries(scores, WINDOWS)]
    expected = [naive_score(scores, threshold, profile) for threshold in range(41)]
    assert [nab_score(corpus, profile, threshold).score for threshold in range(41)] == pytest.approx(expected)
    assert nab_score(corpus, profile).score == pytest.approx(max(expected))


def test_perfect_detections_score_100_and_none_0():
    scores = np.zeros(200)
    scores[[5, 40, 120]] = 1
    perfect = nab_score([NabSeries(scores, WINDOWS)])
    assert (perfect.score, perfect.found, perfect.false_alarms) == (pytest.approx(100), 2, 0)
    assert nab_score([NabSeries(np.full(200, np.nan), WINDOWS)]).score == 0


def test_a_corpus_needs_a_window():
    with pytest.raises(TsadError, match="window"):
        nab_score([NabSeries(np.zeros(100), [])])


def test_published_figures(public_data):
    corpora = nab_corpora(public_data)
    stored = [nab_score(corpora["CAD OSE, stored scores"], profile).score for profile in PROFILES.values()]
    assert [round(score, 1) for score in stored] == [69.9, 67.0, 73.2]
    assert nab_score(corpora["DASRS Rest"]).score >= 66.4
