"""The report as a reader meets it: a file, opened in Chromium with no network."""

import shutil

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.series import HUNG, timed, waves

NAME = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs playwright")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("needs Debian's chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, timeout=1000 * HUNG)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a report, and fails the test on any error, dialog or request."""
    context, problems = browser.new_context(offline=True, timezone_id="America/Denver"), []
    context.set_default_timeout(1000 * HUNG)

    def open_report(scores, **options):
        address = tsad.write_report(scores, out=tmp_path / "report.html", **options).as_uri()
        page = context.new_page()
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url != address and problems.append(request.url))
        page.goto(address)
        return page

    yield open_report
    context.close()
    assert not problems


def shown(page):
    return pd.to_datetime(page.evaluate("document.getElementById('chart').layout.xaxis.range"))


def test_an_event_is_zoomed_to_explained_and_marked_for_an_update(opened, wave_model, faulty, tmp_path):
    before = wave_model.score(faulty)
    page = opened(before, data=faulty, model=wave_model)
    time = faulty["time"]
    assert list(shown(page)) == [time[0], time[1999]]

    page.click("tr[data-event='0'] .time")
    start, end = shown(page)
    assert time[0] < start < time[900] < time[919] < end < time[1999]
    assert "expected" in page.text_content("#chart")
    member = wave_model.describe()["members"][0]["name"]
    assert member not in page.inner_text("#side")
    page.click("#side summary")
    assert member in page.inner_text("#side")
    page.wait_for_function("() => chart.textContent.includes('Members')")

    box = page.locator("#chart .nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + 200, box["y"] + 30)
    page.mouse.down()
    page.mouse.move(box["x"] + 400, box["y"] + 30, steps=3)
    page.mouse.up()
    page.wait_for_function(f"() => chart.layout.xaxis.range[0] > '{start + pd.Timedelta('1min')}'")
    assert start < shown(page)[0] < shown(page)[1] < end

    page.click("#whole")
    assert list(shown(page)) == [time[0], time[1999]]

    page.click("[data-marks='0'] [value=normal]")
    data = faulty.drop(columns="label")
    updated = tsad.update(wave_model, data, feedback=downloaded(page, tmp_path / "feedback.csv"))
    assert before["anomaly"][900:920].all()
    assert not updated.score(data)["anomaly"][900:920].any()


def test_names_stay_text_in_every_view(opened, faulty):
    data = faulty.rename(columns={"b": NAME, "a": "<a href='x'>a</a>"})
    page = opened(tsad.detect(data, method="hotsax", window=40, normalize=False), data=data)
    page.click("tr[data-event='0']")
    for part in (".summary", "#events", "#chart", "#side", "#discords"):
        assert NAME in page.text_content(part)
    assert page.locator("main a").count() == 0
    assert NAME in opened(tsad.sensors(data)).text_content("#map-fixed")


def test_patterns_have_their_colours_and_a_spike_survives_thinning(opened):
    levels = np.repeat([0.0, 10, 0, 5], [3000, 3000, 3700, 300]) + np.sin(np.arange(10_000)) / 9
    levels[4321] += 2
    page = opened(tsad.detect(levels, method="camdats", window=100), data=levels)
    traces = page.evaluate("chart.data.filter(trace => trace.yaxis == 'y2')")
    assert len({trace["line"]["color"] for trace in traces}) >= 3
    assert len(traces[0]["x"]) < 2000
    assert max(y for trace in traces for y in trace["y"] if y is not None) == pytest.approx(levels.max())


def downloaded(page, path):
    with page.expect_download() as download:
        page.click("#download")
    download.value.save_as(path)
    return path


@pytest.mark.parametrize("clock", ["zoned", "none"])
def test_marks_become_the_periods_of_an_events_file(opened, tmp_path, clock):
    scores = timed(pd.DataFrame({"series": 'a, "b"', "score": np.zeros(400), "top_channel": "flow"}))
    scores["time"] = scores["time"].dt.tz_localize("Asia/Tokyo")
    scores.loc[[50, 51, 150, 250, 350], "score"] = [9, 9, 8, 7, 6]
    scores.loc[350, "top_channel"] = "level"
    scores = scores.assign(anomaly=(scores["score"] > 1) * 1)
    scores = scores if clock == "zoned" else scores.drop(columns=["series", "time"])
    page = opened(scores)
    assert page.is_disabled("#download")
    assert page.locator("tr[data-event]:visible").count() == 2
    page.click("text=2 more like it")
    page.click("[data-marks='0 1 2'] [value=normal]")
    page.click("[data-marks='1'] [value=normal]")
    page.click("[data-marks='3'] [value=fault]")
    page.reload()
    feedback = pd.read_csv(downloaded(page, tmp_path / "feedback.csv"))

    tsad.events(scores, out=tmp_path / "events.csv")
    events = pd.read_csv(tmp_path / "events.csv").loc[[0, 2, 3], :"end"].reset_index(drop=True)
    pd.testing.assert_frame_equal(feedback, events.assign(verdict=["normal", "normal", "fault"]))


def test_no_line_is_drawn_across_a_gap(opened):
    data = timed(waves(600)).drop(range(300, 400))
    scores = data[["time"]].assign(score=0.0, anomaly=0, top_channel="a")
    scores.loc[290:299, ["score", "anomaly"]] = 1
    for trace in opened(scores, data=data).evaluate("chart.data"):
        line = pd.Series(trace["y"], pd.to_datetime(trace["x"]), float)
        assert np.isnan(line[: data["time"][400]].iloc[-2])
        assert line.isna().sum() == 1
