"""The ensemble: one module from raw values to scores and shares. It knows no threshold."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tsad.kernels.engine import Engine
from tsad.kernels.precision import full_precision_on
from tsad.members.member import Evidence, Member, Span, joined
from tsad.members.registry import REGISTERED
from tsad.preprocessing.preparation import Preparation, Readings
from tsad.scoring.attribution import attribution, attribution_reach, expectation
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


class Ensemble(nn.Module):
    """A preparation, members, and the TSPME-AD combination of their normalised scores."""

    def __init__(
        self,
        preparation: Preparation,
        members: Sequence[Member[Any]],
        normalisers: Sequence[Normaliser],
        weights: Sequence[float],
        combination: Combination,
    ) -> None:
        super().__init__()
        self.preparation, self._members = preparation, nn.ModuleList(members)
        self.members, self.normalisers, self.weights = tuple(members), tuple(normalisers), tuple(weights)
        self.combination = combination
        weighted = combination.combine == "weighted"
        self.counted = [number for number, weight in enumerate(weights) if weight > 0 or not weighted]
        """The members that count. One of weight 0 is kept for labels to call on, and costs nothing."""
        counted = [members[number] for number in self.counted]
        back, ahead = attribution_reach([normalisers[number] for number in self.counted])
        self.look_back = preparation.look_back + max(member.look_back for member in counted) + back
        """A row's score depends on this many rows before it, and on no earlier one."""
        self.look_ahead = preparation.look_ahead + max(member.look_ahead for member in counted) + ahead
        self.shortest_joined = max(member.shortest_joined * member.reads_seams for member in counted)
        """The fewest rows with which a stretch can be scored together with others."""
        self.is_built_in = not any(member.settings.kind in REGISTERED for member in counted)
        """False if it runs a user's code, which may keep state on itself and so needs one call at a time."""
        self.reads_time = not (self.is_built_in and all(member.reads_seams for member in counted))
        """Whether a member may ask for the rows' times. No built-in one that reads seams does."""

    def changed(
        self, *, preparation: Preparation | None = None, weights: Sequence[float] | None = None
    ) -> "Ensemble":
        """Another ensemble of the same members."""
        return Ensemble(
            preparation or self.preparation,
            self.members,
            self.normalisers,
            weights or self.weights,
            self.combination,
        )

    def forward(self, readings: Readings, engine: Engine, *, expected: bool = False) -> Output:
        """Score the readings as if they were their whole stretch, or with seams their whole stretches."""
        with full_precision_on(engine.device):
            return self._output(readings, engine, expected)

    def _output(self, readings: Readings, engine: Engine, expected: bool) -> Output:
        span = self.preparation(readings)
        evidence = [_evidence(self.members[number], span, engine, expected) for number in self.counted]
        normalisers = [self.normalisers[number] for number in self.counted]
        levels = [
            normaliser(said.score, span.seams) for said, normaliser in zip(evidence, normalisers, strict=True)
        ]
        damped = torch.stack(list(self.damped(levels, self.counted)))
        score = self.combination(damped, [self.weights[number] for number in self.counted])
        if span.lost is not None:
            interpolates = (
                self.preparation.channels.interpolate
            )  # a value that is only carried is no evidence
            score = score.masked_fill((span.lost if interpolates else ~span.mask).all(1), torch.nan)
        shares = self.preparation.widened(attribution(evidence, normalisers, span))
        if not expected:
            return Output(span, score, shares, damped, None)
        restored = self.preparation.restore(expectation(evidence, normalisers), span, readings)
        return Output(span, score, shares, damped, restored)

    def damped(
        self, levels: Sequence[Tensor] | Tensor, numbers: Sequence[int] | None = None
    ) -> Iterator[Tensor]:
        """The normalised scores of these members, or of all, on the scale of the score."""
        for level, number in zip(levels, numbers or range(len(self.members)), strict=True):
            yield self.combination.damp(level, self.members[number].settings.power)


def _evidence(member: Member[Any], span: Span, engine: Engine, expected: bool) -> Evidence:
    """A member that knows nothing of seams is shown one stretch at a time."""
    if span.seams is None or member.reads_seams:
        evidence: Evidence = member(span, engine, expected=expected)
        return evidence
    return joined([member(each, engine, expected=expected) for each in span.stretches()])
