"""A fleet's model scores an asset that it has not seen, and `calibrate` refines that."""

import pandas as pd
import pytest

import tsad
from tests.alarms.plant import BRIEF, DAY, changed, plant, trained
from tests.archive.recordings import assert_same_scores, write

CHANNELS = ["power", "bearing", "flow"]


def unit(name, days=20, seed=50, extra_load=0):
    frame = plant(days, seed)
    frame[["load", *CHANNELS]] += [extra_load, 4 * extra_load, extra_load / 2, extra_load]
    return frame.assign(unit=name)


@pytest.fixture(scope="module")
def fleet_model():
    """Of like assets that met different loads."""
    return trained(pd.concat([unit(f"u{each}", 10, each, 4 * each - 14) for each in range(8)]), series="unit")


def test_a_new_asset_is_judged_from_its_first_rows(fleet_model, tmp_path, caplog):
    frame = pd.concat([changed(unit("new"), "bearing", 8, 10, 11), unit("u1", seed=9)], ignore_index=True)
    frame = frame.sort_values("time", kind="stable", ignore_index=True)
    scores = fleet_model.score(frame)
    assert "such as 'new'" in caplog.text
    own = scores[scores["series"] == "new"].reset_index()
    assert own["score"].notna().all()
    assert own["anomaly"][: 10 * DAY].mean() <= 0.01 < 0.9 < own["anomaly"][10 * DAY : 11 * DAY].mean()
    assert scores.events.loc[0, ["series", "top_channel"]].tolist() == ["new", "bearing"]
    assert scores.threshold["new"] == pytest.approx(scores.threshold["u1"], rel=0.2)

    fleet_model.save(path := tmp_path / "fleet.tsad")
    tsad.score(path, write(frame, tmp_path / "rows.parquet"), out=tmp_path / "scores.parquet", workers=1)
    assert_same_scores(pd.read_parquet(tmp_path / "scores.parquet"), scores)
    streamed = tsad.Stream(path).push(frame).sort_values(["time", "series"], ignore_index=True)
    assert_same_scores(streamed, scores)
    page = tsad.write_report(scores, out=tmp_path / "page.html", data=frame, model=path).read_text()
    assert "bearing ran" in page


def test_a_few_rows_at_one_load_leave_an_asset_as_the_fleet_knows_it(fleet_model):
    sound = unit("new")
    refined = tsad.calibrate(
        fleet_model, sound[sound["load"] > 68][:36].assign(time=sound["time"][:36].array)
    )
    assert refined.threshold["new"] == pytest.approx(refined.threshold["u1"], rel=0.2)
    assert refined.score(sound)["anomaly"].mean() <= 0.01


@pytest.mark.parametrize(("times", "plus"), [(1, 6), (5, 100)])
def test_calibrating_fits_an_asset_of_another_level_or_size(fleet_model, times, plus):
    def other(seed):
        frame = unit("new", 10, seed)
        return frame.assign(bearing=times * frame["bearing"] + plus)

    assert fleet_model.score(other(1))["anomaly"].mean() > 0.9
    flags = tsad.calibrate(fleet_model, other(1)).score(changed(other(2), "bearing", 8 * times, 9))["anomaly"]
    assert flags[: 9 * DAY].mean() <= 0.02 < 0.9 < flags[9 * DAY :].mean()


def test_a_fleet_of_unlike_assets_allows_a_new_one_as_much(caplog):
    units = [changed(unit(f"u{by}", 20, by), "bearing", by, 0) for by in (0, 8, 16)]
    scores = trained(pd.concat(units), series="unit").score(changed(unit("new"), "bearing", 2, 0))
    assert scores["anomaly"].mean() <= 0.02
    assert "only gross faults" in caplog.text


def test_an_update_takes_in_a_new_asset(fleet_model):
    assert "new" in tsad.update(fleet_model, unit("new"), config=BRIEF).threshold
