"""What `tsad export` writes as ONNX, and what it refuses."""

import sys

import onnx
import pytest

import tsad
from tests.conftest import ROOT
from tests.series import NO_NETWORKS, waves
from tsad.onnx import ensemble


def test_a_run_folder_and_its_model_give_the_same_file(tmp_path):
    model = tsad.train(waves(600), config=NO_NETWORKS, run_dir=tmp_path / "run")
    tsad.export(run_dir=tmp_path / "run", out=tmp_path / "a.onnx")
    tsad.export(model, out=tmp_path / "b.ONNX")
    assert onnx.load(tmp_path / "a.onnx").graph == onnx.load(tmp_path / "b.ONNX").graph


def test_a_member_that_cannot_be_exported_is_named(tmp_path):
    model = tsad.train(
        waves(600), config={"members": [{"kind": "camdats", "name": "levels"}, {"kind": "chart"}]}
    )
    with pytest.raises(tsad.TsadError, match=r"member 'levels' \(kind camdats\) cannot be exported"):
        tsad.export(model, out=tmp_path / "model.onnx")


def test_format_1_is_refused(cli, tmp_path):
    old = ROOT / "tests/fixtures/format-1/model.tsad"
    assert "train it again" in cli("export", old, "--out", tmp_path / "model.onnx").refusal


def test_a_graph_that_disagrees_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(ensemble, "_normalised", lambda raw, _: 2 * raw)
    with pytest.raises(tsad.TsadError, match="nothing was written"):
        tsad.export(tsad.train(waves(600), config=NO_NETWORKS), out=tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


def test_without_the_extra_one_line_says_what_to_install(wave_model, cli, tmp_path, monkeypatch):
    wave_model.save(tmp_path / "model.tsad")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    monkeypatch.delitem(sys.modules, "tsad.onnx.export")
    outcome = cli("export", tmp_path / "model.tsad", "--out", tmp_path / "model.onnx")
    assert "pip install 'tspme-ad[onnx]'" in outcome.refusal
