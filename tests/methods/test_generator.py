import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsad.methods.generator import FAULT_KINDS, PERIOD, Plant, SensorSet
from tsad.preprocessing.period import dominant_period


@given(st.lists(st.integers(0, 12_000), min_size=3, max_size=3).map(sorted))
def test_rows_do_not_depend_on_chunks(cuts):
    first, middle, last = cuts
    parts = [Plant(3, seed=4).rows(a, b, faults=True) for a, b in ((first, middle), (middle, last))]
    whole = Plant(3, seed=4).rows(0, last, faults=True)[first:]
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole.reset_index(drop=True))


def test_faults_change_their_own_rows_and_channel_only():
    plant = Plant()
    healthy, faulty = (plant.rows(0, 20_000, faults=faults) for faults in (False, True))
    changed = healthy[plant.channels] != faulty[plant.channels]
    faults = plant.faults(0, 20_000)
    assert {fault.kind for fault in faults} == set(FAULT_KINDS)
    assert not healthy["label"].any()
    assert 0.02 < faulty["label"].mean() < 0.03
    assert faulty["label"].sum() == sum(fault.end - fault.start for fault in faults)
    assert not changed[faulty["label"] == 0].any(axis=None)
    for fault in faults:
        touched = changed[fault.start : fault.end].any()
        assert list(touched.index[touched]) == [fault.channel]


def test_channels_are_cyclic_correlated_and_seamless():
    plant = Plant(20, seed=1)
    values = plant.rows(0, 10_000, faults=False)[plant.channels].to_numpy()
    assert len(set(plant.channels)) == 20
    assert dominant_period([values]) == PERIOD
    assert np.linalg.eigvalsh(np.corrcoef(values.T))[0] < 0.02
    assert (np.abs(values[5000] - values[4999]) < 0.6 * values.std(axis=0)).all()


def test_seeds_differ():
    assert not Plant(seed=1).rows(0, 10, faults=False).equals(Plant(seed=2).rows(0, 10, faults=False))


def test_the_papers_set_has_ten_sensors_of_each_kind():
    frame = SensorSet().rows(0, 240).drop(columns="time")
    assert list(frame) == [f"{kind}{n}" for kind in ("VT", "VP", "VSA", "VSG") for n in range(1, 11)]
    trend, peaks = frame.filter(regex=r"VT\d"), frame.filter(regex=r"VP\d")
    assert (trend.corrwith(pd.Series(range(240))).abs() > 0.6).all()
    assert trend.diff().std().mean() / np.sqrt(2) == pytest.approx(1, abs=0.1)
    z = (peaks - peaks.median()) / (1.48 * (peaks - peaks.median()).abs().median())
    assert (z > 3).mean(axis=None) == pytest.approx(0.05, abs=0.02)
    shifted = frame.filter(regex="VS").rolling(15).median()
    assert (shifted.std() / frame.filter(regex="VS").diff().abs().median() > 0.9).all()
