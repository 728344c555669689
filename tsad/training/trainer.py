"""The one trainer for every network."""

import copy
import io
import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, ProgressBar
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.strategies import DDPStrategy
from torch.multiprocessing import ProcessRaisedException
from torch.utils.serialization import config as serialization

from tsad.errors import TsadError, WriteError, log, out_of_room
from tsad.io.output import atomic
from tsad.kernels.engine import Engine, usable_cards
from tsad.members.conditional.member import CurvesToTrain, RecurrentToTrain
from tsad.members.member import Span
from tsad.members.network import NetworkMember
from tsad.training.batches import WindowData
from tsad.training.callbacks import EpochProgress, FiniteLoss, PredictionPlot
from tsad.training.conditional import CurvesModule, RecurrentModule, RowData
from tsad.training.hooks import Hooks
from tsad.training.modules import NetworkModule, module_of
from tsad.training.recipe import TrainerRecipe
from tsad.training.run_folder import RunFolder

_MONITOR = "loss/held_out"


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writes go through the temporary folder, and so may be a copy that a kill cuts short."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        packed = io.BytesIO()  # torch's own file writer hides why a write failed
        with serialization.patch({"save.compute_crc32": True}):  # type: ignore[attr-defined]
            torch.save(checkpoint, packed)
        with atomic(path) as temporary:
            temporary.write_bytes(packed.getbuffer())


def train_network(
    task: NetworkMember[Any] | CurvesToTrain | RecurrentToTrain,
    *,
    train: Sequence[Span],
    held_out: Sequence[Span],
    recipe: TrainerRecipe,
    seed: int,
    run: RunFolder,
    engine: Engine,
    hooks: Hooks,
) -> torch.nn.Module:
    """A network with the weights of its best epoch, going on from wherever the run had got to."""
    module: NetworkModule
    data: pl.LightningDataModule
    with torch.random.fork_rng(devices=[]), _quiet():
        torch.manual_seed(seed)
        if isinstance(task, CurvesToTrain):
            name, data = f"{task.name}.curves", RowData(task.train, task.held_out, recipe, seed)
            module = CurvesModule(
                task.new_network(), recipe.learning_rate, name=task.name, graphs=recipe.cuda_graphs
            )
            recipe = recipe.model_copy(update={"precision": "32-true"})  # half is coarser than many errors
        elif isinstance(task, RecurrentToTrain):
            name, data = str(task.member.settings.name), WindowData(task.train, task.held_out, recipe, seed)
            is_of_others = task.member.settings.view == "others"
            module = RecurrentModule(
                task.member.new_network(), recipe.learning_rate, name=name, hidden_half=is_of_others
            )
        else:
            name = str(task.settings.name)
            data = WindowData(task.examples(train), task.examples(held_out), recipe, seed)
            module = module_of(task, recipe.learning_rate)
            _start_from(hooks.weights.get(name, {}), module.network)
        if not run.is_trained(name):
            _fit(_trainer(name, recipe, run, engine, hooks), module, data, run.last_checkpoint(name))
            run.mark_trained(name)
            log.info(f"trained {name}")
    network: torch.nn.Module = module.network.cpu()
    best = run.best_weights(name)
    network.load_state_dict({key: best[key] for key in network.state_dict()})
    return network


def _start_from(earlier: Mapping[str, torch.Tensor], network: torch.nn.Module) -> None:
    fresh = network.state_dict()
    fitting = {
        key: value for key, value in earlier.items() if key in fresh and fresh[key].shape == value.shape
    }
    network.load_state_dict(fresh | fitting)


def _fit(
    trainer: pl.Trainer, module: pl.LightningModule, data: pl.LightningDataModule, last: Path | None
) -> None:
    try:
        with _interruptible(trainer):
            trainer.fit(module, data, ckpt_path=last, weights_only=True)
    except ProcessRaisedException as error:  # from one of several devices, as the text of its traceback
        kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
        if kind.endswith((TsadError.__name__, WriteError.__name__)):
            raise TsadError(message) from None
        raise


@contextmanager
def _interruptible(trainer: pl.Trainer) -> Iterator[None]:
    """Undo Lightning's way with signals: it exits with 0 at SIGTERM, and with 1 at Ctrl-C, ignoring more."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_interrupt)
            raise stop.__context__ from None
        if not trainer.received_sigterm:
            raise
    finally:
        if isinstance(trainer.strategy, DDPStrategy) and trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(signal.SIGKILL)  # or they would train on, and hold up the exit
    if trainer.received_sigterm:
        raise SystemExit(128 + signal.SIGTERM)


def _trainer(name: str, recipe: TrainerRecipe, run: RunFolder, engine: Engine, hooks: Hooks) -> pl.Trainer:
    folder = run.checkpoint(name, "best").parent
    saving: dict[str, Any] = {"dirpath": folder, "enable_version_counter": False}
    callbacks = [
        FiniteLoss(name),
        EarlyStopping(_MONITOR, min_delta=1e-4, patience=recipe.patience, check_finite=False),
        ModelCheckpoint(filename="best", monitor=_MONITOR, save_weights_only=True, **saving),
        EpochProgress(name),
        *map(_for_one_fit, hooks.callbacks),
    ]
    if run.kept:
        callbacks += [ModelCheckpoint(filename="last", **saving), PredictionPlot()]
    devices = _devices(recipe, engine)
    own_logger = run.kept and TensorBoardLogger(run.logs, name, version="", default_hp_metric=False)
    return pl.Trainer(
        accelerator=engine.device.type,
        devices=devices,
        # Spawned, so that reading, calibrating and saving happen once, in this process.
        strategy="auto" if (len(devices) if isinstance(devices, list) else devices) == 1 else "ddp_spawn",
        plugins=[LightningEnvironment(), _AtomicCheckpoints()],
        precision=_precision(recipe, engine),
        max_epochs=recipe.epochs,
        gradient_clip_val=recipe.gradient_clip,
        reload_dataloaders_every_n_epochs=1,
        num_sanity_val_steps=0,
        callbacks=callbacks,
        logger=own_logger if hooks.logger is None else hooks.logger,
        default_root_dir=run.path,
        use_distributed_sampler=False,  # each process draws batches of its own, and so takes every step
        enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
        enable_model_summary=False,
    )


def _for_one_fit(callback: pl.Callback) -> pl.Callback:
    """Each network has a fit of its own, which must not be held to the best loss of the one before."""
    return copy.deepcopy(callback) if isinstance(callback, EarlyStopping | ModelCheckpoint) else callback


def _precision(recipe: TrainerRecipe, engine: Engine) -> Literal["32-true", "16-mixed", "bf16-mixed"]:
    """Under any autocast cuDNN runs an LSTM in float16, whose gradients need the scaling of "16-mixed"."""
    needs_scaling = engine.device.type == "cuda" and recipe.precision == "bf16-mixed"
    return "16-mixed" if needs_scaling else recipe.precision


def _devices(recipe: TrainerRecipe, engine: Engine) -> int | list[int]:
    """A number of CPU processes, or the cards to use, starting with the engine's."""
    if engine.device.type == "cpu":
        return max(recipe.devices, 1)
    cards = usable_cards()
    if recipe.devices > cards:
        raise TsadError(f"devices in [trainer] is {recipe.devices}, but there are {cards} cards; lower it")
    wanted = cards if recipe.devices < 0 else max(recipe.devices, 1)
    return [((engine.device.index or 0) + number) % cards for number in range(wanted)]


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's notes and tips are about choices that we have made for the user.

    TensorBoard's thread hands a full disk on to ours, and need not print a traceback as well.
    """
    report = threading.excepthook
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        threading.excepthook = lambda failure: None if out_of_room(failure.exc_value) else report(failure)
        try:
            yield
        finally:
            threading.excepthook = report
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
