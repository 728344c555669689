"""What the trainer does beside training: it shows progress, plots a prediction and stops on a bad loss."""

from contextlib import ExitStack
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger

from tsad.errors import TsadError
from tsad.training.progress import progress_bar

_PLOTTED_CHANNELS, _PLOTTED_ROWS = 4, 200
_MARGINS = {"left": 0.08, "right": 0.98, "top": 0.97}  # an automatic layout takes longer than a short fit


class FiniteLoss(pl.Callback):
    """Checks once an epoch, since reading each batch's loss would stall a GPU."""

    def __init__(self, name: str) -> None:
        self._name = name

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not trainer.callback_metrics["loss/held_out"].isfinite():
            raise TsadError(
                f"{self._name}: the loss is not finite in epoch {trainer.current_epoch + 1}; "
                'lower learning_rate in [trainer], or set precision = "32-true"'
            )


class EpochProgress(pl.Callback):
    def __init__(self, name: str) -> None:
        self._name = name
        self._bar: ExitStack | None = None

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.is_global_zero:
            self._bar = ExitStack()
            batches = trainer.estimated_stepping_batches - trainer.global_step
            self._advance = self._bar.enter_context(progress_bar(f"training {self._name}", batches))

    def on_train_batch_end(self, *arguments: Any, **keywords: Any) -> None:
        if self._bar:
            self._advance(1)

    def on_train_end(self, *arguments: Any, **keywords: Any) -> None:
        if self._bar:
            self._bar.close()

    def on_exception(self, *arguments: Any, **keywords: Any) -> None:
        self.on_train_end()


class PredictionPlot(pl.Callback):
    """Logs one held-out window beside the network's prediction of it, when training ends."""

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        from matplotlib.figure import Figure, SubplotParams

        if not trainer.is_global_zero or not isinstance(trainer.logger, TensorBoardLogger):
            return
        batch = next(iter(trainer.datamodule.val_dataloader()))  # type: ignore[attr-defined]
        with torch.no_grad():
            output, truth, _ = module.eval().attempt([part[:1].to(module.device) for part in batch])
        shown = min(truth.shape[-1], _PLOTTED_CHANNELS)
        figure = Figure(figsize=(7, 1 + 1.3 * shown), subplotpars=SubplotParams(**_MARGINS))
        for channel, axes in enumerate(figure.subplots(shown, sharex=True, squeeze=False)[:, 0]):
            for name, rows in (("input", truth), ("prediction", output)):
                axes.plot(rows[0].flatten(1)[:_PLOTTED_ROWS, channel].float().cpu(), label=name)
        figure.axes[0].legend(loc="upper right")
        trainer.logger.experiment.add_figure("prediction", figure, trainer.global_step, close=False)
