"""The members' own scores on a sample, each row's from members that were not fitted to it."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tsad.errors import TsadError, muted
from tsad.io.chunk import Chunk, Scored
from tsad.io.runs import true_runs
from tsad.kernels.engine import Engine
from tsad.kernels.precision import full_precision_on
from tsad.members.member import Member, Normal
from tsad.preprocessing.preparation import Preparation
from tsad.scoring.scorer import Scorer
from tsad.training.progress import progress_bar
from tsad.training.training_set import Segment, folds, parts_where

_FOLDS = 5

RawScores = list[Tensor]
"""For each segment, (members, rows) on the CPU."""


@dataclass(frozen=True)
class _Members:
    """Members without normalisers, as the chunk loop wants a model. Their scores are the result's details."""

    preparation: Preparation
    members: Sequence[Member[Any]]
    settling = None
    errors_digest = ""

    @property
    def channels(self) -> tuple[str, ...]:
        return self.preparation.names

    @property
    def look_back(self) -> int:
        return self.preparation.look_back + max(member.look_back for member in self.members)

    @property
    def look_ahead(self) -> int:
        return self.preparation.look_ahead + max(member.look_ahead for member in self.members)

    def to(self, device: torch.device) -> Self:
        return self

    def series_of(self, chunk: Chunk) -> str:
        return chunk.series or ""

    @torch.no_grad()
    def score(self, chunk: Chunk, engine: Engine, baselines: object = None) -> Scored:
        span = self.preparation(self.preparation.upload(chunk, self.series_of(chunk)))
        with full_precision_on(engine.device):
            scores = torch.stack([member(span, engine).score for member in self.members], 1).cpu().numpy()
        unused = np.empty(len(chunk), bool)
        return Scored(chunk, unused, unused, unused, details=scores)

    def of_rows(self, chunk: Chunk, start: int, end: int, engine: Engine) -> Tensor:
        scorer = Scorer(self, engine)
        before, after = chunk[max(start - self.look_back, 0) : start], chunk[end : end + self.look_ahead]
        parts = [*scorer.push(before, True), *scorer.push(chunk[start:end]), *scorer.push(after, True)]
        scores = [part.details_of(len(self.members)) for part in (*parts, *scorer.finish())]
        return torch.from_numpy(np.concatenate(scores)).T


def raw_scores(
    members: Sequence[Member[Any]], preparation: Preparation, chunks: Sequence[Chunk], engine: Engine
) -> RawScores:
    """Of the members as they are."""
    scoring, scores = _Members(preparation, members), []
    with progress_bar("calibrating", sum(map(len, chunks))) as advance:
        for chunk in chunks:
            scores.append(scoring.of_rows(chunk, 0, len(chunk), engine))
            advance(len(chunk))
    return scores


def out_of_fold_scores(
    members: Sequence[Member[Any]],
    preparation: Preparation,
    segments: Sequence[Segment],
    normal: Normal,
    engine: Engine,
) -> RawScores:
    """For the training segments, which `normal.whole` holds. Each fifth of their time is scored by members
    that were fitted to the rest, so that the scores show what a change of season or load will do.
    """
    scores = [torch.empty(len(members), len(segment.chunk)) for segment in segments]
    for number, member in enumerate(members):
        for own, unseen in zip(scores, member.unseen or (), strict=False):
            own[number] = torch.from_numpy(unseen)
    if not (numbers := [number for number, member in enumerate(members) if member.unseen is None]):
        return scores
    members, fold_of = [members[number] for number in numbers], folds(segments, _FOLDS)
    with progress_bar("calibrating", sum(len(segment.chunk) for segment in segments)) as advance:
        for fold in range(_FOLDS):
            others = parts_where(normal.whole, [each != fold for each in fold_of])
            rest = replace(normal, train=others, held_out=(), whole=others)
            scoring = _Members(preparation, list(_refitted(members, rest, engine)))
            for segment, own, each in zip(segments, scores, fold_of, strict=True):
                for start, end in zip(*(edge.tolist() for edge in true_runs(each == fold)), strict=True):
                    own[numbers, start:end] = scoring.of_rows(segment.normal, start, end, engine)
                    advance(end - start)
    return scores


def _refitted(members: Sequence[Member[Any]], normal: Normal, engine: Engine) -> Iterator[Member[Any]]:
    """A member that only just fitted all the rows may not fit fewer, and then stays as it is."""
    for member in members:
        try:
            with muted(logging.INFO), full_precision_on(engine.device):
                refitted = member.refit(normal, engine).to(engine.device)
        except TsadError:
            refitted = member
        yield refitted
