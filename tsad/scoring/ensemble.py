"""The ensemble: one module from raw values to scores and shares. It knows no threshold."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tsad.kernels.engine import Engine
from tsad.kernels.precision import full_precision_on
from tsad.members.conditional.member import ConditionalMember
from tsad.members.member import Evidence, Member, Span, joined
from tsad.members.registry import REGISTERED
from tsad.preprocessing.channels import SCORED, Role
from tsad.preprocessing.preparation import Preparation, Readings
from tsad.scoring.attribution import (
    attribution,
    attribution_reach,
    corroboration,
    expectation,
    leverage_of,
    loudness_of,
)
from tsad.scoring.baseline import Baselines, Settling
from tsad.scoring.combination import Combination
from tsad.scoring.normaliser import Normaliser


class Output(NamedTuple):
    """What an ensemble makes of some readings, on its device."""

    span: Span
    score: Tensor
    """(rows,), NaN where no member can score."""
    shares: Tensor
    """(rows, channels)."""
    damped: Tensor
    """(members that count, rows), on the scale of the score."""
    expected: Tensor | None
    """(rows, scored channels) in their own units, if it was asked for; NaN where no member has an opinion."""
    spread: Tensor | None = None
    """Likewise, how far from those a normal value usually lies. Neither takes the baseline into account."""
    unsettled: Tensor | None = None
    """The score against training alone. None where there is no baseline to make it differ."""


class Ensemble(nn.Module):
    """A preparation, members, and the TSPME-AD combination of their normalised scores."""

    is_independent: Tensor
    """(scored channels,): those whose expected values no other channel's fault can move."""
    _lines: Tensor | None
    """(2, members that count, 1): their normalisers' lines, if each has one, to apply all at once."""

    def __init__(
        self,
        preparation: Preparation,
        members: Sequence[Member[Any]],
        normalisers: Sequence[Normaliser],
        weights: Sequence[float],
        combination: Combination,
        settling: Settling | None = None,
    ) -> None:
        super().__init__()
        self.preparation, self._members = preparation, nn.ModuleList(members)
        self.members, self.normalisers, self.weights = tuple(members), tuple(normalisers), tuple(weights)
        self.combination, self.settling = combination, settling
        weighted = combination.combine == "weighted"
        self.counted = [number for number, weight in enumerate(weights) if weight > 0 or not weighted]
        """The members that count. One of weight 0 is kept for labels to call on, and costs nothing."""
        counted = [members[number] for number in self.counted]
        back, ahead = attribution_reach([normalisers[number] for number in self.counted])
        self.look_back = preparation.look_back + max(member.look_back for member in counted) + back
        """A row's score depends on this many rows before it, and on no earlier one."""
        self.look_ahead = preparation.look_ahead + max(member.look_ahead for member in counted) + ahead
        self.evidence_reach = self.look_back - back, self.look_ahead - ahead
        """The parts of those two that the members' evidence depends on."""
        self.shortest_joined = max(member.shortest_joined * member.reads_boundaries for member in counted)
        """The fewest rows with which a stretch can be scored together with others."""
        self.is_built_in = not any(member.settings.kind in REGISTERED for member in counted)
        """False if it runs a user's code, which may keep state on itself and so needs one call at a time."""
        self.reads_time = not (self.is_built_in and all(member.reads_boundaries for member in counted))
        """Whether a member may ask for the rows' times. No built-in one that reads boundaries does."""
        self.register_buffer("is_independent", self._independent_channels(), persistent=False)
        lines = [normalisers[number].line for number in self.counted]
        stacked = (
            preparation.scored.new_tensor(lines, dtype=torch.float32).T[..., None] if all(lines) else None
        )
        self.register_buffer("_lines", stacked, persistent=False)

    def changed(self, **changes: Any) -> "Ensemble":
        """Another ensemble of the same members."""
        parts = ("preparation", "members", "normalisers", "weights", "combination", "settling")
        return Ensemble(**{name: getattr(self, name) for name in parts} | changes)

    @cached_property
    def conditional(self) -> dict[int, ConditionalMember]:
        """The members that count and have a baseline, by number."""
        counted = {number: self.members[number] for number in self.counted}
        return {number: each for number, each in counted.items() if isinstance(each, ConditionalMember)}

    @property
    def outer_reach(self) -> tuple[int, int]:
        """How many rows further back and ahead the other members look than those that have a baseline."""
        counted = [self.members[number] for number in self.counted]
        inner = self.conditional.values() or counted
        back = max(each.look_back for each in counted) - max(each.look_back for each in inner)
        return back, max(each.look_ahead for each in counted) - max(each.look_ahead for each in inner)

    @cached_property
    def checks(self) -> dict[int, int]:
        """From the number of the view "others" to that of the view "inputs", if it has both."""
        numbers = {each.settings.view: number for number, each in self.conditional.items()}
        return {numbers["others"]: numbers["inputs"]} if {"others", "inputs"} <= numbers.keys() else {}

    @cached_property
    def leverage(self) -> tuple[tuple[float, ...], ...]:
        """For each input, how far it moves each scored channel's expected value; 1 if that is not known."""
        inputs = len(self.preparation.channels.having(Role.INPUT))
        tables = [leverage_of(each, inputs) for each in self._expecting]
        table = torch.stack(tables).amax(0) if tables else torch.ones(inputs, len(self.preparation.scored))
        return tuple(map(tuple, table.tolist()))

    @property
    def _expecting(self) -> list[ConditionalMember]:
        return [each for each in self.conditional.values() if each.settings.view != "past"]

    def _independent_channels(self) -> Tensor:
        if not (views := self._expecting):
            return torch.zeros_like(self.preparation.scored, dtype=torch.bool)
        return ~torch.stack([each.is_dependent for each in views]).any(0)

    @cached_property
    def errors_digest(self) -> str:
        """Differs between ensembles whose errors do, so that neither takes over the other's baseline."""
        biases = (
            each.tensors["curve.last_bias"].cpu().numpy().tobytes() for each in self.conditional.values()
        )
        return hashlib.sha256(b"".join(biases)).hexdigest()[:16]

    def forward(
        self,
        readings: Readings,
        engine: Engine,
        *,
        expected: bool = False,
        baselines: Baselines | None = None,
    ) -> Output:
        """Score the readings as if they were their whole stretch, or with boundaries their whole stretches.

        Without `baselines` they are judged against training alone.
        """
        with full_precision_on(engine.device):
            span = self.preparation(readings)
            around = self.preparation(readings.around) if readings.around else None
            evidence, beliefs = self._evidence(span, around, engine, expected, baselines)
            normalisers = [self.normalisers[number] for number in self.counted]
            score, damped = self._combined([said.score for said in evidence], span)
            loudness = [*map(loudness_of, evidence, normalisers)]
            for number, belief in beliefs.items():
                loudness[self.counted.index(number)] = belief.mul_(loudness[self.counted.index(number)])
            shares = attribution(evidence, loudness, normalisers, span)
            evidence = [replace(said, shares=shares) for said in evidence]  # which frees the members' own
            output = Output(span, score, self.preparation.widened(shares), damped, None)
            if any(said.unsettled is not None for said in evidence):
                raw = [said.score if said.unsettled is None else said.unsettled for said in evidence]
                output = output._replace(unsettled=self._combined(raw, span)[0])
            if not expected:
                return output
            values, spread = expectation(evidence, loudness)
            del evidence, loudness
            restored = self.preparation.restore(values, span, readings)
            return output._replace(expected=restored, spread=self.preparation.in_units(spread, readings))

    def _evidence(
        self, span: Span, around: Span | None, engine: Engine, expected: bool, baselines: Baselines | None
    ) -> tuple[list[Evidence], dict[int, Tensor]]:
        """Also how far each member that another one checks is to be believed, by its number.

        Baselines may have to wait for another pass, and so come as late as they can.
        """
        others = (number for number in self.counted if number not in self.conditional)
        found = {
            number: _evidence(self.members[number], around or span, engine, expected) for number in others
        }
        if around:
            rows = slice(span.offset - around.offset, span.offset - around.offset + len(span))
            found = {number: said[rows] for number, said in found.items()}
        errors = {number: member.errors(span, engine) for number, member in self.conditional.items()}
        beliefs = {own: corroboration(errors[own], errors[other]) for own, other in self.checks.items()}
        names = self.preparation.channels.named(*SCORED)
        reads_others = [member.settings.view != "inputs" for member in self.conditional.values()]
        usual = (
            baselines([*errors.values()], names, reads_others, engine) if baselines else [None] * len(errors)
        )
        for (number, member), baseline in zip(self.conditional.items(), usual, strict=True):
            found[number] = member.judge(errors.pop(number), baseline, span, engine, expected=expected)
        return [found[number] for number in self.counted], beliefs

    def _combined(self, raw: Sequence[Tensor], span: Span) -> tuple[Tensor, Tensor]:
        """The score, and each member's damped level."""
        if self._lines is not None:
            centres, slopes = self._lines
            scores = torch.stack(list(raw)).nan_to_num_(torch.nan, posinf=torch.nan)
            levels = scores.sub_(centres).clamp_(min=0).mul_(slopes)
        else:
            pairs = zip(self.counted, raw, strict=True)
            levels = torch.stack([self.normalisers[number](each, span.boundaries) for number, each in pairs])
        if len(powers := {self.members[number].settings.power for number in self.counted}) == 1:
            damped = self.combination.damp(levels, *powers)
        else:
            damped = torch.stack(list(self.damped(levels, self.counted)))
        score = self.combination(damped, [self.weights[number] for number in self.counted])
        if span.lost is not None:  # a value that is only carried is no evidence
            is_blank = span.lost if self.preparation.channels.interpolate else ~span.mask
            score = score.masked_fill(is_blank.all(1), torch.nan)
        return score, damped

    def damped(
        self, levels: Sequence[Tensor] | Tensor, numbers: Sequence[int] | None = None
    ) -> Iterator[Tensor]:
        """The normalised scores of these members, or of all, on the scale of the score."""
        for level, number in zip(levels, numbers or range(len(self.members)), strict=True):
            yield self.combination.damp(level, self.members[number].settings.power)


def _evidence(member: Member[Any], span: Span, engine: Engine, expected: bool) -> Evidence:
    """A member that knows nothing of boundaries is shown one stretch at a time."""
    if span.boundaries is None or member.reads_boundaries:
        evidence: Evidence = member(span, engine, expected=expected)
        return evidence
    return joined([member(each, engine, expected=expected) for each in span.stretches()])
