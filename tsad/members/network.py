"""The thesis's networks as members: their windows, and the Mahalanobis score of their errors.

Those in stored models may have a linear path, which is scored here but no longer trained.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from tsad.kernels.engine import Engine
from tsad.kernels.gaussian import Gaussian, Moments
from tsad.kernels.mahalanobis import mahalanobis
from tsad.kernels.precision import full_precision_on
from tsad.members import linear
from tsad.members.averaging import averaged, completed
from tsad.members.clock_grid import ClockGrid
from tsad.members.downsampling import downsample, upsample
from tsad.members.member import Evidence, MemberWithNetwork, Normal, Span, TooLittleData, joined
from tsad.members.network_settings import N, resolved
from tsad.members.windows import Cut, Examples, centred, resampled
from tsad.preprocessing.moving import lagged, trailing_sum
from tsad.preprocessing.segmentation import Cycles, Windows

_FEWEST_STEPS = 16  # a shorter cycle is taken several times
_LEAST_VARIANCE = 0.01**2
_BATCH_VALUES = 1 << 22


class NetworkMember(MemberWithNetwork[N]):
    """Subclasses supply a network from `channels + inputs` columns to `channels`, and cut its windows."""

    fewest_steps: ClassVar[int] = 1

    def __init__(self, settings: N, tensors: Mapping[str, Tensor]) -> None:
        super().__init__(settings, tensors)
        self.channels, self.inputs = tensors["sizes"].tolist()
        self._cycles = None
        if settings.segmentation != "constant":
            channel, level = tensors["cut"].tolist()
            self._cycles = Cycles(settings.segmentation, int(channel), level, self.steps)
        self._clock_grid = ClockGrid(*tensors["anchor"].tolist()) if "anchor" in tensors else None
        self.load_network(tensors)

    @abstractmethod
    def _constant_cut(self, span: Span) -> Cut | None:
        """The windows of constant segmentation over a downsampled span; None if it is too short."""

    @abstractmethod
    def _outputs(self, windows: Tensor, engine: Engine) -> Tensor:
        """(B, lead + T, columns) to what the network expects of the T rows: (B, T, horizon * channels)."""

    @abstractmethod
    def _spoilt(self, lost: Tensor) -> Tensor:
        """(B, lead + T, channels) long gaps to the (B, T, channels) errors that they spoil."""

    @property
    def lead(self) -> int:
        """The steps that the network reads before those it is scored on."""
        return 0

    @property
    def factor(self) -> int:
        return self.settings.downsample or 1

    @property
    def steps(self) -> int:
        """The window's length after downsampling."""
        return (self.settings.window or 0) // self.factor

    @property
    def reads_boundaries(self) -> bool:
        is_plain = not (self.settings.centre or self.settings.aligned)
        return is_plain and self.factor == 1 and self._cycles is None

    def forward(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        parts = [self._evidence(each, engine, expected) for each in self._placed([span])]
        return parts[0] if len(parts) == 1 else joined(parts)

    def _placed(self, spans: Iterable[Span]) -> Iterator[Span]:
        """The spans, or their parts, with offsets on this member's grid."""
        for span in spans:
            yield from self._clock_grid.placed(span) if self._clock_grid else [span]

    def _evidence(self, span: Span, engine: Engine, expected: bool) -> Evidence:
        coarse = downsample(span, self.factor)
        if (found := self._errors(coarse, engine)) is None:
            return Evidence(span.values.new_full((len(span),), torch.nan), torch.zeros_like(span.values))
        parts = self._distance(*found, span, "gaussian", engine, expected)
        if self.settings.linear and self.network is not None and (not span.whole or len(span) < self.steps):
            # A guess would lead the network astray, so around one the linear path speaks alone.
            alone = self._distance(self._residual(span), found[1], span, "linear.gaussian", engine, expected)
            guessed = trailing_sum(self._guessed(span), self.settings.average, span.boundaries)
            parts = [
                torch.where(guessed[:, 0] if own.dim() == 1 else guessed, own, full)
                for own, full in zip(alone, parts, strict=True)
            ]
        if expected:
            parts[2] = coarse.values - parts[2]
        return Evidence(*(upsample(part, span, self.factor) for part in parts))

    def _distance(
        self, errors: Tensor, valid: Tensor | None, span: Span, name: str, engine: Engine, own: bool
    ) -> list[Tensor]:
        """The score and shares under the Gaussian of that name, and with `own` each channel's own error."""
        gaussian, width = self._gaussian(name), self.settings.average
        if self.network is None or name == "linear.gaussian":  # a network's means never span a hole
            errors = completed(errors, valid, width, gaussian, engine)
        means = averaged(errors, width, span.boundaries)
        parts = list(mahalanobis(means, valid, gaussian, self.channels, engine))
        if own and self.settings.linear:
            return [*parts, linear.unexplained(errors, valid, gaussian)]
        return [*parts, errors[:, : self.channels]] if own else parts

    def _gaussian(self, name: str) -> Gaussian:
        return Gaussian(*(self.tensors[f"{name}.{field}"] for field in Gaussian._fields))

    def _guessed(self, span: Span) -> Tensor:
        """(rows, 1): where the network has read a value that was missing."""
        missing = ~span.mask.all(1, keepdim=True)
        cut = self._cut(span)
        return torch.ones_like(missing) if cut is None else cut.rows(self._spoilt(cut.windows(missing)))

    def _errors(self, span: Span, engine: Engine) -> tuple[Tensor, Tensor | None] | None:
        """Each downsampled row's error vector, and which entries count; None if the span is too short."""
        cut = None if self.network is None else self._cut(span)
        if self.settings.linear:
            errors = self._residual(span)
            if cut is not None:
                learnt = cut.rows(self._outputs(cut.windows(self._table(span)), engine))
                errors.addmm_(learnt, self.tensors["linear.colouring"], alpha=-1)
            return errors, None if span.whole else self._counted(span) & ~self._misled(span)
        if cut is None:
            return None
        windows = cut.windows(self._table(span))
        windows = centred(windows, self.channels) if self._centres_windows else windows
        outputs = self._outputs(windows, engine).unflatten(2, (-1, self.channels))
        errors = cut.rows((windows[:, self.lead :, None, : self.channels] - outputs).flatten(2))
        if span.lost is None:
            return errors, None
        valid = self._counted(span) & ~cut.rows(self._spoilt(cut.windows(span.lost)))
        return errors, valid.repeat(1, outputs.shape[2])

    def _misled(self, span: Span) -> Tensor:
        """The errors that a guess in another channel may have spoilt, in this row or the last few."""
        missing = ~span.mask
        for _ in range(self._regression.lags):
            missing = missing | lagged(missing, 1, span.boundaries)
        return missing.float() @ self.tensors["linear.leans"] > 0

    def _cut(self, span: Span) -> Cut | None:
        if self._cycles is None:
            return self._constant_cut(span)
        if (cycles := self._cycles_in(span)) is None:
            return None
        return resampled(cycles, len(span), self.steps, self.lead, span.values.device)

    def _cycles_in(self, span: Span) -> Windows | None:
        if self._cycles is None or len(span) < self.steps:
            return None
        return self._cycles.windows(span.values[:, self._cycles.channel].cpu().numpy(), span.offset)

    def _counted(self, span: Span) -> Tensor:
        """The values of a downsampled span whose errors count."""
        return span.mask

    def _table(self, span: Span) -> Tensor:
        """What the network reads of each row of a downsampled span."""
        return linear.table_of(span)

    @property
    def _centres_windows(self) -> bool:
        return False

    def _rows(self, steps: int) -> int:
        """The rows that a look of `steps` can touch, with the cutting of cycles and a part-filled step."""
        return (steps + (self._cycles.reach if self._cycles else 0) + 1) * self.factor - 1

    def _residual(self, span: Span) -> Tensor:
        """What the linear path leaves."""
        return self._regression.residual(span)

    @property
    def _regression(self) -> linear.Regression:
        return linear.Regression(self.tensors["linear.weights"], self.tensors["linear.bias"])

    @classmethod
    def fit(cls, settings: N, normal: Normal, engine: Engine) -> Self:
        first = normal.train[0]
        sizes = {"sizes": torch.tensor([first.values.shape[1], first.context.shape[1]])}
        settings, cutting = resolved(settings, normal, cls._default_window(normal))
        member = cls(settings, sizes | cutting).to(engine.device)
        has_examples = all(len(member.examples(spans).starts) for spans in (normal.train, normal.held_out))
        if not has_examples or member.steps < cls.fewest_steps:
            raise TooLittleData(
                f"{settings.name}: the data has no whole window of {member.settings.window} normal rows; "
                "give a shorter --window, or --resample data that is mostly blank"
            )
        assert normal.train_network is not None
        member.network = normal.train_network(member).to(engine.device).eval().requires_grad_(False)
        with full_precision_on(engine.device):
            member._learn_errors(normal.held_out, engine)
        return member

    def refit(self, normal: Normal, engine: Engine) -> Self:
        """The network has held rows out itself."""
        return self

    @classmethod
    def _default_window(cls, normal: Normal) -> int:
        return normal.window * -(-_FEWEST_STEPS // normal.window)

    def _learn_errors(self, spans: Sequence[Span], engine: Engine) -> None:
        moments = None
        for span in self._batches(spans):
            if found := self._errors(downsample(span, self.factor), engine):
                moments = moments or Moments(found[0].shape[1], engine.device)
                moments.add(*found, engine)
        assert moments is not None, "the window was cut to fit the held-out rows"
        gaussian = moments.gaussian(_LEAST_VARIANCE)
        self.tensors.update({f"gaussian.{field}": value for field, value in gaussian._asdict().items()})

    def _batches(self, spans: Sequence[Span]) -> Iterator[Span]:
        rows = max(_BATCH_VALUES // self.channels, 4 * self.steps * self.factor)
        for span in self._placed(spans):
            yield from (span[start : start + rows] for start in range(0, len(span), rows))

    def examples(self, spans: Sequence[Span]) -> Examples:
        """Every window of constant length, or every cycle, that is mostly present."""
        tables, masks, starts, lengths, base = [], [], [], [], 0
        grid, lead = (self.steps, self.lead) if self.settings.aligned else (1, 0)
        for span in (downsample(span, self.factor) for span in self._placed(spans)):
            if self._cycles:
                begin, length, _ = self._cycles_in(span) or Windows(*np.empty((3, 0), int))
            else:
                begin = np.arange(-(span.offset + lead) % grid, len(span), grid)
                length = np.full(len(begin), lead + self.steps)
            inside = (begin >= 0) & (begin + length <= len(span))
            begin, length = begin[inside], length[inside]
            seen = np.r_[0, span.mask.any(1).cumsum(0).cpu().numpy()]
            present = seen[begin + length] - seen[begin] >= length / 2
            tables.append(self._table(span))
            masks.append(self._counted(span))
            starts.append(base + begin[present])
            lengths.append(length[present])
            base += len(span)
        table, windows = torch.cat(tables), (np.concatenate(starts), np.concatenate(lengths))
        targets, mask = table[:, : self.channels], torch.cat(masks)
        return Examples(table, targets, mask, *windows, lead + self.steps, self._centres_windows)
