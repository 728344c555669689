"""Fitting a conditional network: the lines, the curves, the recurrent part, and the errors' Gaussians."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tsad import tuned
from tsad.errors import log
from tsad.kernels.engine import CPU, Engine
from tsad.kernels.heads import Curve, Line, gathered, outputs
from tsad.kernels.judgement import borne_out
from tsad.kernels.precision import full_precision_on
from tsad.members.conditional import recurrent
from tsad.members.conditional.bursts import LogScale
from tsad.members.conditional.errors import Errors, completed
from tsad.members.conditional.fallback import falling_back
from tsad.members.conditional.features import START_ROWS, Features, learn_profiles
from tsad.members.conditional.gaussians import Allowance, burstiness, learn_gaussian
from tsad.members.conditional.lines import FEWEST_MEANS, TrainingRows, fitted_lines
from tsad.members.conditional.regression import Fit, Samples, mean_where, student_loss
from tsad.members.conditional.scoring import UNKNOWN, ConditionalScoring, counted, readable
from tsad.members.conditional.settings import ConditionalSettings
from tsad.members.member import Member, Normal, Span
from tsad.members.windows import Examples
from tsad.networks.curves import Curves
from tsad.preprocessing.moving import lagged, trailing_sum

_FEWEST_FOR_CURVES, _FEWEST_FOR_RECURRENT = 256, 2048  # rows: about one for each weight
_LEAST_SPREAD = 2e-3  # of a scaled channel: a finer error is the arithmetic's, not the data's
_LONGEST_DRIFT = 56 * 86_400  # seconds of training, twice the baseline's, beyond which less room is needed
_SAMPLE_ROWS, _END_ROWS = 2048, 32
_VARIANCE_OF_JITTER = 0.1  # of tanh |x|, where x is standard normal


class ConditionalMember(ConditionalScoring):
    """A channel's line, its curve and the recurrent part each learn what those before them leave."""

    burstiness = 0.0
    """That of its errors in training. It is not stored, and is measured only in the view "others"."""

    @classmethod
    def fit(cls, settings: ConditionalSettings, normal: Normal, engine: Engine) -> Self:
        spans = [span for span, _ in normal.marked]
        is_held_out = torch.from_numpy(np.concatenate([rows for _, rows in normal.marked])).to(engine.device)
        with full_precision_on(engine.device):
            tensors = _lines_and_curves(settings, spans, is_held_out, normal, engine)
            member = cls(settings, tensors).to(engine.device)
            if settings.hidden and member.features.sources > (settings.view == "others"):
                _add_recurrent(member, spans, is_held_out, normal, engine)
            _add_gaussians(member, spans, is_held_out, normal, engine)
        return member


def share_credit(members: Sequence[Member[Any]]) -> None:
    """A sound channel looks wrong to the view "others" if one that it reads is at fault.

    So that view is hardly believed about a channel that the inputs explain, and nearly as well. A forecast
    follows a lasting fault in its own channel and not in those, and counts by its weight squared.
    """
    views = {each.settings.view: each for each in members if isinstance(each, ConditionalMember)}
    if (past := views.get("past")) and len(views) > 1:
        weight = past.settings.weight / (max(each.settings.weight for each in members) or 1)
        past.tensors["credit"] = torch.full_like(past.tensors["explains"], weight**2)
    if "others" in views and "inputs" in views:
        others, inputs = views["others"].tensors, views["inputs"].tensors
        knows_more = tuned.EXPLAINED * others["usual_spread"] < inputs["usual_spread"]
        others["credit"] = torch.where(
            knows_more | (inputs["explains"] < tuned.EXPLAINED), 1, tuned.LEAST_CREDIT
        )


@dataclass(frozen=True)
class CurvesToTrain:
    name: str
    line: Line
    fit: Fit
    width: int
    train: Samples
    held_out: Samples

    def new_network(self) -> Curves:
        return Curves(self.line, self.fit.weights[:, 0], self.fit.spread, self.fit.deviation, self.width)


@dataclass(frozen=True)
class RecurrentToTrain:
    member: ConditionalMember
    train: Examples
    held_out: Examples


def _lines_and_curves(
    settings: ConditionalSettings, spans: Sequence[Span], is_held_out: Tensor, normal: Normal, engine: Engine
) -> dict[str, Tensor]:
    first, mask = spans[0], torch.cat([_valid(each, settings) for each in spans])
    scale = LogScale.learn(torch.cat([span.values for span in spans]).cpu(), mask.cpu())
    log_scale = LogScale(*(part.to(engine.device) for part in scale)) if scale.unit.any() else None
    known = [readable(span, log_scale) for span in spans]
    starts = sum(not span.offset for span in spans) >= tuned.FEWEST_STARTS
    cycles = 0 if first.slots is None else first.slots.shape[1]
    features = Features(settings.view, first.values.shape[1], first.context.shape[1], cycles, starts)
    values = torch.cat([span.values for span in known])
    profiles = values.new_zeros(0, features.channels)
    if cycles:
        slots = torch.cat([span.slots for span in spans if span.slots is not None])[~is_held_out]
        profiles = learn_profiles(values[~is_held_out], mask[~is_held_out], slots, normal.slots)
    resolution = torch.zeros(features.channels) if normal.resolution is None else normal.resolution
    floor = (resolution.double() / scale.unit.where(scale.unit > 0, 1) / 2).clamp(_LEAST_SPREAD, 1)

    rows = TrainingRows(known, profiles, values, mask, is_held_out, floor)
    features, table, train, held_out, fit = fitted_lines(settings, features, rows, normal, engine)
    low, high = (each.cpu()[fit.columns] for each in table.aminmax(dim=0))
    slopes, zeros = fit.weights[:, 1:].contiguous(), torch.zeros_like(low)
    line = Line(fit.columns, low, high, slopes, zeros, zeros, zeros, floor.float())

    task = CurvesToTrain(str(settings.name), line, fit, max(settings.width, 1), train, held_out)
    if settings.width and len(train.table) >= _FEWEST_FOR_CURVES:
        assert normal.train_network is not None
        curves = normal.train_network(task)
    else:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(normal.seed)
            curves = task.new_network()
        if settings.width:
            log.info(f"{settings.name}: {len(train.table)} rows are too few for a network, so it is linear")
    curve, held_out = curves.requires_grad_(False).curve, held_out.sample(_SAMPLE_ROWS)
    if isinstance(normal.of_inputs, ConditionalMember):
        line, curve = falling_back(normal.of_inputs, features, line, curve, held_out)
    sensitivity = _slopes(line, curve, gathered(held_out.table.cpu(), line.columns)).square().mean(2).sqrt()
    below, above = (_bend_at_an_end(line, curve, train.table.cpu(), upper=each) for each in (False, True))
    is_curved = curve.last.any(2).any(1, keepdim=True)
    line = line._replace(below=below, above=above, doubt=tuned.EXTRAPOLATION * sensitivity * is_curved)
    features = replace(features, memories=features.memories_in(line.columns))
    tensors = {
        "sizes": torch.tensor([features.channels, features.inputs, cycles, starts, features.memories]),
        "profiles": profiles,
        "sensitivity": sensitivity * (line.columns >= features.first_profile),
        "first_rows": _doubt_of_first_rows(features, table, line.columns, sensitivity, len(spans)),
        "step": (3 * torch.cat([span.values.diff(dim=0) for span in known]).square().mean(0)).sqrt(),
    }
    tensors |= {"delays": torch.tensor(features.delays)} if features.delays else {}
    for prefix, parts in (("line", line), ("curve", curve), *[("log", scale)] * bool(log_scale)):
        tensors |= {f"{prefix}.{name}": part.detach().contiguous() for name, part in parts._asdict().items()}
    return tensors


def _valid(span: Span, settings: ConditionalSettings) -> Tensor:
    valid = counted(span, settings)
    return span.mask if valid is None else span.mask & valid


def _slopes(line: Line, curve: Curve, features: Tensor) -> Tensor:
    """By how much each of (channels, features, rows) moves the expected value there."""
    with torch.enable_grad():
        (slopes,) = torch.autograd.grad(outputs(features.requires_grad_(), line, curve)[0].sum(), features)
    return slopes * (line.columns > 0)[..., None]


def _bend_at_an_end(line: Line, curve: Curve, table: Tensor, *, upper: bool) -> Tensor:
    """(channels, features): what the curve adds to each slope, in the rows where that feature is extreme."""
    rows = table.topk(min(_END_ROWS, len(table)), 0, largest=upper).indices.T[line.columns]
    slopes = _slopes(line, curve, table[rows.flatten(1)[:, None], line.columns[..., None]])
    return slopes.unflatten(2, rows.shape[1:]).mean(3).diagonal(dim1=1, dim2=2) - line.slopes


def _doubt_of_first_rows(
    features: Features, table: Tensor, columns: Tensor, sensitivity: Tensor, stretches: int
) -> Tensor:
    """(rows, channels): the variance that comes of not knowing the earlier rows when a recording begins.

    Its last row is 0. Where many of the training rows follow a start, their spread is learnt instead.
    """
    rows = 0 if features.starts and len(table) < 4 * START_ROWS * stretches else features.look_back
    variance, sources = torch.zeros(rows + 1, features.channels), features.sources
    at_once = table[:, [features.first_source + origin for origin, _ in features.lineup]]
    since = torch.arange(rows)[:, None, None] - features.meaning_of(columns)[1]
    for number, memory in enumerate((0, *tuned.MEMORIES[: features.memories])):
        first, of_columns = features.first_source + number * sources, torch.zeros(features.width)
        apart = table.narrow(1, first, sources) - at_once
        of_columns[first : first + sources] = apart.square().mean(0).cpu()
        fading = (since.clamp(min=0) * (-2 / memory)).exp() if memory else since < 0
        variance[:rows] += (fading * sensitivity.square() * of_columns[columns]).sum(2)
    return variance * UNKNOWN**2


def _errors(member: ConditionalMember, spans: Sequence[Span], engine: Engine) -> Errors:
    found = (member.errors(span, engine)._replace(valid=_valid(span, member.settings)) for span in spans)
    return Errors(*map(torch.cat, zip(*found, strict=True)))


def _add_recurrent(
    member: ConditionalMember, spans: Sequence[Span], is_held_out: Tensor, normal: Normal, engine: Engine
) -> None:
    """It is kept for the channels whose held-out errors it makes far more likely."""
    if int((~is_held_out).sum()) < _FEWEST_FOR_RECURRENT:
        return
    features, before = member.features, _errors(member, spans, engine)
    assert before.valid is not None
    assert normal.train_network is not None
    sources = torch.cat(
        [
            features.sources_of(each.values, each.context, None)
            for each in (readable(span, member.log_scale) for span in spans)
        ]
    )
    steps = sum(min(each, 2 * member.settings.window) for each in recurrent.block_of(member.settings))
    stretch = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
    block = np.cumsum(np.diff(2 * stretch + is_held_out.cpu().numpy(), prepend=0) != 0)
    starts = np.flatnonzero(block[: max(len(block) - steps + 1, 0)] == block[steps - 1 :])
    sides = [starts[is_held_out.cpu().numpy()[starts] == side] for side in (False, True)]
    if not all(map(len, sides)):
        return
    tables = sources, before.error / before.spread, before.valid
    examples = (Examples(*tables, each, np.full(len(each), steps), steps, False) for each in sides)
    member.network = normal.train_network(RecurrentToTrain(member, *examples))
    member.network.to(engine.device).eval().requires_grad_(False)
    member.tensors["recurrent"] = torch.ones_like(before.valid[0])
    losses = [
        mean_where(student_loss(each.error, each.spread).T, (before.valid & is_held_out[:, None]).T)
        for each in (before, _errors(member, spans, engine))
    ]
    member.tensors["recurrent"] = losses[1] < losses[0] - tuned.MEMORY_GAIN
    if not member.tensors["recurrent"].any():
        member.network = None


def _add_gaussians(
    member: ConditionalMember, spans: Sequence[Span], is_held_out: Tensor, normal: Normal, engine: Engine
) -> None:
    """Also the level of each training row, as if it had not been learnt."""
    error, spread, valid, noise = (part.cpu() for part in _errors(member, spans, engine) if part is not None)
    lengths, unseen = [len(span) for span in spans], valid & is_held_out.cpu()[:, None]
    values = torch.cat([readable(span, member.log_scale).values for span in spans]).cpu()
    variance, left = (mean_where(each.square().T, unseen.T) for each in (values, error))
    member.tensors["explains"] = (variance / left.clamp(min=1e-12)).sqrt().clamp(min=1)
    member.tensors["usual_spread"] = spread.median(0).values
    if member.settings.view == "others":
        member.burstiness = burstiness(error / spread, valid)

    # A network does better on the rows that it learnt from, so theirs are scaled up to match the others.
    sizes = (error / spread).abs()
    upper = [sizes.where(rows, torch.nan).numpy() for rows in (unseen, valid & ~unseen)]
    optimism = torch.from_numpy(np.divide(*map(_upper_quartile, upper))).nan_to_num(1).clamp(1, 2).float()
    as_unseen = Errors(error.where(unseen, error * optimism), spread, valid, noise)
    errors = as_unseen.standardised(CPU)

    rows, complete = int(valid.any(1).sum()), errors
    if not valid[valid.any(1)].all():
        first = learn_gaussian(errors, valid, 1, Allowance(tuned.LEAST_VARIANCE)).gaussian
        complete = completed(errors, valid, first, CPU)
    drift = tuned.DRIFT * (min(1, _LONGEST_DRIFT / (rows * normal.step)) if normal.step else 1)
    rounding = (member.tensors["line.floor"].cpu() / member.tensors["usual_spread"]).square() / 3
    widths = [width for width in tuned.WIDTHS if width == 1 or rows >= FEWEST_MEANS * width]
    learnt = {
        "error": (complete, widths, Allowance(tuned.LEAST_VARIANCE, drift, rounding, 0, drift < tuned.DRIFT))
    }
    if member.settings.view == "past" and rows >= FEWEST_MEANS * tuned.NOISE_WIDTHS[-1]:
        pairs = valid & lagged(valid)
        member.tensors["jitter"] = usual = mean_where(
            as_unseen.jitter(0, None).T, (pairs * (noise / spread**2) ** 2).T
        )
        least = tuned.LEAST_VARIANCE * _VARIANCE_OF_JITTER
        learnt["noise"] = as_unseen.jitter(usual, None), list(tuned.NOISE_WIDTHS), Allowance(least)

    highest = torch.zeros(len(errors))
    for name, (table, widths, allowance) in learnt.items():
        by_width = {}
        for width in widths:
            by_width[width] = sums = torch.cat([trailing_sum(each, width) for each in table.split(lengths)])
            gaussian, unseen, allowance = learn_gaussian(sums, valid, width, allowance)
            member.tensors.update({f"{name}.{width}.{key}": each for key, each in gaussian._asdict().items()})
            if len(by_width) > 1:
                unseen *= borne_out(by_width, gaussian, tuned.SLACK)
            highest = highest.maximum(unseen)
    member.unseen = [each.numpy() for each in highest.split(lengths)]
    member.to(engine.device)


def _upper_quartile(sizes: np.ndarray) -> np.ndarray:
    """Of each channel's that are there; NaN where none is, or all are 0."""
    present = (column[~np.isnan(column)] for column in sizes.T)
    return np.array([(np.quantile(each, 0.75) or np.nan) if len(each) else np.nan for each in present])
