"""A researcher's own network and member, defined outside the package."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import CSVLogger
from torch import nn

import tsad
from tests.series import BRIEF, assert_agree, timed, waves
from tsad.archive import worker_context
from tsad.members import registry


@pytest.fixture
def registered(monkeypatch):
    """The classes are local, as a script's own are, so no worker could import them."""

    class Gru(nn.Module):
        def __init__(self, inputs, outputs, hidden):
            super().__init__()
            self.gru, self.head = nn.GRU(inputs, hidden, batch_first=True), nn.Linear(hidden, outputs)

        def forward(self, windows):
            return self.head(self.gru(windows)[0])

    class Reach(tsad.Member):
        @classmethod
        def fit(cls, settings, normal, engine):
            return cls(settings, {"top": torch.cat([span.values for span in normal.train]).abs().amax(0)})

        def forward(self, span, engine, *, expected=False):
            parts = (span.values / self.tensors["top"]).square() * span.mask
            return tsad.Evidence(parts.sum(1), parts / parts.sum(1, keepdim=True).clamp(min=1e-9))

    tsad.register_member("gru")(Gru)
    tsad.register_member("reach")(Reach)
    yield {"members": [{"kind": "gru", "hidden": 4, "window": 16}, {"kind": "reach"}], **BRIEF}
    for kind in ("gru", "reach"):
        del registry.MEMBERS[kind], registry.REGISTERED[kind]


def faulty():
    frame = waves(2000, seed=1)
    frame.loc[700:740, "b"] += 4
    return frame


def test_own_members_train_save_load_score_and_report_with_two_workers(registered, tmp_path, monkeypatch):
    from tsad.archive import worker_context

    trained = tsad.train(waves(2000), config=registered, out=tmp_path / "m.tsad", run_dir=tmp_path / "run")
    scores = tsad.load(tmp_path / "m.tsad").score(faulty(), details=True)
    assert scores["score"].equals(trained.score(faulty())["score"])
    assert scores["score"].equals(tsad.export(tmp_path / "run").score(faulty())["score"])
    assert scores.events["top_channel"][0] == "b"
    assert (scores[["member.gru", "member.reach"]][705:735].min() > trained.threshold).all()

    (tmp_path / "in").mkdir()
    for name in "123":
        faulty().to_parquet(tmp_path / "in" / f"{name}.parquet")
    perform = worker_context.WorkerContext.perform

    def after_the_other_worker(self, task, tick):
        """Or this process would finish the job before the other had started."""
        while not list((tmp_path / "out").glob("*.parquet")) and not list(
            (tmp_path / "out").rglob("scratch/*.parquet")
        ):
            time.sleep(0.05)
        return perform(self, task, tick)

    monkeypatch.setattr(worker_context.WorkerContext, "perform", after_the_other_worker)
    job = tsad.score(trained, tmp_path / "in", out=tmp_path / "out", workers=2, details=True)
    assert not job.failed
    for result in job.files["result"]:
        saved = pd.read_parquet(result)
        assert list(saved) == list(scores)
        assert_agree(saved["member.gru"], scores["member.gru"], 1)
    page = tsad.write_report(scores, data=faulty(), model=trained, out=tmp_path / "report.html")
    assert "reach" in page.read_text()


@pytest.mark.parametrize("kind", ["gru", "reach"])
def test_own_members_are_called_by_one_thread(registered, tmp_path, monkeypatch, kind):
    model, threads = tsad.train(waves(1000), config=[BRIEF, {"members": [{"kind": kind}]}]), set()

    def forward(*arguments, original=registry.REGISTERED[kind].forward, **options):
        threads.add(threading.current_thread())
        return original(*arguments, **options)

    monkeypatch.setattr(registry.REGISTERED[kind], "forward", forward)
    monkeypatch.setattr(worker_context, "pair_of_threads", lambda: ThreadPoolExecutor(2))
    waves(20_000).to_parquet(tmp_path / "data.parquet")
    tsad.score(model, tmp_path / "data.parquet", out=tmp_path / "out", chunk_rows=5000, device="cpu")
    assert threads == {threading.current_thread()}


def test_an_own_member_that_reads_boundaries_is_given_the_times(registered, monkeypatch):
    reach, spans = registry.REGISTERED["reach"], []

    def forward(self, span, engine, original=reach.forward, **options):
        spans.append(span)
        return original(self, span, engine, **options)

    monkeypatch.setattr(reach, "reads_boundaries", True)
    model = tsad.train(timed(waves(1000)), config={"members": [{"kind": "reach"}]})
    monkeypatch.setattr(reach, "forward", forward)
    model.score(timed(waves(600)).drop(range(200, 300)))
    (span,) = spans
    assert span.boundaries
    assert span.time is not None


def test_a_model_without_its_class_is_one_line_and_imports_nothing(registered, tmp_path):
    tsad.register_member("antigravity")(registry.REGISTERED["reach"])
    tsad.train(waves(300), config={"members": [{"kind": "antigravity"}]}, out=tmp_path / "m.tsad")
    del registry.MEMBERS["antigravity"], registry.REGISTERED["antigravity"]
    with pytest.raises(tsad.TsadError, match=r"kind 'antigravity'.*register_member"):
        tsad.load(tmp_path / "m.tsad")
    assert "antigravity" not in sys.modules


@pytest.mark.parametrize(
    ("kind", "cls"), [("cred", nn.Linear), ("a b", nn.Linear), ("mine", int), ("mine", nn.ReLU)]
)
def test_a_wrong_registration_is_refused(kind, cls):
    with pytest.raises(tsad.TsadError):
        tsad.register_member(kind)(cls)


def test_callbacks_and_a_logger_join_each_fit(tmp_path):
    class Names(pl.Callback):
        def __init__(self):
            self.seen = []

        def on_train_start(self, trainer, module):
            self.seen.append(module.name)

    names = Names()
    tsad.train(waves(600), config=BRIEF, callbacks=[names], logger=CSVLogger(tmp_path))
    assert names.seen == ["cred", "stacked_lstm", "encoder_decoder"]
    assert pd.read_csv(next(tmp_path.rglob("metrics.csv")))["loss/held_out"].count() == 6


@pytest.mark.parametrize("name", ["StackedLSTMModule", "EncoderDecoderModule", "CredModule"])
def test_a_module_learns_under_a_plain_lightning_trainer(name):
    torch.manual_seed(0)
    module = getattr(tsad, name).of_size(3, hidden=8)
    windows = torch.tensor(waves(640).to_numpy(), dtype=torch.float32).view(-1, 8, 3)

    def loss():
        output, truth, _ = module.attempt(windows)
        return (output - truth).square().mean().item()

    before = loss()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    pl.Trainer(max_epochs=6, accelerator="cpu", **quiet).fit(module, torch.utils.data.DataLoader(windows, 8))
    assert loss() < 0.7 * before
