"""Dropouts to zero and long flat runs are pointed out, and healthy channels are not."""

import numpy as np
import pandas as pd
import pytest

import tsad
from tsad.io.opening import open_recordings
from tsad.io.options import ReadOptions
from tsad.preprocessing.sensor_health import sensor_faults

ROWS = np.arange(3000)
NOISE = np.random.default_rng(0).normal(size=len(ROWS))


def plant():
    frame = pd.DataFrame({"flow": 50 + NOISE, "heat": 20 + NOISE[::-1], "wear": NOISE})
    frame.loc[[5, 700, 701], "flow"] = 0
    frame.loc[1000:1199, "heat"] = 21.5
    frame.loc[2900:, "wear"] = 0.25
    return frame


@pytest.mark.parametrize("rows", [7, 1000, 5000])
def test_faults_are_found_wherever_chunks_are_cut(rows):
    (recording,) = open_recordings(plant(), ReadOptions())
    assert sensor_faults(recording.chunks(rows), recording.plan.channels) == {
        "flow": "drops to 0 in 3 rows",
        "heat": "stays at 21.5 for 200 rows",
        "wear": "stays at 0.25 for 100 rows",
    }


def test_healthy_channels_may_rest_or_be_zero():
    frame = pd.DataFrame(
        {
            "solar": np.maximum(0, np.sin(ROWS / 20)),
            "coarse": (20 + 3 * np.sin(ROWS / 30)).round(),
            "valve": np.where(ROWS % 100 < 5, 0, 0.3),
            "setting": ROWS // 1000 + 1.5,
            "swing": NOISE.round(1),
            "blank": np.where(ROWS // 500 == 2, np.nan, NOISE),
        }
    )
    assert tsad.inspect(frame)["sensor_faults"] == {}


@pytest.mark.parametrize(("turn", "step"), [(360, 1), (360, 10), (2 * np.pi, 0.01)])
def test_an_angle_may_pass_north_but_not_drop_to_it(turn, step):
    degrees = pd.DataFrame({"north": 335 + 8 * NOISE, "south": 180 + 8 * NOISE})
    degrees.loc[[100, 2000]] = 360
    frame = (degrees % 360 * turn / 360 / step).round() * step % turn
    assert tsad.inspect(frame)["sensor_faults"] == {"south": "drops to 0 in 2 rows"}


def test_inputs_and_stopped_rows_are_passed_over():
    frame = plant().assign(on=ROWS < 2900)
    assert list(tsad.inspect(frame, inputs="heat", running="on", ignore="on")["sensor_faults"]) == ["flow"]


def test_inspect_names_the_channel_and_its_series(cli, tmp_path):
    fleet = pd.concat([plant()[:600].assign(unit="p"), (plant()[10:600] * 9).assign(unit="q")])
    fleet.to_csv(tmp_path / "fleet.csv", index=False)
    assert (
        "flow drops to 0 in 1 row in series 'p'"
        in cli("inspect", tmp_path / "fleet.csv", "--series", "unit").out
    )
