import numpy as np
import pandas as pd
import pytest

import tsad


def result(rows=300):
    """Flagged: 20 to 24, 30 and 31, 100, and 198 to 201, where a day passes between 199 and 200."""
    time = pd.date_range("2024-03-01", periods=rows, freq="min")
    time += pd.to_timedelta((np.arange(rows) >= 200) * 1, "D")
    score = np.full(rows, 0.5)
    score[20:25], score[30:32], score[100], score[198:200], score[200:202] = 2, 5, 9, 3, 4
    top = np.where(score == 5, "flow", "=level")
    return pd.DataFrame({"time": time, "score": score, "anomaly": (score > 1) * 1, "top_channel": top})


def test_events_merge_but_never_over_a_long_gap():
    scores = result()
    events = tsad.events(scores)
    assert list(events["start"]) == list(scores["time"][[100, 20, 200, 198]])
    assert list(events["rows"]) == [1, 12, 2, 2]
    assert events["channels"][1] == "flow 71%, =level 29%"
    assert len(tsad.events(scores, max_gap="2d")) == 3


@pytest.mark.parametrize(
    ("options", "peaks"),
    [
        ({"threshold": 4.5}, [9, 5]),
        ({"min_duration": "3min"}, [5]),
        ({"merge_gap": 4}, [9, 5, 4, 3, 2]),
        ({"merge_gap": "2h"}, [9, 4]),
        ({"threshold": 100}, []),
    ],
)
def test_options(options, peaks):
    assert list(tsad.events(result(), **options)["score"]) == peaks


def test_the_order_of_the_file_changes_nothing():
    scores = result()
    pd.testing.assert_frame_equal(tsad.events(scores[::-1]), tsad.events(scores))
    fleet = pd.concat([scores.assign(series="a"), scores.assign(series="b", anomaly=0)]).sort_values("time")
    pd.testing.assert_frame_equal(tsad.events(fleet).drop(columns="series"), tsad.events(scores))


def test_command_on_a_folder_of_unlike_results(cli, tmp_path):
    (tmp_path / "in/north").mkdir(parents=True)
    result().to_csv(tmp_path / "in/north/a.csv", index=False)
    result().rename(columns={"time": "row"}).assign(row=range(300)).to_csv(tmp_path / "in/b.csv", index=False)
    for _ in range(2):  # the second run finds the first one's events in the folder
        assert cli("events", tmp_path / "in", "--out", tmp_path / "in/events.csv").status == 0
    events = pd.read_csv(tmp_path / "in/events.csv")
    assert events["file"].value_counts().to_dict() == {"north/a.csv": 4, "b.csv": 3}
    assert events["score"].is_monotonic_decreasing
    assert "is an input" in cli("events", tmp_path / "in", "--out", tmp_path / "in/b.csv").refusal
    refusal = cli("events", tmp_path / "in/b.csv", "--out", tmp_path / "e.csv", "--merge-gap", "5min").refusal
    assert "b.csv: --merge-gap: 5min needs data with a time column" in refusal


def test_a_new_threshold_does_not_bring_back_what_feedback_withdrew():
    scores = tsad.Scores(result())
    scores.loc[100, "anomaly"] = 0
    scores["reason"], scores.threshold = np.where(scores["anomaly"], "score", None), 1.0
    assert list(tsad.events(scores, threshold=4.5)["score"]) == [5]
    assert tsad.events(scores, threshold=0.1)["score"].max() == 5


@pytest.mark.parametrize("reason", ["out_of_range", "stuck", "constant_moved", "unknown_state", "input"])
def test_a_more_specific_rule_names_an_event_that_also_passed_a_limit(reason):
    scores = pd.DataFrame({"score": [3.0, 2.0, 1.0], "anomaly": 1, "reason": ["limit", reason, "limit"]})
    assert tsad.events(scores)["reason"].tolist() == [reason]
