"""What the report says of each kind of event."""

import re

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.report.test_pages import read
from tests.series import BRIEF, timed
from tsad.report.legend import Legend

HOURS = np.arange(2000)


def plant(seed):
    random = np.random.default_rng(seed)
    load = np.sin(HOURS / 9) + np.sin(HOURS / 23) + random.normal(0, 0.1, len(HOURS))
    columns = {
        "supply [K]": 330 + 5 * load + random.normal(0, 0.2, len(HOURS)),
        "flow": 20 + load + random.normal(0, 0.1, len(HOURS)),
        "wear": np.cumsum(random.normal(0.02, 0.05, len(HOURS))),
        "level": np.cumsum(random.normal(0.02, 0.05, len(HOURS))),
        "trip": 7.0,
        "load": load,
        "mode": np.where(HOURS % 50 < 25, "Day", "Night"),
    }
    return timed(pd.DataFrame(columns), "1h")


@pytest.fixture(scope="module")
def model():
    config = BRIEF | {"data": {"difference": ["wear"]}}
    return tsad.train(plant(0), inputs=["load", "mode"], preset="live", config=config)


@pytest.fixture(scope="module")
def told(model, tmp_path_factory):
    """The text of a report, its charts' data, and the faulty recording."""
    data = plant(1)
    data.loc[200:271, "supply [K]"] += 12
    data.loc[500:547, "flow"] = 20.5
    data.loc[750:759, "trip"] = 9
    data.loc[1000:1011, "mode"] = "Purge"
    data.loc[1200:1415, "flow"] = np.nan
    data.loc[1600:1604, "wear"] += 8
    data.loc[1100:1104, "level"] += 8
    data.loc[1990:, "wear"] += 5000
    out = tmp_path_factory.mktemp("report") / "r.html"
    return *read(tsad.write_report(model.score(data), data=data, model=model, out=out)), data


@pytest.mark.parametrize(
    ("reason", "sentence"),
    [
        (
            "score|member",
            r"supply \[K\] ran \d+(\.\d)? K above what was expected for 3",
        ),
        ("stuck", "flow was stuck at 20.5, for 2 days"),
        ("constant_moved", "trip moved to 9, though the model knows it only at 7"),
        ("unknown_state", "mode was “Purge”, a state that training never saw"),
        ("missing", "flow had no readings, for 9 days"),
        ("out_of_range", r"wear rose to [\d,]+, outside its training range of .*, up to the last row"),
    ],
)
def test_each_reason_has_its_sentence(told, reason, sentence):
    events = told[1]["timeline"]["events"]
    said = [each["sentence"] for each in events if re.fullmatch(reason, dict(each["facts"])["Reason"])]
    assert any(re.match(sentence, each) for each in said), said


def test_notices_are_kept_apart_from_alarms(told):
    text, charts, _ = told
    alarms, notices = text.split("Missing data Longest first")
    assert "no readings" in notices
    assert "no readings" not in alarms
    assert f"{len(charts['feedback']['periods'])} unusual events found" in text
    assert len(charts["timeline"]["series"][0]["notices"][0]) == 1


def test_inputs_come_last_and_states_are_drawn_by_name(told):
    text, charts, data = told
    timeline = charts["timeline"]
    assert timeline["inputs"] == timeline["channels"][-2:]
    mode = timeline["channels"].index("mode")
    names = dict(timeline["states"][mode])
    assert [names[level] for level in timeline["series"][0]["channels"][mode]] == list(data["mode"])
    details = (each["detail"]["channels"] for each in timeline["events"])
    assert max(np.nanmax(np.abs(line["actual"])) for lines in details for line in lines) < 1e4
    assert not re.search(r"\d{12}|e\+15", text)


@pytest.mark.parametrize(("name", "row"), [("wear", 1600), ("level", 1100)], ids=["differenced", "measured"])
def test_expected_does_not_copy_a_spike_in_a_drifting_channel(told, name, row):
    _, charts, data = told
    start, end = (data["time"][each].value / 1e6 for each in (row, row + 5))
    event = next(
        each for each in charts["timeline"]["events"] if each["start"] <= end and start <= each["end"]
    )
    (line,) = (each["expected"] for each in event["detail"]["channels"] if each["name"] == name)
    at = event["detail"]["at"]
    assert np.ptp(line[(at >= start - 3.6e6) & (at <= end)]) < 2


def event_of(model, data, rows, tmp_path):
    """What a report makes of an alarm on just these rows."""
    flags = data.index.isin(rows) * 1
    scores = data[["time"]].assign(score=flags, anomaly=flags, top_channel="flow")
    _, charts = read(tsad.write_report(scores, data=data, model=model, out=tmp_path / "r.html"))
    return charts["timeline"]["events"][0]


def test_a_spike_is_not_expected_a_row_later_or_in_another_channel(model, tmp_path):
    healthy, data = plant(1), plant(1)
    data.loc[500, "flow"] += 9
    event = event_of(model, data, range(500, 505), tmp_path)
    assert re.match(r"flow spiked to [\d.]+, which is (8|9)\.\d above", event["sentence"])
    at = event["detail"]["at"]
    lines = {each["name"]: each["expected"] for each in event["detail"]["channels"]}
    drawn = lines.pop("flow")[(at >= event["start"]) & (at <= event["end"])]
    assert np.abs(drawn - healthy["flow"][500:505]).max() < 0.5
    assert lines["supply [K]"] is None


def test_a_fault_is_measured_from_before_it_began_and_not_from_before_its_alarm(model, tmp_path):
    data = plant(1)
    data.loc[500:571, "flow"] -= 2
    sentence = event_of(model, data, range(520, 573), tmp_path)["sentence"]
    assert re.fullmatch(r"flow ran (1\.9|2\.0|2\.1) below .*, for 3 days\.", sentence)


def test_a_fault_that_was_there_from_the_first_row_is_not_taken_for_usual(model, tmp_path):
    data = plant(1)
    data.loc[:99, "flow"] -= 2
    assert re.match(
        r"flow ran (1\.[89]|2\.[012]) below", event_of(model, data, range(4, 100), tmp_path)["sentence"]
    )


def test_what_comes_and_goes_is_told_so(model, tmp_path):
    data = plant(1)
    data.loc[[*range(500, 506), *range(512, 514), *range(520, 524)], "trip"] = 9
    text, _ = read(tsad.write_report(model.score(data), data=data, model=model, out=tmp_path / "r.html"))
    assert "trip moved to 9, though the model knows it only at 7, on and off for 1 day" in text


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ([0, 5, 0], "level spiked to 15.0, which is 5.0 above its level before."),
        ([-2, -2.02] * 6, "level ran 2.0 below its level before, for 12 rows."),
        ([3, -3] * 6, "level swung up to 3.0 either side of its level before"),
        ([1] * 12, "level was stuck at 11, for 12 rows."),
    ],
)
def test_without_a_model_the_rows_before_are_the_measure(tmp_path, fault, words):
    data = pd.DataFrame({"level": 10 + np.sin(np.arange(300)) / 1000})
    data.loc[200 : 199 + len(fault), "level"] = 10 + np.array(fault, float)
    flags = data.index.isin(range(200, 200 + len(fault))) * 1
    scores = pd.DataFrame({"score": flags, "anomaly": flags, "top_channel": "level"})
    assert words in read(tsad.write_report(scores, data=data, out=tmp_path / "r.html"))[0]


def test_a_unit_is_taken_from_the_data_or_the_name():
    legend = Legend({"p": "bar"})
    said = [legend.reading(name, 12.34, 5) for name in ("p", "t (°C)", "q [m3/h]", "pump (north)")]
    assert said == ["12.3 bar", "12.3 °C", "12.3 m3/h", "12.3"]
    assert legend.reading("p", 20_767_480.0) == "20,767,480 bar"
