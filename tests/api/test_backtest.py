import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import tsad
from tsad import TsadError

HOURS = pd.date_range("2024-03-01", periods=1000, freq="h")


def flagged(*runs):
    anomaly = np.zeros(len(HOURS), int)
    for start, stop in runs:
        anomaly[start:stop] = 1
    return pd.DataFrame({"time": HOURS, "score": anomaly + 0.5, "anomaly": anomaly})


def backtest(scores, failures, **options):
    return tsad.evaluate(scores, failures=failures, **{"horizon": "4d", "look_ahead": 0} | options)


def leads(figures):
    return [each["lead_rows"] for each in figures["leads"]]


def test_a_warning_has_a_lead_and_is_no_false_alarm():
    figures = backtest(flagged((100, 103), (108, 110), (437, 505), (700, 701)), HOURS[[500, 900]])
    assert figures["leads"] == [
        {"time": "2024-03-21 20:00:00", "warned": True, "lead_rows": 63, "lead_seconds": 63 * 3600},
        {"time": "2024-04-07 12:00:00", "warned": False, "lead_rows": None, "lead_seconds": None},
    ]
    healthy = 1000 - 2 * 97
    wanted = {"failures": 2, "failures_warned": 1, "median_lead_seconds": 63 * 3600, "false_events": 2}
    wanted |= {"false_events_per_30_days": 2 * 720 / healthy, "false_alarm_rate": 10 / healthy}
    assert {key: figures[key] for key in wanted} == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("runs", "failures", "wanted", "false"),
    [
        ([(404, 405)], [500], [96], 0),
        ([(403, 404)], [500], [None], 1),
        ([(500, 510)], [500], [None], 0),
        ([(501, 510)], [500], [None], 1),
        ([(0, 1000)], [500, 900], [96, None], 1),
        ([(480, 510)], [500, 550], [20, None], 0),
        ([(480, 490), (540, 545)], [550, 500, 500], [20, 10], 0),
        ([(100, 110)], [], [], 1),
    ],
    ids=["first", "early", "at", "after", "always", "spent", "each", "no failure"],
)
def test_which_event_warns_of_which_failure(runs, failures, wanted, false):
    figures = backtest(flagged(*runs), HOURS[failures])
    assert (leads(figures), figures["false_events"]) == (wanted, false)


def test_the_look_ahead_comes_off_the_lead(tmp_path, caplog):
    scores, failures, path = tsad.Scores(flagged((437, 500))), HOURS[[500]], tmp_path / "scores.parquet"
    assert leads(backtest(pd.DataFrame(scores), failures, look_ahead=None)) == [63]
    scores.to_parquet(path)
    pq.write_table(pq.read_table(path).replace_schema_metadata({"look_ahead": "20"}), path)
    scores.look_ahead = 10
    assert leads(backtest(scores, failures, look_ahead=None)) == [53]
    assert leads(backtest(path, failures, look_ahead=None)) == [43]
    assert leads(backtest(path, failures, look_ahead=3)) == [60]
    late = backtest(path, failures, look_ahead=63)
    assert (late["failures_warned"], late["false_events"]) == (0, 0)
    assert not caplog.messages


def test_an_event_warns_only_once_it_has_lasted_its_least_duration():
    scores = tsad.Scores(flagged((420, 425), (437, 500)))
    scores.min_duration = 6
    assert leads(backtest(scores, HOURS[[500]])) == [58]


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-21 20:00\n",
        "time\n2024-03-21T20:00:00\n",
        "Order;Date;Time;Remark\n17;21.03.2024;20:00;outer race\n;;;\n",
        "repaired,failed,machine\n2024-03-25 08:00,2024-03-21 20:00,P1\n",
    ],
)
def test_logs_as_people_keep_them(text, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    assert leads(backtest(flagged((437, 500)), tmp_path / "log.csv")) == [63]


def test_a_log_given_as_labels_is_sent_to_failures():
    with pytest.raises(TsadError, match="a log of failure times as failures="):
        tsad.evaluate(flagged(), pd.DataFrame({"failure": HOURS[[500]].astype(str)}))


def test_every_form_of_failures_gives_the_same():
    scores, time = flagged((437, 500)), HOURS[500]
    forms = [
        time,
        [str(time), None],
        HOURS[[500]].to_numpy(),
        pd.Series([time]),
        pd.DataFrame({"at": [time]}),
    ]
    assert [leads(backtest(scores[::-1], each)) for each in forms] == [[63]] * len(forms)


def test_a_bare_date_gives_the_shortest_lead_and_forgives_its_whole_day():
    figures = backtest(flagged((437, 440), (500, 502)), ["2024-03-21"])
    assert (leads(figures), figures["false_events"]) == ([43], 0)


def test_zones_are_respected():
    scores = flagged((437, 500))
    zoned = scores.assign(time=HOURS.tz_localize("Asia/Tokyo"))
    assert backtest(zoned, ["2024-03-21 11:00Z"])["leads"][0]["time"] == "2024-03-21 20:00:00+09:00"
    assert leads(backtest(zoned, ["2024-03-21 20:00"])) == [63]
    assert leads(backtest(scores, ["2024-03-21 11:00Z"], zone="Asia/Tokyo")) == [63]


def test_rows_with_no_dates_give_leads_in_rows():
    scores = flagged((100, 101), (437, 500)).drop(columns="time")
    figures = backtest(scores, pd.DataFrame({"row": [500], "remark": ["seized"]}), horizon=96)
    assert (leads(figures), figures["false_events"], figures["false_events_per_30_days"]) == ([63], 1, None)


def test_a_failure_concerns_its_own_asset(caplog):
    fleet = pd.concat([flagged((437, 500)).assign(series=name) for name in "AB"])
    figures = backtest(fleet, pd.DataFrame({"Asset ID": ["a", "C"], "time": HOURS[[500, 500]]}))
    assert [(each["series"], each["lead_rows"]) for each in figures["leads"]] == [("A", 63)]
    assert (figures["false_events"], figures["failures_left_out"]) == (1, 1)
    assert "C 2024-03-21" in caplog.text


def test_only_rows_that_were_watched_count():
    scores = flagged((50, 60), (200, 210), (437, 500)).assign(reason="")
    scores.loc[600:699, ["score", "reason"]] = np.nan, "missing"
    figures = backtest(scores, HOURS[[70, 500]], start=HOURS[100], exclude=[(HOURS[200], HOURS[219])])
    assert (leads(figures), figures["false_events"], figures["healthy_rows"]) == (
        [63],
        0,
        900 - 20 - 97 - 100,
    )


@pytest.mark.parametrize(
    ("failures", "options", "words"),
    [
        (HOURS[[500]], {"horizon": None}, 'horizon="7d"'),
        (HOURS[[500]], {"horizon": 0}, "more than 0"),
        (HOURS[[500]], {"look_ahead": -1}, "0 or more"),
        (HOURS[[500]], {"labels": np.zeros(1000)}, "either"),
        (["soon"], {}, "cannot use 'soon'"),
        (["ongoing"], {}, "cannot use 'ongoing'"),
        ([(HOURS[1], HOURS[2])], {}, "one time for each"),
        (pd.DataFrame({"a": HOURS[:1], "b": HOURS[:1]}), {}, "time="),
        (pd.DataFrame({"pump": ["a", "b"], "time": HOURS[:2]}), {}, "of one asset"),
    ],
)
def test_mistakes_are_refused(failures, options, words):
    with pytest.raises(TsadError, match=words):
        backtest(flagged(), failures, **options)


def test_command(cli, tmp_path):
    scores, log = tmp_path / "scores.csv", tmp_path / "log.csv"
    flagged((100, 101), (437, 500)).to_csv(scores, index=False)
    log.write_text("time\n2024-03-21 20:00\n")
    command = ("evaluate", scores, "--failures", log, "--horizon", "4d", "--look-ahead", 3)
    assert json.loads(cli(*command, "--json").out) == backtest(scores, log, look_ahead=3)
    text = cli(*command).out
    assert all(part in text for part in ("1 of 1 failure", "a lead of 60.0h", "0.8 per 30 days")), text
    assert "--failures" in cli("evaluate", scores, "--labels", log).refusal
    assert "--failures" in cli("evaluate", scores).refusal
