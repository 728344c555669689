"""The chunk loop, around a model whose score is plain to work out."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.series import HUNG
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
    settling, errors_digest = None, ""

    def to(self, device):
        return self

    def series_of(self, chunk):
        return ""

    def score(self, chunk, engine, baselines=None):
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
            state, scorer = scorer.state(), Scorer(model, CPU, batch_rows)
            scorer.restore(state)
    assert scores([*results, *scorer.finish()]) == expected


@given(
    st.lists(st.tuples(st.integers(1, 40), st.booleans()), min_size=1, max_size=15),
    st.integers(1, 30),
    st.booleans(),
)
def test_a_pair_of_threads_gives_the_same_results_in_order(pieces, batch_rows, flushes):
    whole, chunks, start = stretch(sum(rows for rows, _ in pieces)), [], 0
    for rows, active in pieces:
        chunks.append(replace(whole[start : start + rows], offset=0, active=active))
        start += rows
    with ThreadPoolExecutor(2) as pair:
        scorer = Scorer(WindowSum(look_ahead=0), CPU, batch_rows, pair)
        results = [scored for chunk in chunks for scored in scorer.push(chunk)]
        results += scorer.flush() if flushes else scorer.finish()
    alone = Scorer(WindowSum(look_ahead=0), CPU, batch_rows).score(chunks)
    np.testing.assert_equal(scores(results), scores(alone))


def test_a_pair_of_threads_holds_a_batch_at_once_and_reads_little_ahead():
    together, pushed = threading.Barrier(2), []

    class Meeting(WindowSum):
        def score(self, chunk, engine, baselines=None):
            together.wait(HUNG)
            return super().score(chunk, engine)

    model, whole = Meeting(), stretch(1000)
    chunks = (pushed.append(at) or whole[at : at + 50] for at in range(0, 1000, 50))
    with ThreadPoolExecutor(2) as pair:
        ahead = [pushed[-1] - each.chunk.rows[0] for each in Scorer(model, CPU, 100, pair).score(chunks)]
    assert max(model.spans) == model.look_back + 50 + model.look_ahead
    assert max(ahead) <= 200


def test_halo_rows_cost_no_work():
    model, whole = WindowSum(), stretch(1000)
    scorer = Scorer(model, CPU, 100)
    for part, halo in (whole[:500], True), (whole[500:510], False), (whole[510:], True):
        list(scorer.push(part, halo))
    list(scorer.finish())
    assert model.spans == [model.look_back + 10 + model.look_ahead]


@pytest.mark.parametrize("rows", [4, 500])
def test_the_past_does_not_keep_a_pushed_block_alive(rows):
    block, scorer = stretch(1000), Scorer(WindowSum(look_ahead=0), CPU, 1000)
    assert len(scores([*scorer.push(block[:rows]), *scorer.flush()])) == rows
    (held,) = scorer.state()["stretches"]
    assert not np.shares_memory(held["past"]["values"], block.values)


@pytest.mark.parametrize(
    "allocate", [torch.empty, np.empty, lambda size: torch.empty(1).expand(size).unbind()]
)
def test_the_hosts_own_refusal_of_memory_halves_the_batch(allocate):
    class Greedy(WindowSum):
        def score(self, chunk, engine, baselines=None):
            allocate(1 << 55 if len(chunk) > 300 else 0)
            return super().score(chunk, engine)

    scorer = Scorer(Greedy(), CPU, 1000)
    assert len(scores(scorer.score([stretch(2500)]))) == 2500
    assert scorer.batch_rows == 250


@pytest.mark.parametrize("is_paired", [False, True])
@pytest.mark.parametrize("rows", [2500, 125, 77])
def test_running_out_of_memory_halves_the_batch(is_paired, rows):
    whole = stretch(2500)
    with ThreadPoolExecutor(2) if is_paired else nullcontext() as pair:
        scorer = Scorer(WindowSum(most_rows=300), CPU, 1000, pair)
        results = list(scorer.score(whole[at : at + rows] for at in range(0, 2500, rows)))
        with pytest.raises(TsadError, match="out of memory"):
            list(Scorer(WindowSum(most_rows=5), CPU, 1000, pair).score([whole]))
    assert scores(results) == list(WindowSum().score(whole, CPU).score)
    assert all(len(each.chunk) for each in results)
    assert scorer.batch_rows == 250
