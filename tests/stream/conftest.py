import io
import sys

import pandas as pd
import pytest

from tests.archive.conftest import fleet_model, model, model_path
from tsad.io.results.files import read_results

__all__ = ["fleet_model", "model", "model_path"]


@pytest.fixture
def piped(cli, monkeypatch, tmp_path):
    """Runs the command on some text, and reads its results."""

    def run(lines, *arguments, status=0):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(lines.encode())))
        done = cli("stream", *arguments)
        if status:
            return done.refusal
        assert done.status == 0, done
        (tmp_path / "piped.csv").write_text(done.out)
        return pd.concat(read_results(tmp_path / "piped.csv"))

    return run
