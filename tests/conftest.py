import gc
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

import tsad
from tests.kernels.cuda_on_host import STREAM, HostCupy
from tests.series import BRIEF, waves
from tsad.cli import main
from tsad.kernels.cuda import launch

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Or each full collection would walk all that torch and the others made on import."""
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs an NVIDIA card")


@pytest.fixture(scope="session")
def public_data():
    folder = (ROOT / os.environ.get("TSAD_DATA", "../shared/data")).resolve()
    if not folder.is_dir():
        pytest.skip(f"no public data at {folder}; set TSAD_DATA")
    return folder


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def refusal(self):
        """The one line that a user's mistake must end in."""
        assert self.status == 2, self
        (line,) = [line for line in self.err.splitlines() if line.startswith("error: ")]
        return line


@pytest.fixture
def cli(capsys):
    """Runs the `tsad` command in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def wave_model():
    """The default ensemble, briefly trained on `waves`."""
    return tsad.train(waves(3000), config=BRIEF)


@pytest.fixture(scope="session")
def _host_cupy(tmp_path_factory):
    if not shutil.which("g++"):
        pytest.skip("running CUDA sources on the CPU needs g++")
    return HostCupy(tmp_path_factory.mktemp("cuda"))


@pytest.fixture
def host_cupy(_host_cupy, monkeypatch):
    monkeypatch.setattr(launch, "load_cupy", lambda: _host_cupy)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=STREAM))
    return _host_cupy
