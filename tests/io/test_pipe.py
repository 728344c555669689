"""Text on a pipe is read by the rules that hold for files."""

import io

from tsad.io.notes import Tally
from tsad.io.options import ReadOptions
from tsad.stream.text import Pipe, PipedCsv


def test_a_remark_on_a_pipe_is_no_ragged_row():
    source = PipedCsv(Pipe(io.BytesIO(), None), b"a,b\n1.5,2.5\n", ReadOptions())
    source.parse(b"pump restarted\n3.5\n4.5,5.5\n", {0: None, 1: None}, tally := Tally())
    assert (tally.skipped, tally.ragged) == (1, 1)
