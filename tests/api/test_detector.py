import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import tsad
from tests.series import timed, waves
from tsad.api import detector as module

QUICK = {"members": [{"kind": "chart"}]}
CANNOT_HOLD = {
    "check_methods_sample_order_invariance": "a row's score depends on the rows around it",
    "check_methods_subset_invariance": "a row's score depends on the rows around it",
    "check_outliers_train": "labels are PyOD's 0 and 1, and a higher score is more anomalous",
    "check_outliers_fit_predict": "labels are PyOD's 0 and 1",
}


@pytest.fixture(scope="module")
def fitted():
    return tsad.Detector(config=QUICK).fit(timed(waves(1000)))


def faulty(rows=600):
    """Waves with a fault in the middle of every 200 rows, and its labels."""
    frame, labels = waves(rows, seed=1), np.arange(rows) % 200 // 10 == 10
    frame.loc[labels, "b"] += 8
    return frame, labels


def test_it_gives_what_the_model_gives(fitted):
    normal, (frame, labels) = timed(waves(1000)), faulty()
    model = tsad.train(normal, config=QUICK)
    assert fitted.threshold_ == model.threshold
    for rows, scores, flags in [
        (normal, fitted.decision_scores_, fitted.labels_),
        (timed(frame), fitted.decision_function(timed(frame)), fitted.predict(timed(frame))),
    ]:
        wanted = model.score(rows)
        np.testing.assert_array_equal(scores, wanted["score"].fillna(0))
        np.testing.assert_array_equal(flags, wanted["anomaly"])
    assert flags[labels].all()
    assert flags[~labels].mean() < 0.5


def test_an_unscored_row_has_no_score_and_is_not_flagged(fitted):
    frame = waves(300)
    frame[100:110] = np.nan
    scores = fitted.decision_function(timed(frame))
    assert np.flatnonzero(np.isnan(scores)).tolist() == list(range(100, 110))
    assert not fitted.predict(timed(frame))[100:110].any()


def test_a_long_table_is_refused_since_its_rows_are_not_moments():
    long = timed(waves(300)).melt("time", var_name="tag").sort_values("time", kind="stable")
    with pytest.raises(tsad.TsadError, match="one row for each moment"):
        tsad.Detector(config=QUICK).fit(long)


def test_it_is_pickled_as_its_model_file(fitted, tmp_path):
    rows = timed(faulty()[0])
    joblib.dump(fitted, tmp_path / "detector.joblib")
    pickled = pickle.dumps(fitted)
    for copy in pickle.loads(pickled), joblib.load(tmp_path / "detector.joblib"):
        np.testing.assert_array_equal(copy.decision_function(rows), fitted.decision_function(rows))
    assert b"torch._utils" not in pickled
    assert not hasattr(pickle.loads(pickle.dumps(clone(fitted))), "model_")


def test_a_pipeline_can_be_searched():
    frame, labels = faulty(900)
    search = GridSearchCV(
        make_pipeline(StandardScaler(), tsad.Detector(config=QUICK)),
        {"detector__window": np.array([20, 40])},
        scoring="roc_auc",
        cv=TimeSeriesSplit(2),
        error_score="raise",
    )
    assert search.fit(frame, labels).best_score_ > 0.8
    assert search.predict(frame).shape == (900,)


def test_settings_reach_training_only_if_given(fitted, monkeypatch):
    calls = []
    monkeypatch.setattr(module, "train", lambda rows, **given: calls.append(given) or fitted.model_)
    settings = {"preset": "fast", "config": QUICK, "window": 40, "false_alarm_rate": 0.01}
    settings |= {"inputs": ["a"], "seed": 3, "device": "cpu"}
    for given in settings, {}:
        tsad.Detector(**given).fit(timed(waves(100)))
    assert calls == [settings, {"preset": "default", "config": (), "device": "auto"}]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks(monkeypatch):
    """They fit on as few as one row, which is too short for a window, so their rows are repeated."""

    def train(rows, **given):
        repeated = np.arange(max(len(rows), 300)) % len(rows)
        return tsad.train(rows.iloc[repeated] if isinstance(rows, pd.DataFrame) else rows[repeated], **given)

    monkeypatch.setattr(module, "train", train)
    results = check_estimator(tsad.Detector(config=QUICK), expected_failed_checks=CANNOT_HOLD)
    assert sum(each["status"] == "passed" for each in results) >= 35


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, tsad; print(*{'sklearn', 'torch', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
