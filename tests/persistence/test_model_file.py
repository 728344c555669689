import json
import subprocess
import sys

import numpy as np
import pytest
import safetensors.torch
import torch

import tsad
from tests.series import waves
from tsad.persistence.container import read_parts, write_parts
from tsad.persistence.model_file import model_digest


@pytest.fixture
def saved(wave_model, tmp_path):
    wave_model.save(tmp_path / "model.tsad")
    return tmp_path / "model.tsad"


def test_saving_changes_nothing(wave_model, saved):
    loaded, frame = tsad.load(saved), waves(900, seed=1)
    assert loaded.score(frame).equals(wave_model.score(frame))
    assert loaded.describe() == wave_model.describe()
    assert model_digest(loaded._fitted) == model_digest(wave_model._fitted)


def test_a_new_process_scores_without_lightning(wave_model, saved):
    program = (
        "import sys, tsad; from tests.series import waves;"
        "print(tsad.load(sys.argv[1]).score(waves(500))['score'].sum(), 'pytorch_lightning' in sys.modules)"
    )
    total, lightning = subprocess.check_output([sys.executable, "-c", program, saved], text=True).split()
    assert float(total) == pytest.approx(wave_model.score(waves(500))["score"].sum(), rel=1e-4)
    assert lightning == "False"


def test_foreign_and_newer_files_are_named_as_such(saved, tmp_path):
    (tmp_path / "empty").touch()
    torch.save({"a": 1}, tmp_path / "pickle")
    safetensors.torch.save_file({"w": torch.ones(2)}, tmp_path / "tensors")
    saved.write_bytes(saved.read_bytes().replace(b'"tsad_format":"3"', b'"tsad_format":"9"'))
    for name, words in {
        "empty": "not a tsad model",
        "pickle": "not a tsad model",
        "tensors": "not a tsad model",
        "absent": "no such model",
        saved.name: "format 9, newer",
    }.items():
        with pytest.raises(tsad.TsadError, match=words):
            tsad.load(tmp_path / name)


def test_a_cut_or_garbled_file_is_refused(saved):
    whole, random = saved.read_bytes(), np.random.default_rng(0)
    header = int.from_bytes(whole[:8], "little")
    for at in [
        *range(12),
        *random.integers(12, header - 8, 60),
        *random.integers(header + 8, len(whole), 10),
    ]:
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x14]) + whole[at + 1 :]):
            saved.write_bytes(damaged)
            with pytest.raises(tsad.TsadError):
                tsad.load(saved)


@pytest.mark.parametrize(
    "edit",
    [
        lambda model, tensors: model["members"][0]["settings"].update(window=10**6),
        lambda model, tensors: model["members"][1]["settings"].update(hidden=10**9),
        lambda model, tensors: model["rules"]["score"].update(thresholds={}),
        lambda model, tensors: model["members"][3]["settings"].update(longest=4096),
        lambda model, tensors: model["members"][0]["normaliser"].update(widths=[10**12]),
        lambda model, tensors: model["members"][0]["normaliser"].update(spreads=[0]),
        lambda model, tensors: model["channels"]["roles"].update(extra="measured"),
        lambda model, tensors: tensors.pop("centre"),
        lambda model, tensors: tensors.update({"shapes/bank.16": torch.ones(3, 5, 2)}),
        lambda model, tensors: tensors.update({"cred/error.1.whitening": torch.ones(1, 1)}),
        lambda model, tensors: tensors["cred/error.4.mean"].fill_(torch.nan),
    ],
)
def test_parts_that_do_not_fit_are_refused_though_the_checksum_holds(saved, edit):
    parts = read_parts(saved)
    model = json.loads(parts.description)
    edit(model, parts.tensors)
    write_parts(parts._replace(description=json.dumps(model)), saved)
    with pytest.raises(tsad.TsadError, match="do not fit"):
        tsad.load(saved)
