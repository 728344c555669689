import base64
import json
import re

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.series import timed, waves
from tsad import TsadError
from tsad.io.chunk import Chunk
from tsad.kernels.engine import CPU
from tsad.report.explainer import Explainer


def unpacked(value):
    if "packed" not in value:
        return value
    return np.frombuffer(base64.b64decode(value["packed"]), f"<f{value['bits'] // 8}") + np.float64(
        value["base"]
    )


def read(path):
    """The text of a report, and the data of its charts."""
    page = path.read_text(encoding="utf-8")
    data = re.search(r'id="data">(.*?)</script>', page)
    text = " ".join(re.sub("<[^>]*>", " ", page[page.index("<main>") : page.index("</main>")]).split())
    return text, data and json.loads(data[1], object_hook=unpacked)


@pytest.fixture
def report(tmp_path):
    return lambda scores, **options: read(tsad.write_report(scores, out=tmp_path / "r.html", **options))


def scores_of(data, channel="b", level=2):
    score = data[channel].abs()
    place = data[[name for name in ("series", "time") if name in data]]
    return place.assign(score=score, anomaly=(score > level) * 1, top_channel=channel)


def test_a_model_explains_the_event(report, wave_model, faulty):
    scores = wave_model.score(faulty)
    text, data = report(scores, data=faulty, model=wave_model)
    assert re.search(r"b ran \d\.\d above what was expected for \d+ min", text)
    assert "1 of 1 labelled events found" in text
    event = data["timeline"]["events"][0]
    assert ", ".join(f"{name} {share:.0%}" for name, share in event["causes"]) == scores.events["channels"][0]
    detail, leader = event["detail"], event["detail"]["channels"][0]
    rows = np.searchsorted(data["timeline"]["series"][0]["at"], detail["at"])
    np.testing.assert_allclose(leader["actual"], faulty["b"][rows], atol=1e-6)
    assert (leader["actual"] - leader["expected"])[detail["label"] > 0.5].mean() > 1
    said = {each["name"]: each["peak"] for each in detail["members"]}
    assert len(said) > 2
    assert said.keys() <= {each["name"] for each in wave_model.describe()["members"]}
    assert max(said.values()) > wave_model.threshold


def test_the_models_least_duration_holds_for_a_csv_result(report, wave_model, faulty, tmp_path):
    patient = tsad.calibrate(wave_model, waves(1000, seed=2), min_duration=500)
    patient.score(faulty).to_csv(tmp_path / "scores.csv", index=False)
    assert "unusual event" in report(tmp_path / "scores.csv")[0]
    text, _ = report(tmp_path / "scores.csv", model=patient)
    assert re.search("Nothing unusual was found No alarm from .* lasts long enough to be an event", text)


def test_a_brief_event_does_not_fold_under_a_lasting_one(report):
    data = pd.DataFrame({"b": np.zeros(2000)})
    for start, rows in (100, 80), (500, 70), (900, 5), (1300, 5), (1700, 5):
        data.loc[start : start + rows - 1, "b"] = 3
    assert re.findall(r"(\d) more like it", report(scores_of(data))[0]) == ["1", "2"]


def test_a_model_fitted_in_place_is_told_where_rows_were_in_training(wave_model):
    explainer, rows = Explainer(wave_model._fitted, CPU, in_place=True), np.arange(100)
    first, stopped, blank, last = (
        Chunk(np.full((100, 3), value), rows + 100 * number, active=number != 1)
        for number, value in enumerate([1, 1, np.nan, 1])
    )
    for chunk in (first[:30], first[30:], stopped, blank, last):
        explainer.follow(chunk)
    assert (explainer.origin(first[40:]), explainer.origin(last[7:])) == (40, 107)


def test_a_long_recording_is_thinned_but_keeps_spikes_and_the_rows_of_events(report, tmp_path):
    data = timed(waves(400_000, channels=4), "1s")
    data.loc[123_457, "b"], data.loc[300_001, "c"] = 9, -7
    text, charts = report(scores_of(data), data=data)
    assert (tmp_path / "r.html").stat().st_size < 15e6
    assert "1 unusual event found" in text
    timeline = charts["timeline"]
    lines = dict(zip(timeline["channels"], timeline["series"][0]["channels"], strict=True))
    assert len(lines["c"]) < 100_000
    assert (lines["b"].max(), lines["c"].min()) == pytest.approx((9, -7))
    detail = timeline["events"][0]["detail"]
    np.testing.assert_allclose(detail["channels"][0]["actual"], data["b"][123_307:123_608], atol=1e-6)


def test_a_wide_recording_with_many_long_events_stays_small(report, tmp_path):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(40_000, 200))).add_prefix("c")
    flags = np.arange(len(data)) % 800 < 500
    scores = pd.DataFrame(
        {"score": flags + 0.5, "anomaly": flags * 1, "top_channel": np.resize(data.columns[:5], 40_000)}
    )
    _, charts = report(scores, data=data)
    assert len(charts["timeline"]["channels"]) == 200
    assert (tmp_path / "r.html").stat().st_size < 15e6


def test_a_zoned_fleet_with_the_newest_row_first(report, faulty):
    fleet = pd.concat([faulty.assign(series="north", b=0.0), faulty.assign(series="south")])
    fleet = fleet.assign(time=fleet["time"].dt.tz_localize("Asia/Tokyo")).sort_values("time", ascending=False)
    text, charts = report(scores_of(fleet, level=1.5), data=fleet.rename(columns={"series": "pump"}))
    assert "began at 2024-01-01 15:00 in series south: b ran 2.3 above its level before, for 20 min" in text
    assert [each["name"] for each in charts["timeline"]["series"]] == ["south", "north"]
    assert charts["timeline"]["events"][0]["start"] == pd.Timestamp("2024-01-01 15:00").value / 1e6


@pytest.mark.parametrize(
    ("score", "words"), [(0.5, "Nothing unusual was found"), (np.nan, "No row could be scored")]
)
def test_results_with_no_event(report, faulty, score, words):
    assert words in report(scores_of(faulty).assign(score=score, anomaly=0), data=faulty)[0]


@pytest.mark.parametrize("step", [1, -1])
def test_a_discord_stands_beside_its_neighbour(report, faulty, tmp_path, step):
    data = faulty[::step].reset_index(drop=True)
    best = tsad.detect(data, method="hotsax", window=40, normalize=False, out=tmp_path / "s.parquet").findings
    neighbour, discord = report(tmp_path / "s.parquet", data=data)[1]["figures"]["discord-1"]["data"]
    for trace, start in ((discord, best["start"][0]), (neighbour, best["neighbour"][0])):
        np.testing.assert_allclose(
            trace["y"], data[best["channel"][0]][start : start + 40][::step], atol=1e-6
        )


def test_an_archive_ranks_its_files_and_names_a_damaged_one(report, faulty, tmp_path):
    (tmp_path / "all").mkdir()
    for name, factor in (("mild", 0.8), ("<i>worst", 3), ("quiet", 0.1)):
        scores_of(faulty.assign(b=faulty["b"] * factor)).to_csv(tmp_path / f"all/{name}.csv", index=False)
    (tmp_path / "all/broken.csv").write_text("time,score,anomaly,top_channel\n1,high,0,a\n")
    text, _ = report(tmp_path / "all")
    assert re.search(
        "in 2 of 3 files.*broken.csv cannot be read.*1 &lt;i&gt;worst.csv.*2 mild.csv.*3 quiet", text
    )


def test_mistakes_are_refused(report, faulty, tmp_path):
    scores = scores_of(faulty)
    with pytest.raises(TsadError, match="none of the rows"):
        report(scores, data=timed(waves(100), start="2020-01-01"))
    with pytest.raises(TsadError, match="differ in their times"):
        report(scores, data=waves(2000))
    with pytest.raises(TsadError, match=r"end the name in \.html"):
        tsad.write_report(scores, out=tmp_path / "r.pdf")
    assert "1,000 rows in the DataFrame where 2,000 were scored" in report(scores, data=faulty[:1000])[0]
    assert "Against the labels" not in report(scores, data=faulty.assign(label=-1))[0]


def test_commands_write_reports(cli, wave_model, faulty, tmp_path):
    data, model, page = tmp_path / "in/data.csv", tmp_path / "m.tsad", tmp_path / "r.html"
    data.parent.mkdir()
    faulty.to_csv(data, index=False)
    faulty.to_csv(data.with_name("more.csv"), index=False)
    wave_model.save(model)
    for words, *command in [
        ("above what was expected", "score", model, data, "--out", tmp_path / "s.csv", "--report"),
        ("Against the labels", "report", tmp_path / "s.csv", "--data", data, "--out"),
        ("in 2 of 2 files", "score", model, data.parent, "--out", tmp_path / "all", "--report"),
        ("Anomaly index", "detect", data, "--method", "camdats", "--report"),
        ("Cluster map", "sensors", data, "--out", tmp_path / "sensors", "--report"),
    ]:
        assert cli(*command, page).status == 0
        assert words in read(page)[0]
    assert ".html" in cli("detect", data, "--method", "zscore", "--report", data).refusal
    # A result keeps only each row's top channel, so the shares alone may differ.
    cli("score", model, data, "--out", tmp_path / "s.csv", "--events", tmp_path / "first.csv")
    cli("events", tmp_path / "s.csv", "--out", tmp_path / "again.csv")
    first, again = (pd.read_csv(tmp_path / name).loc[:, :"score"] for name in ("first.csv", "again.csv"))
    pd.testing.assert_frame_equal(first, again)


def test_results_show_themselves_in_a_notebook(faulty):
    data = faulty.rename(columns={"b": "<b>"})
    detection = tsad.detect(data, method="zscore", alarm_level=8)
    assert repr(detection).startswith("Detection by zscore: 2,000 rows")
    assert "&lt;b&gt;" in detection._repr_html_()
    assert [trace.name for trace in detection.plot(data).data][:2] == ["score", "&lt;b&gt;"]
    assert len(detection.plot().layout.shapes) == len(detection.events) + 1
    assert tsad.sensors(data).plot().data[0].type == "heatmap"
