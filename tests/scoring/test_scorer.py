"""The chunk loop, around a model whose score is plain to work out."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tsad.errors import TsadError
from tsad.io.chunk import Chunk, Scored
from tsad.kernels.engine import CPU
from tsad.scoring.scorer import Scorer


@dataclass
class WindowSum:
    """A row scores its offset plus the sum of the rows around it."""

    look_back: int = 5
    look_ahead: int = 3
    most_rows: int = 10**9
    spans: list = field(default_factory=list)

    def to(self, device):
        return self

    def series_of(self, chunk):
        return ""

    def score(self, chunk, engine):
        if len(chunk) > self.most_rows:
            raise torch.OutOfMemoryError
        self.spans.append(len(chunk))
        values, rows = chunk.values[:, 0], range(len(chunk))
        score = [values[max(0, row - self.look_back) : row + self.look_ahead + 1].sum() for row in rows]
        return Scored(
            chunk, np.array(score) + rows + chunk.offset, np.zeros(len(chunk), bool), np.array(rows)
        )


def stretch(rows):
    return Chunk(np.random.default_rng(0).integers(1000, size=(rows, 1)).astype(float), np.arange(rows))


def scores(results):
    return [score for each in results for score in each.score]


@given(
    st.lists(st.tuples(st.integers(1, 12), st.booleans(), st.booleans()), min_size=1, max_size=15),
    st.integers(0, 8),
    st.integers(0, 8),
    st.integers(1, 20),
)
def test_halo_rows_and_restarts_change_no_score(pieces, look_back, look_ahead, batch_rows):
    model, whole = WindowSum(look_back, look_ahead), stretch(sum(rows for rows, *_ in pieces))
    truth, expected, results, start = model.score(whole, CPU).score, [], [], 0
    scorer = Scorer(model, CPU, batch_rows)
    for rows, halo, restart in pieces:
        chunk = whole[start : start + rows]
        results += scorer.push(replace(chunk, offset=min(chunk.offset, 1)) if halo else chunk, halo)
        expected += [] if halo else list(truth[start : start + rows])
        start += rows
        if restart:
            held, scorer = scorer.held(), Scorer(model, CPU, batch_rows)
            results += [scored for each in held for scored in scorer.push(*each)]
    assert scores([*results, *scorer.finish()]) == expected


def test_halo_rows_cost_no_work():
    model, whole = WindowSum(), stretch(1000)
    scorer = Scorer(model, CPU, 100)
    for part, halo in (whole[:500], True), (whole[500:510], False), (whole[510:], True):
        list(scorer.push(part, halo))
    list(scorer.finish())
    assert model.spans == [model.look_back + 10 + model.look_ahead]


def test_running_out_of_memory_halves_the_batch():
    scorer = Scorer(WindowSum(most_rows=300), CPU, 1000)
    assert scores(scorer.score([stretch(2500)])) == list(WindowSum().score(stretch(2500), CPU).score)
    assert scorer.batch_rows == 250
    with pytest.raises(TsadError, match="out of memory"):
        list(Scorer(WindowSum(most_rows=5), CPU, 1000).score([stretch(2500)]))
