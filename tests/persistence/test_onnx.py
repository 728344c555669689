"""An exported graph gives the results of the model that it came from."""

import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch

import tsad
from tests.conftest import ROOT
from tests.docs.test_manual import blocks
from tests.graphs import assert_same_results, chunks_of, metadata, session_of
from tests.series import BRIEF, NO_NETWORKS, assert_agree, timed, waves
from tsad import tuned
from tsad.alarms.rules import Rules
from tsad.api.model import fitted_of
from tsad.io.chunk import Chunk, Reason
from tsad.kernels.engine import CPU
from tsad.onnx import ensemble, rules
from tsad.onnx.clock import on_the_wall, slots_of
from tsad.onnx.export import feed_of, onnx_of, results_of
from tsad.onnx.graph import Graph
from tsad.onnx.kernels import conditioned
from tsad.onnx.preparation import Block
from tsad.preprocessing.channels import Channels
from tsad.preprocessing.clock import clock_columns
from tsad.preprocessing.gaps import with_held
from tsad.scoring.baseline import moments
from tsad.scoring.combination import Combination
from tsad.scoring.ensemble import Ensemble

LOOP, _, STATES = (code for language, code in blocks(ROOT / "docs/onnx.md") if language == "python")
WITHOUT_TORCH = f"""
import sys
sys.modules.update(torch=None, tsad=None, onnx=None, pandas=None)
{LOOP}
{STATES}
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
session = onnxruntime.InferenceSession("model.onnx", options)
onnxruntime.InferenceSession = lambda path: session
meta = session.get_modelmeta().custom_metadata_map
table = np.genfromtxt("rows.csv", delimiter=",", dtype=str)
cells = dict(zip(table[0], table[1:].T))
words = json.loads(meta["words"])
cells["mode"] = [state_number(text, words) if text else "" for text in cells["mode"]]
channels = json.loads(meta["channels"])
values = np.array([[np.nan if x == "" else float(x) for x in cells[name]] for name in channels]).T
time = cells["time"].astype("datetime64[s]").astype(float)
cuts = np.cumsum([1, 1, 3, 20, 700, 1, 7, 333, 2800, 1])
found = score_stretch("model.onnx", zip(np.split(values, cuts), np.split(time, cuts)))
np.save("found.npy", np.hstack([np.array(each, float) for each in found]))
"""
KINDS = {"data": {"angles": ["wind"], "counters": ["meter"], "difference": ["wear"]}}
LINES = {"members": [{"kind": "encoder_decoder", "view": "others", "width": 0, "hidden": 0}]}


def plant(rows, seed=0):
    """A channel of every role, and a daily swing."""
    frame, random, row = waves(rows, 4, seed), np.random.default_rng(seed), np.arange(rows)
    load, mode = np.sin(row / 23) + 0.1 * random.standard_normal(rows), row // 50 % 3
    frame += 3 * np.sin(2 * np.pi * row[:, None] / 96 + np.arange(4))
    frame = frame.assign(
        a=frame["a"] + load,
        b=frame["b"] + mode,
        load=load,
        mode=np.array(["idle", "Fill", "off"])[mode],
        meter=np.cumsum(1 + random.random(rows)),
        wind=(7 * row + random.normal(0, 2, rows)) % 360,
        wear=np.cumsum(random.standard_normal(rows)),
        lab=np.where(row % 12, np.nan, np.sin(row / 100) + 0.1 * random.standard_normal(rows)),
        fixed=41.2,
        valve=row // 30 % 2.0,
        purge=0.0,
    )
    return timed(frame, "15min")


def troubled_plant():
    frame, random = plant(5003, seed=1), np.random.default_rng(2)
    frame.loc[500:520, "a"] += 4
    frame.loc[900:960, "c"] = 0.25
    frame.loc[1100:1200, "lab"] = np.nan
    frame.loc[1250:1255, "fixed"] = 41.3
    frame.loc[1300:1305, "fixed"] = 42
    frame.loc[1700:1705, "mode"] = "drain"
    frame.loc[2000:2020, "purge"] = 1
    frame.loc[2400:2410, "wear"] += 1e4
    frame.loc[2800:, "meter"] -= frame["meter"][2800]
    frame.loc[2200:2210, "load"] = 1e3
    frame.loc[4300:4500, "load"] = 0.3
    frame.loc[2600:, "d"] += 0.5
    channels = frame.columns.drop("time")
    holes = random.random((len(frame), len(channels))) < 0.003
    holes[:2, 0] = holes[3200:3600, 1] = holes[3500:3540, 3:7] = holes[4000:4012] = holes[-1, 2] = True
    frame[channels] = frame[channels].mask(holes)
    return frame


@cache
def trained(preset):
    """With the slow means and every recurrent part kept, however little they have learnt."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuned, "MEMORY_GAIN", -1)
        patch.setattr(tuned, "OTHERS_GAIN", -np.inf)
        patch.setattr(tuned, "LONGEST_DELAY", 1000)  # not sought: a delay would oust the slowest mean
        patch.setattr("tsad.members.conditional.member.FEWEST_MEANS", 11)
        patch.setattr("tsad.members.conditional.lines.FEWEST_MEANS", 11)
        patch.setattr("tsad.members.conditional.member._FEWEST_FOR_RECURRENT", 0)
        return tsad.train(
            plant(1500),
            preset=preset,
            config=[{"trainer": {"epochs": 1, "batches": 4}}, KINDS],
            inputs=["load", "mode"],
        )


def test_the_graph_reads_sentinels_and_overloads_as_missing():
    train, frame = waves(1000), waves(300, seed=1)
    train.loc[100:120, "a"] = frame.loc[50:52, "a"] = frame.loc[299, "c"] = -200
    frame.loc[100, "b"], frame.loc[200, "c"] = -777, 9.9e37
    model = tsad.train(train, config=NO_NETWORKS, missing=["-777"])
    session = session_of(onnx_of(fitted := fitted_of(model)))
    score, *_ = session.run(None, feed_of(session, fitted, Chunk(frame.to_numpy(), np.arange(300), 0)))
    assert_agree(score, model.score(frame)["score"], model.threshold)
    assert score[299] > 10 * score[:100].max()


def pieces(series=None):
    """Of every awkward length and offset, with a fault and holes."""
    values = waves(700, seed=3).to_numpy(copy=True)
    values[300:330, 1] += 1
    values[[2, 90, 91, 500], [0, 1, 1, 2]] = values[400:440, 0] = values[600:608] = np.nan
    sizes = [(0, 1), (0, 3), (5, 6), (13, 12), (0, 41), (127, 130), (0, 700), (10**10 + 1, 699)]
    return [Chunk(values[:rows], np.arange(rows), offset, series=series) for offset, rows in sizes]


@pytest.mark.parametrize("preset", ["default", "fast", "live"])
def test_the_documented_loop_agrees_with_tsad_score_where_there_is_no_torch(
    preset, cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    model = trained(preset)
    model.save("model.tsad")
    troubled_plant().to_csv("rows.csv", index=False)
    assert cli("export", "model.tsad", "--out", "model.onnx").status == 0
    assert cli("score", "model.tsad", "rows.csv", "--out", "scores.parquet").status == 0
    subprocess.run([sys.executable, "-c", WITHOUT_TORCH], check=True)

    wanted, (score, anomaly, top, reason) = pd.read_parquet("scores.parquet"), np.load("found.npy")
    assert_agree(score, wanted["score"], model.threshold)
    written = onnx.load("model.onnx")
    onnx.checker.check_model(written, full_check=True)
    meta = metadata(written)
    words = np.array([word or "" for word in meta["reasons"]])[reason.astype(int)]
    names = np.array([*meta["channels"], ""])[top.astype(int)]
    for ours, column in (anomaly, "anomaly"), (words, "reason"), (names, "top_channel"):
        assert (ours != wanted[column].astype(object).fillna("")).sum() <= 3, column
    assert set(words) >= {"missing", "stuck", "constant_moved", "out_of_range", "unknown_state", "input"}
    assert [each.name for each in written.graph.input] == ["values", "offset", "time"]
    assert (meta["threshold"], meta["baseline"], meta["clock"]) == (model.threshold, True, "dates")


def test_the_plants_model_has_every_part():
    ensemble = fitted_of(trained("default")).ensemble
    assert [each.network is not None for each in ensemble.conditional.values()] == [True] * 3
    assert all(each.features.memories == len(tuned.MEMORIES) for each in ensemble.conditional.values())
    assert list(ensemble.preparation.channels.held) == ["lab"]
    assert ensemble.preparation.channels.cycles


@pytest.mark.parametrize(
    ("clock", "settle_after", "rows"), [("dates", 4000, 11_000), ("numbers", 100, 900), ("rows", 100, 900)]
)
def test_the_loop_settles_on_a_lasting_change_as_tsad_score_does(clock, settle_after, rows, monkeypatch):
    def recorded(frame):
        counted = frame.assign(time=0.25 * np.arange(len(frame)) + 7)
        return {"dates": timed(frame), "numbers": counted, "rows": frame}[clock]

    model = tsad.train(recorded(waves(600)), config=[LINES, {"ensemble": {"settle_after": settle_after}}])
    later = waves(rows, seed=1)
    later.loc[rows // 2 :, "a"] += 1
    later.loc[rows // 2 : rows // 2 + 20, "b"] = np.nan
    wanted, proto, page = model.score(recorded(later)), onnx_of(fitted_of(model)), {}
    assert wanted["anomaly"][rows // 2 + 30 : rows // 2 + 90].all()
    assert not wanted["anomaly"][-50:].any()
    assert metadata(proto)["clock"] == clock
    assert metadata(proto)["look_back"] < 0.85 * rows
    assert ("time" in [each.name for each in proto.graph.input]) == (clock != "rows")

    session, (chunk,) = session_of(proto), chunks_of(fitted_of(model), recorded(later))
    monkeypatch.setattr(onnxruntime, "InferenceSession", lambda path: session)
    exec(LOOP, page)
    blocks = zip(np.array_split(chunk.values, 23), np.array_split(moments(chunk), 23), strict=True)
    score, anomaly, top, reason = np.hstack(list(page["score_stretch"]("model.onnx", blocks)))
    assert_agree(score, wanted["score"], model.threshold)
    assert (anomaly != wanted["anomaly"]).sum() <= 1
    assert ((reason == Reason.SHIFT) != (wanted["reason"].astype(object) == "shift")).sum() <= 1
    assert (reason[-50:] == Reason.SHIFT).all()
    assert list(np.array(model.channels)[top[-50:].astype(int)]) == list(wanted["top_channel"][-50:])


def test_limits_and_harmless_sides():
    limits = {"rules": {"limit": {"alarm_on": "a:+0.5,b:-10%,c:low"}}}
    fitted, later = fitted_of(tsad.train(waves(600) + 5, config=[LINES, limits])), waves(1000, seed=1) + 5
    for start, channel, by in (100, "a", 1), (300, "a", -1), (500, "b", -1), (700, "c", 1), (900, "c", -1):
        later.loc[start : start + 40, channel] += by
    chunk = Chunk(later.to_numpy(), np.arange(len(later)))
    wanted = results_of(fitted, chunk)
    assert {Reason.LIMIT, Reason.SCORE} <= set(wanted.reason)
    assert ((wanted.score > fitted.threshold) & ~wanted.anomaly).sum() > 10
    assert_same_results(fitted, [chunk])


def test_at_a_row_a_second_the_graph_has_no_baseline_and_says_so(cli, tmp_path):
    model = tsad.train(timed(waves(600), "1s"), config=LINES, out=tmp_path / "model.tsad")
    outcome = cli("export", tmp_path / "model.tsad", "--out", tmp_path / "model.onnx")
    assert outcome.err.count("judges against training alone") == 1
    written = onnx.load(tmp_path / "model.onnx")
    meta, fitted = metadata(written), fitted_of(model)
    assert (meta["baseline"], meta["look_back"]) == (False, fitted.look_back)
    assert meta["digest"] == fitted_of(tsad.load(tmp_path / "model.tsad")).digest
    assert [each.name for each in written.graph.input] == ["values", "offset"]


def test_the_clock_has_the_same_slots_in_every_month_and_season():
    channels = Channels(
        roles={"a": "measured"}, cycles={"day": 144, "week": 168, "month": 31}, zone="Europe/Berlin"
    )
    time = pd.date_range("1969-11-01", "2101-04-01", freq="1790min", unit="ns").to_numpy()
    chunk, graph = Chunk(np.zeros((len(time), 1)), np.arange(len(time)), time=time, zone="UTC"), Graph()
    slots = slots_of(on_the_wall(graph.input("time", float, ["rows"]), channels.zone), channels)
    session = session_of(graph.model({"slots": slots}, ["rows", 3]))
    (found,) = session.run(None, {"time": np.append(moments(chunk), np.nan)})
    np.testing.assert_array_equal(found, [*clock_columns(chunk, channels)[:, 1:], [144 + 168 + 31] * 3])


def test_a_machine_that_warms_up_after_each_start():
    run = np.arange(1500) // 60
    frame = timed(waves(1500))
    frame["a"] += 3 * np.exp(-(np.arange(1500) % 60) / 8)
    frame["time"] += pd.to_timedelta(run, "D")
    fitted = fitted_of(tsad.train(frame, config=LINES))
    assert fitted.ensemble.members[0].features.starts
    assert_same_results(fitted, pieces())


@pytest.mark.parametrize("name", ["model", "plant/default", "plant/live", "fleet/tuned"])
def test_a_stored_model_of_format_2_exports(name):
    path = ROOT / f"tests/fixtures/format-2/{name}.tsad"
    fitted = fitted_of(tsad.load(path))
    assert_same_results(fitted, chunks_of(fitted, path.with_name("rows.csv")))


@pytest.fixture(scope="module")
def lines():
    return tsad.train(waves(600), config=LINES)


def test_a_score_that_stays_high(lines):
    fitted, chunk = fitted_of(lines), pieces()[-1]
    level = 1.01 * float(np.nanquantile(fitted.score(chunk, CPU).score, 0.3))
    fitted = replace(fitted, rules=fitted.rules.overlaid({"lasting": {"levels": {"": level}, "rows": 5}}))
    assert (fitted.score(chunk, CPU).reason == Reason.LASTING).sum() > 50
    assert_same_results(fitted, [chunk])


def test_a_block_may_have_any_length_and_offset(wave_model):
    fitted = fitted_of(wave_model)
    everyone = fitted.ensemble.changed(weights=[1.0] * len(fitted.ensemble.members))
    assert_same_results(replace(fitted, ensemble=everyone), pieces())


def test_shares_and_expected_values_agree(unusual):
    frame = troubled_plant()[2700:3700]
    for fitted, rows in (fitted_of(trained("default")), frame), (unusual, frame[["a", "b", "c"]]):
        (chunk,) = chunks_of(fitted, rows)
        wanted, graph = results_of(fitted.with_details(), chunk), Graph()
        seen = ensemble.scored(fitted.ensemble, Block.declared(graph, fitted.ensemble))
        outputs = {"shares": seen.shares, "deviations": seen.error, "spread": seen.spread}
        session = session_of(graph.model(outputs, ["rows", "any"]))
        shares, found, spread = session.run(None, feed_of(session, fitted, chunk))
        scored, by_score = fitted.ensemble.preparation.channels.scored, wanted.reason == Reason.SCORE
        np.testing.assert_allclose(shares[by_score], wanted.shares[by_score], atol=1e-3)
        expected = wanted.details[:, -len(scored) :]
        values = with_held(chunk.values, fitted.ensemble.preparation.channels)
        np.testing.assert_allclose(found, values[:, scored] - expected, rtol=1e-3, atol=1e-3)
        np.testing.assert_allclose(spread, wanted.spread[:, scored], rtol=1e-3)


@pytest.fixture(scope="module")
def unusual():
    members = [
        {"kind": "stacked_lstm", "horizon": 3, "window": 16, "hidden": 4, "downsample": 2, "centre": True},
        {"kind": "encoder_decoder", "window": 24, "hidden": 4, "downsample": 3, "centre": True},
        {"kind": "cred", "window": 10, "hidden": 4, "smooth": [1, 40]},
        {"kind": "chart"},
        *({"kind": "zscore", "name": each, "combine": each} for each in ("max", "mean", "squares")),
    ]
    return fitted_of(tsad.train(waves(800), config=[BRIEF, {"members": members}]))


@pytest.mark.parametrize(
    ("damping", "combine"), [("log", "weighted"), ("none", "mean"), ("sqrt", "max"), ("reciprocal", "min")]
)
def test_members_and_combinations_outside_the_presets(unusual, damping, combine):
    old, combination = unusual.ensemble, Combination(damping=damping, combine=combine)
    new = Ensemble(old.preparation, old.members, old.normalisers, old.weights, combination)
    assert_same_results(replace(unusual, ensemble=new), pieces())


def test_an_alarm_like_an_event_marked_normal_is_withdrawn():
    model, marked, later = (
        tsad.train(waves(1500), preset="live", config=BRIEF),
        waves(900, seed=1),
        waves(1500, seed=2),
    )
    marked.loc[400:411, "a"] += 2
    feedback = pd.DataFrame({"start": [400], "end": [411], "verdict": ["normal"]})
    fitted = fitted_of(tsad.update(model, marked, feedback=feedback))
    for start, rows, channel, by in (
        (200, 12, "a", 2),
        (400, 12, "a", 6),
        (600, 12, "b", 2),
        (800, 12, "a", -2),
        (1000, 200, "a", 2),
    ):
        later.loc[start : start + rows - 1, channel] += by
    chunk = Chunk(later.to_numpy(), np.arange(len(later)))
    wanted = fitted.score(chunk, CPU)
    assert wanted.anomaly.any()
    assert ((wanted.score > fitted.threshold) & ~wanted.anomaly).sum() > 10
    assert_same_results(fitted, [chunk])


def test_one_graph_serves_a_fleet():
    fleet = pd.concat([waves(600).assign(pump="p1"), (2 * waves(600, seed=1) + 1).assign(pump="p2")])
    fitted = fitted_of(tsad.train(fleet, series="pump", config=NO_NETWORKS))
    names = metadata(onnx_of(fitted))["series"]
    assert names == ["p1", "p2", "(new)"]
    assert_same_results(fitted, [pieces(name)[-1] for name in ("p1", "p2", "p3")])


def test_holes_are_filled_as_a_linear_solve_fills_them():
    random, graph = np.random.default_rng(0), Graph()
    covariance = np.cov(random.standard_normal((6, 30)).cumsum(0))
    values = np.where(random.random((200, 6)) < 0.5, np.nan, random.standard_normal((200, 6)))
    given = graph.input("values", float, ["rows", 6])
    found = conditioned(given, given.isnan(), torch.from_numpy(np.linalg.inv(covariance)))
    model = graph.model(dict(zip(("filled", "diagonal"), found, strict=True)), ["rows", 6])
    results = session_of(model).run(None, {"values": values})
    for row, filled, diagonal in zip(values, *results, strict=True):
        there = ~np.isnan(row)
        marginal = np.linalg.inv(covariance[np.ix_(there, there)])
        np.testing.assert_allclose(filled, covariance[:, there] @ marginal @ row[there], atol=1e-9)
        np.testing.assert_allclose(diagonal[there], marginal.diagonal())


def test_every_rule_has_a_graph():
    assert {type(rule) for _, rule in Rules()} <= set(rules.RULES)


def test_a_recurrent_part_of_ones_own_is_named(monkeypatch):
    fitted = fitted_of(trained("default"))
    monkeypatch.setattr(fitted.ensemble.members[2], "network", torch.nn.Linear(7, 18))
    with pytest.raises(tsad.TsadError, match=r"member 'cred' \(kind cred\) cannot be exported"):
        onnx_of(fitted)
