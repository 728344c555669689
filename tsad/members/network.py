"""What the three network members share: downsampling, windows, and the Mahalanobis score of their errors."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self, TypeVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from tsad.errors import TsadError, log
from tsad.kernels.engine import Engine
from tsad.kernels.gaussian import Gaussian, Moments
from tsad.kernels.mahalanobis import mahalanobis
from tsad.members.downsampling import downsample, upsample
from tsad.members.member import MAX_WINDOW, Evidence, Member, Normal, Settings, Span
from tsad.preprocessing.segmentation import Cycles, Windows, find_cycles

NETWORK = "network."
"""What the names of the network's weights start with, among a member's tensors and in a checkpoint."""
_MOST_STEPS = 48  # unless told otherwise, a longer window is downsampled to this many
_FEWEST_STEPS = 16  # and a shorter cycle is taken several times
_LEAST_VARIANCE = 0.01**2
_BATCH_VALUES = 1 << 22


class NetworkSettings(Settings):
    window: int | None = Field(None, ge=4, le=MAX_WINDOW)
    """In input rows, before downsampling."""
    downsample: int | None = Field(None, ge=1, le=MAX_WINDOW)
    segmentation: Literal["constant", "peaks", "wsst"] = "constant"
    hidden: int = Field(32, ge=1, le=1024)
    centre: bool = False
    """Remove the local mean first, so that the network judges shape and not level."""


@dataclass(frozen=True)
class Examples:
    """Downsampled spans laid end to end, and the windows in them that a network may learn from."""

    table: Tensor
    """(rows, channels + switches)."""
    mask: Tensor
    starts: np.ndarray
    lengths: np.ndarray


N = TypeVar("N", bound=NetworkSettings)


class NetworkMember(Member[N]):
    """Subclasses supply the network, the way it is cut into windows and its errors on one."""

    @abstractmethod
    def _build(self, inputs: int, outputs: int) -> nn.Module: ...

    @abstractmethod
    def _constant_windows(self, span: Span) -> Windows | None:
        """The windows of constant segmentation over a downsampled span; None if it is too short."""

    @abstractmethod
    def _errors(self, windows: Tensor, lost: Tensor | None, engine: Engine) -> tuple[Tensor, Tensor | None]:
        """(B, lead + T, inputs) to errors (B, T, lags * channels), and where long gaps spoil them."""

    @property
    def lead(self) -> int:
        """The steps that the network reads before those it is judged on."""
        return 0

    @classmethod
    def _default_window(cls, normal: Normal) -> int:
        return normal.window * -(-_FEWEST_STEPS // normal.window)

    def _counted(self, span: Span) -> Tensor:
        """The values of a downsampled span whose errors count."""
        return span.mask

    def _table(self, span: Span) -> Tensor:
        """The network's inputs for each row of a downsampled span."""
        return torch.cat([span.values, span.context], dim=1) if span.context.shape[1] else span.values

    @classmethod
    def fit(cls, settings: N, normal: Normal, engine: Engine) -> Self:
        member = cls._untrained(settings, normal)
        assert normal.train_network is not None
        normal.train_network(member)
        member.tensors |= {NETWORK + key: value for key, value in member.network.state_dict().items()}
        member.tensors = {key: value.to(engine.device) for key, value in member.tensors.items()}
        member = cls(member.settings, member.tensors)
        member._learn_errors(normal.held_out, engine)
        return member

    @classmethod
    def _untrained(cls, settings: N, normal: Normal) -> Self:
        room = min(max(map(len, spans)) for spans in (normal.train, normal.held_out))
        window = settings.window or cls._default_window(normal)
        first = normal.train[0]
        tensors = {"sizes": torch.tensor([first.values.shape[1], first.context.shape[1]])}
        resolved: dict[str, Any] = {}
        if settings.segmentation != "constant":
            stretches = [span.values.cpu().numpy() for span in normal.train]
            if cycles := find_cycles(stretches, settings.segmentation, settings.window or normal.window):
                window = settings.window or min(cycles.length, MAX_WINDOW)
                tensors["cut"] = torch.tensor([cycles.channel, cycles.level])
            else:
                log.warning(
                    f"{settings.name}: {settings.segmentation} found no cycles; using constant windows"
                )
                resolved["segmentation"] = "constant"
        if window > room:
            log.info(f"{settings.name}: the window is cut from {window} to {room} rows to fit the data")
            window = room
        factor = settings.downsample or -(-window // _MOST_STEPS)
        if window // factor < 4:
            raise TsadError(
                f"{settings.name}: {window} rows downsampled by {factor} leave under 4 steps; "
                "lower downsample in the recipe, or train on longer stretches"
            )
        resolved |= {"window": window - window % factor, "downsample": factor}
        return cls(settings.model_copy(update=resolved), tensors)

    @cached_property
    def network(self) -> nn.Module:
        """The plain module, with the saved weights if there are any yet."""
        inputs = int(self.tensors["sizes"].sum())
        saved = {key.removeprefix(NETWORK): value for key, value in self.tensors.items() if NETWORK in key}
        if not saved:
            return self._build(inputs, self.channels)
        with torch.device("meta"):  # nothing is allocated for sizes that the weights do not bear out
            network = self._build(inputs, self.channels)
        network.load_state_dict(saved, assign=True)
        return network.eval()

    @cached_property
    def channels(self) -> int:
        return int(self.tensors["sizes"][0])

    @property
    def factor(self) -> int:
        return self.settings.downsample or 1

    @property
    def steps(self) -> int:
        """The window's length after downsampling."""
        return (self.settings.window or 0) // self.factor

    @cached_property
    def _cycles(self) -> Cycles | None:
        if self.settings.segmentation == "constant":
            return None
        channel, level = self.tensors["cut"].tolist()
        return Cycles(self.settings.segmentation, int(channel), level, self.steps)

    def _rows(self, steps: int) -> int:
        """The rows that a look of `steps` can touch, with the cutting of cycles and a part-filled step."""
        return (steps + (self._cycles.reach if self._cycles else 0) + 1) * self.factor - 1

    def examples(self, spans: Sequence[Span]) -> Examples:
        """Every window of constant length, or every cycle, that is mostly present."""
        tables, masks, starts, lengths, base = [], [], [], [], 0
        for span in (downsample(span, self.factor) for span in spans):
            if self._cycles:
                begin, length, _ = self._windows(span) or Windows(*np.empty((3, 0), int))
            else:
                begin, length = np.arange(len(span)), np.full(len(span), self.steps)
            inside = (begin >= 0) & (begin + length <= len(span))
            begin, length = begin[inside], length[inside]
            seen = np.r_[0, span.mask.any(1).cumsum(0).cpu().numpy()]
            present = seen[begin + length] - seen[begin] >= length / 2
            tables.append(self._table(span).cpu())
            masks.append(self._counted(span).cpu())
            starts.append(base + begin[present])
            lengths.append(length[present])
            base += len(span)
        return Examples(torch.cat(tables), torch.cat(masks), np.concatenate(starts), np.concatenate(lengths))

    def score(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        coarse = downsample(span, self.factor)
        if (found := self._row_errors(coarse, engine)) is None:
            return Evidence(span.values.new_full((len(span),), torch.nan), torch.zeros_like(span.values))
        errors, valid = found
        gaussian = Gaussian(*(self.tensors[f"gaussian.{field}"] for field in Gaussian._fields))
        parts = list(mahalanobis(errors, valid, gaussian, self.channels, engine))
        if expected:
            parts.append(coarse.values - errors[:, : self.channels])
        return Evidence(*(upsample(part, span, self.factor) for part in parts))

    def _learn_errors(self, spans: Sequence[Span], engine: Engine) -> None:
        moments = None
        for span in spans:
            rows = max(_BATCH_VALUES // self.channels, 4 * self.steps * self.factor)
            for start in range(0, len(span), rows):
                if found := self._row_errors(downsample(span[start : start + rows], self.factor), engine):
                    moments = moments or Moments(found[0].shape[1], engine.device)
                    moments.add(*found, engine)
        assert moments is not None, "the window was cut to fit the held-out rows"
        gaussian = moments.gaussian(_LEAST_VARIANCE)
        self.tensors |= {f"gaussian.{field}": value for field, value in gaussian._asdict().items()}

    def _windows(self, span: Span) -> Windows | None:
        if self._cycles is None:
            return self._constant_windows(span)
        if len(span) < self.steps:
            return None
        return self._cycles.windows(span.values[:, self._cycles.channel].cpu().numpy(), span.offset)

    def _row_errors(self, span: Span, engine: Engine) -> tuple[Tensor, Tensor | None] | None:
        """Each downsampled row's error vector, and which entries count; None if the span is too short."""
        if (windows := self._windows(span)) is None:
            return None
        steps = self.steps if self._cycles else int(windows.lengths[0])
        rows = window_rows(windows.starts, windows.lengths, steps, self.lead)
        if self._cycles:  # a cycle cut off by the stretch's end borrows the rest from its neighbour
            rows = rows + ((rows < 0).astype(int) - (rows >= len(span))) * windows.lengths[:, None]
        index = torch.from_numpy(rows.clip(0, len(span) - 1)).to(engine.device)
        inputs = self._table(span).index_select(0, index.flatten()).unflatten(0, index.shape)
        errors, spoilt = self._errors(inputs, None if span.lost is None else span.lost[index], engine)
        picks = torch.from_numpy(_owners(windows, steps)).to(engine.device)
        errors = errors.flatten(0, 1).index_select(0, picks)
        if spoilt is None and span.mask.all():
            return errors, None
        valid = self._counted(span)
        if spoilt is not None:
            valid = valid & ~spoilt.flatten(0, 1)[picks]
        return errors, valid.repeat(1, errors.shape[1] // self.channels)


def window_rows(starts: np.ndarray, lengths: np.ndarray, steps: int, lead: int = 0) -> np.ndarray:
    """(windows, lead + steps): the row read at each step, when windows are resampled to `steps`."""
    return starts[:, None] + np.arange(-lead, steps) * lengths[:, None] // steps


def _owners(windows: Windows, steps: int) -> np.ndarray:
    """For each row, its step among all the windows' steps. Rows just past a short cycle take its last."""
    starts, lengths, number = (
        np.repeat(each, windows.owned) for each in (*windows[:2], np.arange(len(windows.owned)))
    )
    return number * steps + np.minimum(-((starts - np.arange(len(starts))) * steps // lengths), steps - 1)
