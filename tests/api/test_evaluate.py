import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import tsad
from tsad import TsadError

ROWS = 400


@pytest.fixture
def case():
    """A recording with three labelled events, and scores that find two of them, one three rows late."""
    random = np.random.default_rng(0)
    time = pd.date_range("2024-03-01", periods=ROWS, freq="min")
    label, score = np.zeros(ROWS, int), random.random(ROWS).round(2)
    label[[*range(50, 60), *range(200, 220), *range(300, 305)]] = 1
    score[[*range(50, 58), *range(203, 225), 390]] += 1.5
    data = pd.DataFrame({"time": time, "flow": random.normal(size=ROWS), "is_anomaly": label})
    return pd.DataFrame({"time": time, "score": score, "anomaly": (score > 1.2).astype(int)}), data


def test_figures_equal_scikit_learns(case):
    scores, data = case
    label, flags = data["is_anomaly"], scores["anomaly"]
    figures = tsad.evaluate(scores, data, beta=2)
    expected = {
        "precision": metrics.precision_score(label, flags),
        "recall": metrics.recall_score(label, flags),
        "f1": metrics.f1_score(label, flags),
        "f_beta": metrics.fbeta_score(label, flags, beta=2),
        "accuracy": metrics.accuracy_score(label, flags),
        "auc_pr": metrics.average_precision_score(label, scores["score"]),
        "false_alarm_rate": 6 / 365,
        "missed_alarm_rate": 10 / 35,
        "event_recall": 2 / 3,
        "mean_delay_rows": 1.5,
        "mean_delay_seconds": 90,
        "flag_all_f1": metrics.f1_score(label, np.ones(ROWS)),
        "flag_all_auc_pr": 35 / ROWS,
    }
    assert {key: figures[key] for key in expected} == pytest.approx(expected)


def test_every_form_of_labels_gives_the_same(case, tmp_path):
    scores, data = case
    pairs = [(data["time"][start], data["time"][end]) for start, end in [(50, 59), (200, 219), (300, 304)]]
    pd.DataFrame(pairs, columns=["start", "end"]).assign(label="leak").to_csv(tmp_path / "p.csv", index=False)
    data.drop(columns="flow").to_csv(tmp_path / "bare.csv", index=False)
    label = data["is_anomaly"]
    forms = [label, label.to_numpy(bool), list(label), pairs, tmp_path / "p.csv", tmp_path / "bare.csv"]
    forms += [data[::-1], data.drop(columns="time"), data[["is_anomaly"]]]
    expected = tsad.evaluate(scores, data)
    for labels in forms:
        assert tsad.evaluate(scores, labels) == expected
    assert tsad.evaluate(scores[::-1], data[::-1]) == expected
    assert tsad.evaluate(scores[::-1], label[::-1]) == expected


@pytest.mark.parametrize("timed", [True, False])
def test_a_part_of_the_recording_lines_up(case, timed):
    scores, data = case
    expected = tsad.evaluate(scores[100:250], data[100:250])
    start, end = (data["time"][100], data["time"][249]) if timed else (100, 249)
    if not timed:
        scores, data = scores.drop(columns="time").assign(row=range(ROWS)), data.drop(columns="time")
        expected["mean_delay_seconds"] = None
    assert tsad.evaluate(scores[100:250], data) == expected
    assert tsad.evaluate(scores, data, start=start, end=end) == expected


def test_a_fleet_lines_up_by_series_and_no_event_spans_two(case):
    scores, data = case
    data.loc[[0, ROWS - 1], "is_anomaly"] = 1
    both = pd.concat([scores.assign(series="a"), scores.assign(series="b", anomaly=0)])
    fleet = pd.concat([data.assign(pump="b"), data.assign(pump="a")]).sort_values("time", kind="stable")
    fleet.loc[(fleet["pump"] == "b") & (fleet.index // 10 == 5), "is_anomaly"] = 0
    figures = tsad.evaluate(both, fleet)
    assert (figures["events"], figures["events_found"], figures["true_positives"]) == (9, 2, 25)


def test_zoned_scores_meet_data_that_carries_no_zone(case):
    scores, data = case
    zoned = scores.assign(time=scores["time"].dt.tz_localize("Europe/Berlin"))
    assert tsad.evaluate(zoned, data) == tsad.evaluate(scores, data)


def test_labels_with_no_anomaly_measure_false_alarms_alone(case, caplog):
    figures = tsad.evaluate(case[0], np.zeros(ROWS))
    assert figures["false_alarm_rate"] == 31 / ROWS
    assert figures["recall"] is figures["vus_pr"] is None
    assert "only false alarms" in caplog.text


def test_bare_scores_are_ranked_but_not_flagged(case):
    scores, data = case
    figures = tsad.evaluate(scores["score"].to_numpy(), data["is_anomaly"])
    assert figures["f1"] is None
    assert figures["vus_pr"] == tsad.evaluate(scores, data)["vus_pr"]


def test_mismatches_are_refused(case):
    scores, data = case
    for labels, words in [
        (data[:300], "no label for 100 of the 400 rows"),
        (data.assign(time=data["time"] + pd.Timedelta("400D")), "no label for 400"),
        (np.zeros(10), "10 labels for the 400 rows"),
        (data.drop(columns="is_anomaly"), "label="),
        (pd.concat([data, data]).drop(columns="time"), "has 800 rows"),
    ]:
        with pytest.raises(TsadError, match=words):
            tsad.evaluate(scores, labels)


def test_command(case, cli, tmp_path):
    scores, data = tmp_path / "scores.csv", tmp_path / "data.csv"
    case[0].to_csv(scores, index=False)
    case[1].to_csv(data, index=False)
    figures = json.loads(cli("evaluate", scores, "--labels", data, "--window", "20min", "--json").out)
    assert figures == tsad.evaluate(*case, vus_window=20)
    assert "flagging every row" in cli("evaluate", scores, "--labels", data).out
    assert "no 'score' column" in cli("evaluate", data, "--labels", scores).refusal
    assert "--beta" in cli("evaluate", scores, "--labels", data, "--beta", "0").refusal
