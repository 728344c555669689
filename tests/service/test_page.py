"""Assets, repairs, and the control room's page in Chromium."""

import pandas as pd
import pytest

import tsad
from tests.report.test_browser import browser
from tests.series import NO_NETWORKS, timed, waves

__all__ = ["browser"]

CHANNEL = '<img src=x onerror="alert(1)">'
SERIES = "</td><script>alert(2)</script>\"'"


def plant(rows, seed):
    parts = [timed(waves(rows, seed=seed + at)).assign(unit=name) for at, name in enumerate(["calm", SERIES])]
    return (
        pd.concat(parts).sort_values("time", kind="stable", ignore_index=True).rename(columns={"b": CHANNEL})
    )


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    path = tmp_path_factory.mktemp("hostile") / "model.tsad"
    tsad.train(plant(2000, 0), series="unit", config=NO_NETWORKS, out=path)
    return path


@pytest.fixture
def rows():
    frame = plant(600, 5)
    frame.loc[(frame.index > 600) & (frame["unit"] == SERIES), CHANNEL] += 8
    return frame


def states(served):
    return {each["series"]: each["state"] for each in served.get("/assets").json()}


def test_assets_are_a_streams_and_a_repair_outlives_a_kill(serve, hostile, rows):
    served, stream = serve(model=hostile), tsad.Stream(hostile)
    assert served.get("/assets").json() == []
    assert "No row has been scored" in served.get("/").text
    assert served.post("/repairs", json={"action": "repaired", "time": "2024-01-01"}).status_code == 422
    served.push(rows)
    stream.push(rows)
    assert [each["summary"] for each in served.get("/assets").json()] == stream.assets["summary"].tolist()
    assert list(states(served).items()) == [(SERIES, "alarm"), ("calm", "ok")]
    assert 'tsad_asset_state{series="calm",state="ok"} 1.0' in served.get("/metrics").text
    good = {"series": SERIES, "action": "acknowledged", "time": "2024-01-01 09:00"}
    for field, cell in {"series": "cold", "channel": "z", "action": "fixed", "time": "soon"}.items():
        answer = served.post("/repairs", json=[good, good | {field: cell}])
        assert answer.status_code == 422
        assert cell in answer.json()["detail"]
    assert served.post("/repairs", json={"asset": "calm", "action": "acknowledged"}).status_code == 422
    assert states(served)[SERIES] == "alarm"
    assert served.post("/repairs", pd.DataFrame([good]).to_csv(index=False)).status_code == 200
    served.kill()
    assert states(serve(model=hostile))[SERIES] == "watch"


def test_an_operator_sees_an_alarm_and_acknowledges_it(serve, hostile, rows, browser):
    served, dialogs, problems = serve(model=hostile, token="t"), [], []
    served.session.auth = ("", "t")
    served.push(rows)
    with browser.new_context(http_credentials={"username": "x", "password": "t"}) as context:
        context.set_default_timeout(0)
        page = context.new_page()
        page.on("pageerror", problems.append)
        page.on("dialog", lambda dialog: (dialogs.append(dialog.message), dialog.accept()))
        page.on("request", lambda request: request.url.startswith(served.url) or problems.append(request.url))
        page.goto(served.url)
        assert page.locator("#assets td:first-child").all_inner_texts() == [SERIES, "calm"]
        assert page.locator(".summary h2").inner_text() == "1 asset is in alarm."
        assert page.locator("#open .said").first.inner_text().startswith(CHANNEL)
        page.locator("#open").get_by_text("Acknowledge").first.click()
        assert page.locator("#status:visible").inner_text().startswith("Recorded")
        assert page.locator("#assets .state").all_inner_texts() == ["watch", "ok"]
        assert page.locator("img").count() == 0
        served.kill()
        page.evaluate("refresh()")
        assert "does not answer" in page.locator("#status").inner_text()
    assert dialogs == [f"Record {CHANNEL} of {SERIES} as acknowledged?"]
    assert not problems
