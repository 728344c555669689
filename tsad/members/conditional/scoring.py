"""Scoring with a conditional network: a row is odd when it lies many spreads from what is expected."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from tsad import tuned
from tsad.kernels.engine import Engine
from tsad.kernels.gaussian import Gaussian
from tsad.kernels.heads import MOST_UNITS, Curve, Line, heads
from tsad.kernels.judgement import Measure, judged
from tsad.kernels.kept import kept
from tsad.kernels.residuals import residuals
from tsad.members.conditional import recurrent
from tsad.members.conditional.bursts import LogScale
from tsad.members.conditional.errors import Baseline, Errors, completed
from tsad.members.conditional.features import Delay, Features
from tsad.members.conditional.settings import ConditionalSettings
from tsad.members.member import Evidence, MemberWithNetwork, Span
from tsad.preprocessing.gaps import filled_from_others
from tsad.preprocessing.moving import ends_run

UNKNOWN = max(tuned.WIDTHS) ** 0.5
"""Multiplies the doubt of a guess that stands for many rows, since its error does not average out."""


class ConditionalScoring(MemberWithNetwork[ConditionalSettings]):
    """All of a conditional member but its fitting. Its `network` is the recurrent part."""

    settings_type = ConditionalSettings

    def __init__(self, settings: ConditionalSettings, tensors: Mapping[str, Tensor]) -> None:
        super().__init__(settings, tensors)
        channels, inputs, cycles, starts, memories = tensors["sizes"].tolist()
        delays = tuple(map(Delay._make, tensors["delays"].tolist())) if "delays" in tensors else ()
        self.features = Features(settings.view, channels, inputs, cycles, bool(starts), memories, delays)
        self._check_shapes()
        self.load_network(tensors)

    def new_network(self) -> nn.Module:
        build = recurrent.NETWORKS[self.settings.kind]
        return build(self.features.sources, 2 * self.features.channels, self.settings)

    @property
    def look_back(self) -> int:
        of_network = 0 if self.network is None else sum(recurrent.block_of(self.settings)) + 1
        return max(self.features.look_back, of_network) + max(self.widths("error") + self.widths("noise"))

    @property
    def look_ahead(self) -> int:
        is_causal = self.network is None or self.settings.kind == "stacked_lstm"
        return 0 if is_causal else self.settings.window - 1

    @property
    def reads_boundaries(self) -> bool:
        return True

    @property
    def is_normalised(self) -> bool:
        return True

    @property
    def log_scale(self) -> LogScale | None:
        return self._named(LogScale, "log") if "log.unit" in self.tensors else None

    @property
    def line_and_curve(self) -> tuple[Line, Curve]:
        return self.tensors.grouped("heads", lambda: (self._named(Line, "line"), self._named(Curve, "curve")))

    @property
    def is_dependent(self) -> Tensor:
        """(channels,): those whose expected values move with another judged channel."""
        is_of_another = self.features.is_of_another(self.tensors["line.columns"])
        is_read = is_of_another & (self.tensors["sensitivity"] > 0)
        has_network = self.network is not None and self.settings.view != "inputs"
        return is_read.any(1) | (self.tensors["recurrent"] if has_network else False)

    def widths(self, of: str) -> list[int]:
        """Those over which it averages its errors, or for "noise" their jitter."""
        return list(self.measure(of).widths)

    def gaussians(self, of: str) -> list[Gaussian]:
        return list(self.measure(of).gaussians)

    def forward(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        return self.judge(self.errors(span, engine), None, span, engine, expected=expected)

    def errors(self, span: Span, engine: Engine) -> Errors:
        known = readable(span, self.log_scale)
        table = self.features.table(known, self.tensors["profiles"], engine)
        summed = span.wanted and span.wanted.widened(max(self.widths("error") + self.widths("noise")))
        expected, variance, doubt = heads(table, *self.line_and_curve, engine, summed)
        if self.network is not None:
            shift, factor = self.corrections(known, table, engine)
            expected.addcmul_(shift, variance.sqrt())
            variance.mul_(factor.square_()).clamp_(min=self.tensors["line.floor"].square())
        if span.lost is not None:
            self._add_guesses(doubt, span, span.lost, engine)
        said, at_first = (expected, variance, doubt), self.tensors["first_rows"]
        error, spread = residuals(known.by_column, said, at_first, span.place, engine)
        return Errors(error, spread, counted(span, self.settings), variance)

    def judge(
        self, errors: Errors, baseline: Baseline | None, span: Span, engine: Engine, *, expected: bool = False
    ) -> Evidence:
        holes = None if span.whole else errors.valid  # a row with no value at all is left as zeros
        measure = self.measure("error")._replace(marginal=self.settings.view == "others")

        def against(usual: Baseline | None) -> Tensor:
            return completed(errors.standardised(engine, usual), holes, measure.gaussians[0], engine)

        settled = None if baseline is None else against(baseline)
        level, unsettled, voice, shares = judged(
            against(None), settled, holes, span.place, measure, engine, span.wanted
        )
        levels = [level] if baseline is None else [level, unsettled]
        if "jitter" in self.tensors:
            jitter = errors.jitter(self.tensors["jitter"], span, engine)
            noise = judged(jitter, None, holes, span.place, self.measure("noise"), engine, span.wanted)
            levels = [each.maximum(noise.level) for each in levels]
            shares.lerp_(noise.shares, (noise.voice / voice.add_(noise.voice))[:, None])
        if errors.valid is not None:
            is_any = errors.valid[:, 0] if span.whole else errors.valid.view(torch.uint8).amax(1) > 0
            levels = [each.where(is_any, torch.nan) for each in levels]
            shares.mul_(is_any[:, None])
        opinion = self._opinion(errors, span) if expected else (None, None)
        of_training = None if baseline is None else levels[1]
        return Evidence(levels[0], shares, *opinion, of_training, self.tensors.get("credit"))

    def corrections(self, known: Span, table: Tensor, engine: Engine) -> tuple[Tensor, Tensor]:
        """What the recurrent part adds to each channel, in spreads, and its factor for the spread."""
        features, cut = self.features, recurrent.cut_of(self.settings, known)
        lead = recurrent.block_of(self.settings)[0]
        infer = getattr(self.network, "infer", None)
        run = partial(infer, engine=engine) if infer else torch.no_grad()(self.network)
        windows = cut.windows(table.narrow(1, features.first_source, features.sources))
        said = recurrent.corrections(run, windows, features.channels, hidden_half=features.view == "others")
        shift, factor = (cut.rows(each[:, lead:]) for each in said)
        counts = self.tensors["recurrent"]
        if known.lost is not None:  # a long gap would lead it astray
            is_whole = ~known.lost.any(1, keepdim=True)
            counts = counts & ends_run(is_whole, self.settings.window, known.boundaries).logical_or_(
                is_whole & (known.age < self.settings.window)[:, None]
            )
        return shift * counts, factor.where(counts, 1)

    def _opinion(self, errors: Errors, span: Span) -> tuple[Tensor | None, Tensor | None]:
        """The expected values and their spreads. A forecast has none, since it follows any fault."""
        if self.settings.view == "past":
            return None, None
        expected, spread = readable(span, self.log_scale).by_column - errors.error, errors.spread
        if self.settings.view == "inputs":
            expected, spread = self._given_others(expected, errors, span)
        return (expected, spread) if self.log_scale is None else self.log_scale.undone(expected, spread)

    def _given_others(self, expected: Tensor, errors: Errors, span: Span) -> tuple[Tensor, Tensor]:
        """The other channels' errors say more than the inputs alone, unless they are themselves at fault."""
        gaussian = self.gaussians("error")[0]
        precision, telling, narrowing = kept(gaussian[::-1], "others", lambda: _told_by_others(gaussian))
        unit = errors.spread * gaussian.scale
        scaled = errors.error / unit
        if not span.whole:
            scaled = filled_from_others(scaled.where(span.mask, torch.nan), precision, wait=False)
        rows = slice(span.wanted.starts[0], span.wanted.stops[-1]) if span.wanted else slice(None)
        expected[rows].addcmul_((telling.T @ scaled[rows].clamp_(-1, 1).T).T, unit[rows])
        return expected, unit.mul_(narrowing)

    def _add_guesses(self, variance: Tensor, span: Span, lost: Tensor, engine: Engine) -> None:
        """Adds room for the missing values that had to be guessed."""
        values = torch.where(lost, UNKNOWN, ~span.mask * self.tensors["step"])
        context = torch.zeros_like(span.context) if span.known is None else ~span.known * UNKNOWN
        unknown_time = torch.zeros_like(self.tensors["profiles"])
        unknown_time[-1:] = 1
        doubts = self.features.table(replace(span, values=values, context=context), unknown_time, engine)
        weights = doubts.new_zeros(self.features.channels, self.features.width)
        weights.scatter_add_(1, self.tensors["line.columns"], self.tensors["sensitivity"].square())
        variance.addmm_(doubts.square_(), weights.T)

    def measure(self, of: str) -> Measure:
        return self.tensors.grouped(of, lambda: self._measure(of))

    def _measure(self, of: str) -> Measure:
        widths = [
            width for width in (1 << power for power in range(9)) if f"{of}.{width}.mean" in self.tensors
        ]
        return Measure(widths, [self._named(Gaussian, f"{of}.{width}") for width in widths], tuned.SLACK)

    def _named(self, kind: Any, prefix: str) -> Any:
        return kind(*(self.tensors[f"{prefix}.{field}"] for field in kind._fields))

    def _check_shapes(self) -> None:
        """A compiled kernel checks no index, so those from a file are checked here."""
        line, curve = self.line_and_curve
        channels, (_, width, count) = self.features.channels, curve.first.shape
        wanted: Sequence[tuple[int, ...]] = [(count,)] * 7 + [(), (width, count), (width,), (width, width)]
        wanted = [(channels, *shape) for shape in (*wanted, (width,), (2, width), (2,))]
        of_errors = (each for name in ("error", "noise") for each in self.gaussians(name))
        if any(
            [tuple(part.shape) for part in each] != [(channels,), (channels,), (channels,) * 2]
            for each in of_errors
        ):
            raise ValueError("the Gaussians do not fit the network")
        inputs, delays = range(self.features.inputs), self.features.delays
        if not all(each.input in inputs and each.rows > 0 for each in delays):
            raise ValueError("the delays do not fit the network")
        inside = 0 <= int(line.columns.min()) <= int(line.columns.max()) < self.features.width
        if (
            not inside
            or max(width, count) > MOST_UNITS
            or [tuple(part.shape) for part in (*line, *curve)] != wanted
        ):
            raise ValueError("the network's tensors do not fit together")


def _told_by_others(gaussian: Gaussian) -> tuple[Tensor, Tensor, Tensor]:
    """The errors' precision, what each says of each other, and how much of a spread that leaves."""
    precision = gaussian.whitening.T @ gaussian.whitening
    telling = (precision / -precision.diagonal()).fill_diagonal_(0)
    return precision.double(), telling, precision.diagonal().rsqrt() / gaussian.scale


def readable(span: Span, log_scale: LogScale | None) -> Span:
    """The span with 0 in long gaps. The usual guess there comes from the channels that are to be judged."""
    span = span if log_scale is None else replace(span, values=log_scale.of(span.values))
    if span.lost is None:
        return span
    context = span.context if span.known is None else span.context * span.known
    return replace(span, values=span.values.masked_fill(span.lost, 0), context=context)


def counted(span: Span, settings: ConditionalSettings) -> Tensor | None:
    """The values whose errors are evidence, or None for all. Nothing foretells a stretch's first row."""
    if settings.view == "past" and (span.boundaries or not span.offset):
        is_later = (span.age > 0)[:, None]
        return is_later if span.whole else span.mask & is_later
    return None if span.whole else span.mask
