"""The report as an operator reads it: assets first, then incidents."""

import re
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import tsad
from tests.alarms.plant import DAY, changed, plant, trained
from tests.archive.recordings import write
from tests.report.test_pages import read
from tsad.report.event_tables import incident_sentence

NAMES = ("north", "<b>south</b>", "west")


@pytest.fixture(scope="module")
def model():
    return trained(
        pd.concat([plant(50, seed).assign(unit=name) for seed, name in enumerate(NAMES)]), series="unit"
    )


@pytest.fixture(scope="module")
def fleet():
    """North loses power again and again, and dips once; south loses it for good; west falls silent."""
    north, south, west = (plant(days, seed=days) for days in (20, 21, 10))
    for first in (2, 3, 4, 5):
        north.loc[first * DAY : first * DAY + 8, "power"] -= 30
    north.loc[12 * DAY, "flow"] -= 40
    parts = north, changed(south[: 20 * DAY], "power", -20, 19), west
    return pd.concat(
        [part.assign(unit=name) for part, name in zip(parts, NAMES, strict=True)], ignore_index=True
    )


def test_the_page_opens_on_the_assets_and_ranks_incidents(model, fleet, tmp_path):
    path = tsad.write_report(model.score(fleet), data=fleet, model=model, out=tmp_path / "r.html")
    text, charts = read(path)
    assert "Of 3 assets: 1 in alarm, 1 silent" in text
    assets, events = text.split("Events Largest first")
    assert re.search(r"&lt;b&gt;south&lt;/b&gt; alarm .* west silent .* north ok", assets)
    assert "The series sent no rows for 10 days." in events
    lost = re.search(r"Its incident has [34] events .*? a shortfall of ([\d,]+)", events)[1]
    assert float(lost.replace(",", "")) == pytest.approx(4 * 9 * 30, rel=0.1)
    shown = re.findall(r'<tr data-group="\d+" data-event="\d+"[^>]*>(.*?)</tr>', path.read_text())
    said = [re.search(r"(north|south).*?(power|flow)", each).groups() for each in shown[:3]]
    assert said == [("north", "power"), ("south", "power"), ("north", "flow")]
    leader = charts["timeline"]["events"][0]["detail"]["channels"][0]
    assert np.median(leader["spread"]) == pytest.approx(1, abs=0.4)


def test_a_folder_of_results_has_the_assets_too(model, fleet, tmp_path):
    for number, name in enumerate(NAMES):
        write(fleet[fleet["unit"] == name], tmp_path / f"data/{number}.parquet")
    tsad.score(model, tmp_path / "data", out=tmp_path / "scores", workers=1)
    text, _ = read(tsad.write_report(tmp_path / "scores", out=tmp_path / "r.html"))
    assert re.search(r"south&lt;/b&gt; alarm .* west silent .* north ok", text)


def test_a_lone_asset_has_the_health_of_each_channel(model, tmp_path):
    scores = model.score(changed(plant(40), "bearing", 10, 10).assign(unit="north"))
    text, _ = read(tsad.write_report(scores, out=tmp_path / "r.html"))
    assert "In alarm at the last row bearing has been high for" in text
    assert re.search(
        r"from 2024-01-01 to 2024-02-09, .* Last day bearing .* (9\.\d+|10\.\d) (power|flow)", text
    )


def test_what_an_alarm_shares_with_a_shift_counts_once_in_their_incident():
    spans = [("score", 0, 200), ("shift", 100, 1000), ("score", 500, 500), ("score", 950, 1050)]
    events = pd.DataFrame(spans, columns=["reason", "start", "end"]).assign(incident="i", top_channel="a")
    contents = Mock(**{"legend.reading": lambda channel, value, scale: f"{value:g}"})
    contents.survey.tables.events = events.assign(excess=[200, 900, 1, 100])
    assert "an excess of 1050 " in incident_sentence(contents, "i")
