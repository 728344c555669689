"""A network member's table of the recipe, and the windows that it comes to on given data."""

from typing import Any, Literal, Self, TypeVar

import torch
from pydantic import Field, model_validator
from torch import Tensor

from tsad.errors import log
from tsad.members.clock_grid import find_grid
from tsad.members.member import MAX_WINDOW, Normal, Settings, TooLittleData
from tsad.preprocessing.segmentation import find_cycles

_MOST_STEPS = 48  # unless told otherwise, a longer window is downsampled to this many


class NetworkSettings(Settings):
    window: int | None = Field(None, ge=1, le=MAX_WINDOW)
    """In input rows, before downsampling."""
    downsample: int | None = Field(None, ge=1, le=MAX_WINDOW)
    segmentation: Literal["constant", "peaks", "wsst"] = "constant"
    aligned: bool = False
    """Train and score on windows that do not overlap, and that keep to the clock if there is one."""
    hidden: int = Field(32, ge=1, le=1024)
    centre: bool = False
    """Remove the local mean first, so that the network scores shape and not level."""
    linear: bool = False
    """Only in stored models: the network learnt what a ridge regression left."""
    average: Literal[1, 2, 4, 8, 16, 32] = 1
    """Only in stored models: the mean of so many rows' errors is scored."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.aligned and self.segmentation != "constant":
            raise ValueError("aligned does not go with segmentation")
        if self.despike and not self.linear:
            raise ValueError("despike does not go with a network")
        if not self.linear and (self.window or 4) < 4:
            raise ValueError("window must be at least 4")
        return self


N = TypeVar("N", bound=NetworkSettings)


def resolved(settings: N, normal: Normal, default_window: int) -> tuple[N, dict[str, Tensor]]:
    """The settings with nothing left to detect, and the tensors that say where windows are cut."""
    room = min(max(map(len, spans)) for spans in (normal.train, normal.held_out))
    window = settings.window or default_window
    tensors: dict[str, Tensor] = {}
    changes: dict[str, Any] = {}
    if settings.segmentation != "constant":
        stretches = [span.values.cpu().numpy() for span in normal.train]
        if cycles := find_cycles(stretches, settings.segmentation, settings.window or normal.window):
            window = settings.window or min(cycles.length, MAX_WINDOW)
            tensors["cut"] = torch.tensor([cycles.channel, cycles.level])
        else:
            log.warning(f"{settings.name}: {settings.segmentation} found no cycles; using constant windows")
            changes["segmentation"] = "constant"
    if window > room:
        log.info(f"{settings.name}: the window is cut from {window} to {room} rows to fit the data")
        window = room
    factor = settings.downsample or -(-window // _MOST_STEPS)
    if window // factor < 4:
        raise TooLittleData(
            f"{settings.name}: {window} rows downsampled by {factor} leave under 4 steps; "
            "lower downsample in the recipe, or train on longer stretches"
        )
    changes |= {"window": window - window % factor, "downsample": factor}
    if settings.aligned and (grid := find_grid(normal.whole)):
        tensors["anchor"] = torch.tensor(grid, dtype=torch.float64)
    return settings.model_copy(update=changes), tensors
