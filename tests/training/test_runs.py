"""Run folders: logs, export, resuming, and training in several processes."""

import errno
import resource
import shutil
import signal
import zipfile

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import tsad
from tests.conftest import ROOT
from tests.series import waves
from tsad.training.modules import NetworkModule

MEMBERS = [{"kind": "cred", "hidden": 8}, {"kind": "stacked_lstm", "hidden": 8, "layers": 1}]


def train(run_dir, data=None, resume=False, members=MEMBERS, device="auto", **trainer):
    config = {"members": members, "trainer": {"epochs": 4, "batches": 4, "patience": 9} | trainer}
    data = waves(800) if data is None else data
    return tsad.train(data, config=config, run_dir=run_dir, resume=resume, device=device)


def scores(model):
    return model.score(waves(400, seed=1))["score"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run_dir = tmp_path_factory.mktemp("run")
    return run_dir, train(run_dir)


@pytest.fixture
def steps(monkeypatch):
    """Lists the training steps taken, and interrupts the run when the list is `limit` long."""

    class Steps(list):
        limit = None

    taken, original = Steps(), NetworkModule.training_step

    def training_step(self, batch):
        if len(taken) == taken.limit:
            raise RuntimeError("power cut")
        taken.append(self.name)
        return original(self, batch)

    monkeypatch.setattr(NetworkModule, "training_step", training_step)
    return taken


def test_the_export_of_a_moved_run_scores_as_the_trained_model(finished, tmp_path):
    shutil.copytree(finished[0], tmp_path / "moved")
    assert scores(tsad.export(tmp_path / "moved")).equals(scores(finished[1]))
    (tmp_path / "moved/checkpoints/cred/best.ckpt").write_bytes(b"junk")
    with pytest.raises(tsad.TsadError, match=r"best\.ckpt"):
        tsad.export(tmp_path / "moved")


def flip_a_weight(checkpoint):
    """Damage that leaves the file readable to torch."""
    with zipfile.ZipFile(checkpoint) as archive:
        tensors = [entry for entry in archive.infolist() if "/data/" in entry.filename]
        weights = archive.read(max(tensors, key=lambda entry: entry.file_size))
    content = bytearray(checkpoint.read_bytes())
    content[content.index(weights) + 2] ^= 0x40
    checkpoint.write_bytes(content)
    torch.load(checkpoint, weights_only=True)


@pytest.mark.parametrize("released", [False, True])
def test_export_refuses_a_checkpoint_with_one_flipped_bit(finished, tmp_path, released):
    run = shutil.copytree(ROOT / "tests/fixtures/format-1/run" if released else finished[0], tmp_path / "run")
    flip_a_weight(run / "checkpoints/cred/best.ckpt")
    with pytest.raises(tsad.TsadError, match=r"cred/best\.ckpt is missing or damaged"):
        tsad.export(run)


def test_export_refuses_sound_weights_that_the_run_was_not_calibrated_with(finished, tmp_path):
    best = shutil.copytree(finished[0], tmp_path / "run") / "checkpoints/cred/best.ckpt"
    checkpoint = torch.load(best, weights_only=True)
    next(iter(checkpoint["state_dict"].values())).add_(1)
    torch.save(checkpoint, best)
    with pytest.raises(tsad.TsadError, match="not the checkpoint that the run was calibrated with"):
        tsad.export(tmp_path / "run")


def test_resuming_refuses_a_checkpoint_with_one_flipped_bit(finished, tmp_path):
    run = shutil.copytree(finished[0], tmp_path / "run")
    (run / "checkpoints/cred/done").unlink()
    flip_a_weight(run / "checkpoints/cred/last.ckpt")
    with pytest.raises(tsad.TsadError, match=r"last\.ckpt is missing or damaged"):
        train(run, resume=True)


@pytest.mark.parametrize(("limit", "path"), [(4000, "checkpoints/cred/best.ckpt"), (100, "run.json")])
def test_a_full_disk_names_the_file(finished, tmp_path, limit, path):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
    try:
        with pytest.raises(tsad.TsadError, match=f"cannot write {tmp_path / path} ") as raised:
            train(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert raised.value.errno == errno.EFBIG


def signal_while_training(monkeypatch, number):
    monkeypatch.setattr(NetworkModule, "on_train_batch_end", lambda *_: signal.raise_signal(number))


def test_signals_reach_a_python_caller_as_what_they_are(tmp_path, monkeypatch):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    signal_while_training(monkeypatch, signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path)
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    signal_while_training(monkeypatch, signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        train(tmp_path)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_ends_the_command_and_says_how_to_resume(cli, tmp_path, monkeypatch, number, status):
    waves(800).to_csv(tmp_path / "rows.csv", index=False)
    signal_while_training(monkeypatch, number)
    outcome = cli("train", tmp_path / "rows.csv", "--preset", "fast", "--out", tmp_path / "m.tsad")
    assert outcome.status == status
    assert "--resume" in outcome.err
    assert not (tmp_path / "m.tsad").exists()


def test_tensorboard_gets_falling_losses_and_a_plot(finished):
    logs = EventAccumulator(str(finished[0] / "logs/cred")).Reload()
    for name in ("loss/train", "loss/held_out"):
        assert logs.Scalars(name)[-1].value < logs.Scalars(name)[0].value
    assert logs.Images("prediction")


def test_a_resumed_run_goes_on_where_it_stopped_and_ends_the_same(finished, tmp_path, steps):
    steps.limit = 16 + 9
    with pytest.raises(RuntimeError, match="power cut"):
        train(tmp_path)
    with pytest.raises(tsad.TsadError, match="resume=True"):
        tsad.export(tmp_path)
    shutil.copytree(tmp_path / "checkpoints", tmp_path / "cut/checkpoints")
    shutil.copy(tmp_path / "run.json", tmp_path / "cut")
    (tmp_path / "cut/checkpoints/stacked_lstm/last.ckpt").write_bytes(b"PK")
    with pytest.raises(tsad.TsadError, match=r"last\.ckpt is missing or damaged"):
        train(tmp_path / "cut", resume=True)
    steps.clear()
    resumed = train(tmp_path, resume=True)
    assert steps == ["stacked_lstm"] * 8
    assert scores(resumed).equals(scores(finished[1]))


def test_resuming_is_refused_when_the_data_or_config_changed(finished):
    with pytest.raises(tsad.TsadError, match="data changed"):
        train(finished[0], waves(800, seed=5), resume=True)
    with pytest.raises(tsad.TsadError, match=r"config changed \(trainer.epochs\)"):
        train(finished[0], resume=True, epochs=5)


def test_training_stops_early_when_it_gets_no_better(steps):
    train(None, members=MEMBERS[:1], epochs=30, patience=2, learning_rate=1e-9)
    assert len(steps) == 3 * 4


def test_a_loss_that_is_not_finite_stops_the_run(tmp_path):
    with pytest.raises(tsad.TsadError, match="cred: the loss is not finite"):
        train(tmp_path, learning_rate=1e37)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/mine.txt").touch()
    with pytest.raises(tsad.TsadError, match="run_dir="):
        train(tmp_path)
    assert (tmp_path / "logs/mine.txt").exists()


def test_training_leaves_the_callers_random_state_alone():
    before = torch.get_rng_state()
    train(None, members=MEMBERS[:1], epochs=1)
    assert torch.equal(torch.get_rng_state(), before)


def test_mixed_precision_trains(finished):
    model = train(None, precision="bf16-mixed")
    assert scores(model).notna().all()
    assert not scores(model).equals(scores(finished[1]))


def test_two_processes_on_loopback_write_one_model(tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    model = train(tmp_path, members=MEMBERS[:1], device="cpu", devices=2)
    checkpoint = torch.load(tmp_path / "checkpoints/cred/last.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 4 * 4  # as many steps as one process takes
    assert scores(tsad.export(tmp_path)).equals(scores(model))
