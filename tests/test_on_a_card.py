"""The whole product on pretend cards and on a real one, and what a pass costs in copies and waits."""

import threading
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import tsad
from tests.pretend_card import pretend_cards
from tests.series import assert_agree, timed, waves
from tsad.io.chunk import Chunk
from tsad.kernels.engine import select_engine
from tsad.model.fitted import FittedModel
from tsad.scoring.scorer import Scorer
from tsad.training.recipe import TrainerRecipe
from tsad.training.trainer import _devices, _precision

FORMAT_1 = Path(__file__).parent / "fixtures/format-1/rules"
ONE_STEP = {"trainer": {"epochs": 1, "batches": 1}}
OTHER_MEMBERS = [
    {"kind": "stacked_lstm", "centre": True, "horizon": 2, "hidden": 4, "smooth": [1, 8]},
    {"kind": "cred", "segmentation": "peaks", "downsample": 2, "hidden": 4},
    *({"kind": kind} for kind in ("camdats", "chart", "seasonal", "zscore")),
]


@pytest.fixture
def cards():
    with pretend_cards(2) as cards:
        yield cards


@pytest.fixture(params=["cuda:0", "cuda:1", pytest.param("real", marks=pytest.mark.gpu)])
def on_card(request):
    """Card 0 is the current one, so whatever is made there by mistake shows on card 1."""
    if request.param == "real":
        return {"device": "cuda", "backend": "auto"}
    request.getfixturevalue("cards")
    return {"device": request.param, "backend": "torch"}


def faulty(rows=400, *, holes=False):
    frame = waves(rows, seed=1)
    frame.loc[200:220, "b"] += 3
    if holes:
        frame.loc[50:52, "a"] = frame.loc[90:130, "c"] = np.nan
    return frame


def plant(rows):
    """With an input, a state, a switch, a constant and a few holes."""
    frame = waves(rows).assign(mode=np.arange(rows) // 50 % 3, valve=np.arange(rows) // 70 % 2, level=2.0)
    frame.loc[100:110, "a"] = np.nan
    return timed(frame)


def assert_same(ours, theirs):
    assert_agree(ours["score"], theirs["score"], theirs.threshold)
    assert list(ours.events["top_channel"]) == list(theirs.events["top_channel"])


@pytest.mark.parametrize(("device", "recipe"), [("cuda:1", {}), ("cuda:0", {"members": OTHER_MEMBERS})])
def test_a_model_trained_on_a_card_scores_alike_on_the_cpu(cards, tmp_path, device, recipe):
    place, frame = {"device": device, "backend": "torch"}, plant(500)
    frame["label"] = frame.index // 10 == 30
    frame.loc[frame["label"], "b"] += 3
    model = tsad.train(
        frame, inputs=["c", "mode"], config=[ONE_STEP, recipe], out=tmp_path / "m.tsad", **place
    )
    assert cards.uploads
    ours = model.score(frame, details=True, **place)
    assert_same(ours, tsad.load(tmp_path / "m.tsad").score(frame, device="cpu"))


@pytest.mark.parametrize(("device", "holes"), [("cuda:0", True), ("cuda:1", True), ("cuda:1", False)])
def test_scores_and_details_are_those_of_the_cpu(wave_model, cards, device, holes):
    ours = wave_model.score(faulty(holes=holes), details=True, device=device, backend="torch")
    theirs = wave_model.score(faulty(holes=holes), details=True, device="cpu")
    assert_same(ours, theirs)
    np.testing.assert_allclose(ours.filter(like="expected"), theirs.filter(like="expected"), atol=1e-2)


def test_a_released_model_scores_on_a_card(on_card):
    model, rows = tsad.load(FORMAT_1 / "default.tsad"), FORMAT_1 / "rows.csv"
    assert_same(model.score(rows, **on_card), model.score(rows, device="cpu"))


def test_replayed_steps_learn_what_plain_ones_do(on_card, monkeypatch):
    def curves(**graphs):
        member = {"kind": "cred", "view": "inputs", "hidden": 0}
        recipe = {"members": [member], "trainer": {"epochs": 2, "batches": 13, **graphs}}
        model = tsad.train(frame, inputs=["load"], config=recipe, **on_card)
        return model.score(frame, details=True, device="cpu")["expected.power"]

    def replay(graph, original=torch.cuda.CUDAGraph.replay):
        replays.append(original(graph))

    load, noise = np.random.default_rng(0).uniform(-1, 1, (2, 3000))
    frame, replays = pd.DataFrame({"load": load, "power": load**2 + noise / 100}), []
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", replay)
    replayed, plain = curves(cuda_graphs=True), curves()
    assert len(replays) == (26 - 2) + (26 - 2 - 3)  # of the gradients, and of the optimiser but for new bases
    assert (replayed - load**2).std() < (load**2).std() / 2
    np.testing.assert_allclose(replayed, plain, atol=0.01)


def test_calibrating(wave_model, on_card):
    ours, theirs = (tsad.calibrate(wave_model, waves(500), **place) for place in (on_card, {"device": "cpu"}))
    assert ours.threshold == pytest.approx(theirs.threshold, rel=1e-2)


def test_updating_with_new_rows_and_feedback(on_card):
    model, frame = tsad.train(waves(500), config=ONE_STEP, preset="fast", device="cpu"), faulty()
    feedback = pd.DataFrame({"start": [200], "end": [220], "verdict": ["normal"]})
    updated = tsad.update(
        tsad.update(model, waves(500, seed=2), **on_card), frame, feedback=feedback, **on_card
    )
    assert_same(updated.score(frame, **on_card), updated.score(frame, device="cpu"))
    assert updated.score(frame, **on_card)["anomaly"].sum() < model.score(frame, **on_card)["anomaly"].sum()


def test_a_stream(wave_model, on_card):
    stream, frame = tsad.Stream(wave_model, **on_card), faulty(600, holes=True)
    scores = pd.concat([stream.push(frame[:500]), stream.push(frame[500:]), stream.finish()])
    assert_agree(scores["score"], wave_model.score(frame, device="cpu")["score"], wave_model.threshold)


def test_small_files(wave_model, on_card, tmp_path):
    for holes in False, True:
        faulty(holes=holes).to_parquet(tmp_path / f"{holes}.parquet")
    job = tsad.score(wave_model, tmp_path, out=tmp_path / "out", **on_card)
    for file in job.files.itertuples():
        theirs = wave_model.score(file.source, device="cpu")
        assert_agree(pd.read_parquet(file.result)["score"], theirs["score"], wave_model.threshold)


def test_a_job_feeds_a_card_from_two_threads_with_a_stream_each(on_card, tmp_path, monkeypatch, request):
    """With a baseline, which one pass leaves to the next, and a fleet's levels, which stay there."""

    def fleet(rows, seed):
        return pd.concat([timed(waves(rows, seed=seed + unit), "1h").assign(unit=unit) for unit in range(2)])

    def scored(*arguments, original=FittedModel._scored):
        threads.add(threading.current_thread().name)
        return original(*arguments)

    model, threads = tsad.train(fleet(500, 0), series="unit", config=ONE_STEP, device="cpu"), set()
    (rows := fleet(5000, 2).sort_values("time", kind="stable")).to_parquet(path := tmp_path / "rows.parquet")
    theirs = model.score(rows, device="cpu")
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    monkeypatch.setattr(FittedModel, "_scored", scored)
    tsad.score(model, path, out=tmp_path / "scores.parquet", chunk_rows=4096, **on_card)
    assert_agree(pd.read_parquet(tmp_path / "scores.parquet")["score"], theirs["score"], model.threshold["0"])
    assert threads == {"tsad-score_0", "tsad-score_1"}


def test_camdats(on_card):
    ours, theirs = (tsad.detect(faulty(), method="camdats", **each) for each in (on_card, {"device": "cpu"}))
    np.testing.assert_allclose(ours["score"], theirs["score"])


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize(("details", "stretches"), [(False, 1), (True, 1), (False, 3)])
def test_a_pass_makes_few_copies_and_seldom_waits(
    wave_model, cards, kernels_that_never_wait, holes, details, stretches
):
    engine, values = select_engine("cuda:1"), faulty(holes=holes).to_numpy()
    fitted = wave_model._fitted.with_details(details).to(engine.device)
    chunks = [Chunk(values, np.arange(len(values)))] * stretches
    list(Scorer(fitted, engine).score(chunks))  # the first use makes the tables that stay on the card
    cards.reset()
    results = Scorer(fitted, engine).score(chunks)
    assert [scored.anomaly.any() for scored in results] == [True] * stretches
    assert cards.uploads <= 3, cards.sites
    assert cards.downloads <= 4, cards.sites
    assert cards.syncs <= 3, cards.sites


def test_a_model_stays_on_its_card_between_calls(wave_model, cards):
    wave_model.score(faulty(), device="cuda:1", backend="torch")
    cards.reset()
    wave_model.score(faulty(), device="cuda:1", backend="torch")
    assert cards.uploads <= 3, cards.sites


def test_a_pass_launches_a_bounded_number_of_operations(wave_model, host_cupy, cards):
    class Counting(TorchDispatchMode):
        operations = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            self.operations += not operation.is_view and "empty" not in operation.__name__
            return operation(*args, **kwargs or {})

    scorer, chunk = (
        Scorer(wave_model._fitted, select_engine("cuda")),
        Chunk(waves(130).to_numpy(), np.arange(130)),
    )
    list(scorer.score([chunk]))  # the first use checks each kernel
    launches = host_cupy.launches
    with Counting() as counting:
        list(scorer.score([chunk]))
    assert counting.operations + host_cupy.launches - launches <= 200


@pytest.mark.gpu
@pytest.mark.parametrize("holes", [False, True])
def test_a_pass_on_a_real_card_seldom_waits(wave_model, holes):
    engine, values = select_engine("cuda"), faulty(holes=holes).to_numpy()
    fitted, chunk = wave_model._fitted.to(engine.device), Chunk(values, np.arange(len(values)))
    fitted.score(chunk, engine)  # the first use checks each kernel
    torch.cuda.set_sync_debug_mode("warn")
    try:
        with pytest.warns(UserWarning, match="synchronizing") as caught:
            fitted.score(chunk, engine)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    waits = [f"{each.filename}:{each.lineno}" for each in caught if "synchronizing" in str(each.message)]
    assert len(waits) <= 3, "\n".join(waits)


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["32-true", "16-mixed", "bf16-mixed"])
@pytest.mark.parametrize("recipe", [{}, {"members": OTHER_MEMBERS}])
def test_a_real_card_trains_at_each_precision(recipe, precision):
    trainer = {"trainer": {"epochs": 3, "precision": precision}}
    model = tsad.train(waves(2000), config=[trainer, recipe], device="cuda")
    ours, theirs = (model.score(faulty(holes=True), device=each) for each in ("cuda", "cpu"))
    assert_agree(ours["score"], theirs["score"], model.threshold)
    assert 190 <= ours["score"].idxmax() <= 230


@pytest.fixture
def kernels_that_never_wait(cards, monkeypatch):
    """The CUDA sources are slow on a host. That they copy nothing and never wait is tested with them."""

    def uncounted(kernel, engine, *arguments):
        counted = cards.sites.copy()
        results = kernel.run("torch", engine.device, *arguments)
        cards.sites = counted
        return results

    monkeypatch.setattr("tsad.kernels.dispatch.Kernel.__call__", uncounted)
    monkeypatch.setattr("tsad.kernels.dispatch.Kernel.is_sound_on", lambda kernel, device: True)


def test_no_member_scores_in_tf32(cards, wave_model, monkeypatch, request):
    torch.set_float32_matmul_precision("high")
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    seen, kind = set(), type(wave_model._fitted.ensemble.members[0])

    def errors(*arguments, original=kind.errors, **keywords):
        cudnn = torch.backends.cudnn
        seen.add((torch.backends.cuda.matmul.allow_tf32, cudnn.rnn.fp32_precision, cudnn.conv.fp32_precision))
        return original(*arguments, **keywords)

    monkeypatch.setattr(kind, "errors", errors)
    tsad.calibrate(wave_model, waves(500), device="cuda", backend="torch").score(waves(50), backend="torch")
    assert seen == {(False, "ieee", "ieee")}
    assert torch.backends.cuda.matmul.allow_tf32


def test_every_lstm_is_in_training_mode_when_it_has_gradients(monkeypatch):
    """Or cuDNN refuses the backward pass. A resumed or second epoch follows a validation."""
    modes = set()

    def lstm(*arguments, original=torch.lstm, **keywords):
        modes.add((torch.is_grad_enabled(), keywords["train"] if keywords else arguments[6]))
        return original(*arguments, **keywords)

    monkeypatch.setattr(torch, "lstm", lstm)
    monkeypatch.setattr(torch._VF, "lstm", lstm, raising=False)
    tsad.train(waves(3000), config={"trainer": {"epochs": 2, "batches": 1}}, backend="torch")
    assert modes == {(True, True), (False, False)}


def test_bf16_scales_the_loss_on_a_card(cards):
    recipe = TrainerRecipe(precision="bf16-mixed")
    assert [_precision(recipe, select_engine(each)) for each in ("cuda", "cpu")] == ["16-mixed", "bf16-mixed"]


@pytest.mark.parametrize(("devices", "wanted"), [(1, [1]), (2, [1, 0]), (-1, [1, 0])])
def test_training_starts_with_the_card_that_was_named(cards, devices, wanted):
    assert _devices(TrainerRecipe(devices=devices), select_engine("cuda:1")) == wanted


def test_more_devices_than_cards_are_refused(cards):
    with pytest.raises(tsad.TsadError, match="there are 2 cards"):
        _devices(TrainerRecipe(devices=3), select_engine("cuda"))


def test_updating_with_feedback(wave_model, on_card):
    frame = waves(900, seed=1)
    frame.loc[400:411, "a"] += 2
    feedback = pd.DataFrame({"start": [400], "end": [411], "verdict": ["normal"]})
    model = tsad.update(wave_model, frame, feedback=feedback, **on_card)
    assert not model.score(frame, **on_card)["anomaly"][400:412].any()
