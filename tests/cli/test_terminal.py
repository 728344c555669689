"""Names in a user's data are shown, never obeyed; and a full stdout is named."""

import io
import sys
from pathlib import Path

import pytest

import tsad
from tests.archive.recordings import faulty, write

TITLE = "\x1b]0;owned\x07"


def test_escape_codes_in_names_are_printed_as_text(cli, tmp_path, caplog):
    frame = faulty(1200).rename(columns={name: name + TITLE for name in "abc"}).assign(note="x")
    data = write(frame, tmp_path / f"pump{TITLE}.csv")
    for arguments in (["inspect", data], ["detect", data, "--method", "zscore"], ["inspect", f"{data}.gone"]):
        done = cli(*arguments)
        assert r"\x1b]0;owned\x07" in done.out + done.err
        assert "\x1b" not in done.out + done.err + caplog.text
    with pytest.raises(tsad.TsadError, match=r"pump\\x1b"):
        tsad.inspect(f"{data}.gone")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_stream_gives_a_program_exact_names_and_a_terminal_safe_ones(cli, monkeypatch, is_terminal):
    rows = f"unit,a\n{TITLE},1\n{TITLE},2\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(rows.encode())))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: is_terminal)
    out = cli("stream", "--series", "unit").out
    assert out.count(r"\x1b]0;owned\x07" if is_terminal else TITLE) == 2


def test_a_full_stdout_is_one_line(cli, monkeypatch):
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert "cannot write the standard output (No space left" in cli("--version").refusal
