"""The rows around one event in full."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from tsad.alarms.events import Event, causes, event_of, flags_by_kind
from tsad.io.chunk import OF_VALUES, Chunk, places
from tsad.report.envelope import Lines
from tsad.report.excerpts import ExcerptRequest
from tsad.report.explainer import Explainer

_MOST_ROWS = 3000
_LEAST_CONTEXT = 150
_FEWEST_CHANNELS = 3
_MOST_INPUTS = 3


@dataclass
class Detail:
    """It starts empty, and fills as its requests are met."""

    event: Event
    causes: dict[str, float]
    period: int | None
    """The recording's cycle, if it is known. An odd cycle shows only beside normal ones."""
    is_drawn: bool = False
    """Whether the page has room for its rows. If not, they serve only its sentence."""
    tripped: str | None = None
    """The channel that a rule other than the score named, which need not have the largest share."""
    score: Lines | None = None
    at: np.ndarray | None = None
    """The places of all that follows."""
    label: np.ndarray | None = None
    actual: dict[str, np.ndarray] = field(default_factory=dict)
    """The channels responsible; if they are few, the next most likely; and the inputs."""
    expected: dict[str, np.ndarray] = field(default_factory=dict)
    """Of the channels responsible. Beside a fault, a sound channel would be expected to be faulty too."""
    spread: dict[str, np.ndarray] = field(default_factory=dict)
    """The usual error of those, if the model knows it."""
    members: dict[str, np.ndarray] = field(default_factory=dict)
    blank: list[str] = field(default_factory=list)
    """The channels that went blank for the event."""
    training_range: tuple[float, float] | None = None
    """Of the leading channel."""
    known_states: tuple[float, ...] = ()
    """Of the leading channel."""

    @property
    def rows(self) -> int:
        return sum(self._reach()[1:]) + 1

    @property
    def leader(self) -> str | None:
        """The channel that the event is about."""
        return self.tripped or next(iter(self.causes), None)

    def during(self, at: np.ndarray) -> np.ndarray:
        return (at >= self.event.start) & (at <= self.event.end)

    def score_request(self, channels: Sequence[str]) -> ExcerptRequest:
        """For rows that hold a result's score, reason and top channel, which is one of `channels`."""

        def deliver(chunk: Chunk, anchor: int) -> None:
            self.score = Lines(places(chunk), chunk.values[:, :1].copy())
            _, reason, top = chunk.values[self.during(places(chunk))].T
            named = top[(reason == self.event.reason) & (top >= 0)].astype(int)
            if self.event.reason in OF_VALUES and len(named):
                self.tripped = channels[int(np.bincount(named).argmax())]

        return ExcerptRequest(*self._reach(), deliver)

    def data_request(
        self, channels: Sequence[str], usual: Sequence[str], explainer: Explainer | None
    ) -> ExcerptRequest:
        """`usual` are the channels to show where too few are responsible."""
        anchor, before, after = self._reach()

        def deliver(chunk: Chunk, row: int) -> None:
            kept = slice(max(0, row - before), row + after + 1)
            self.at = places(chunk)[kept].copy()
            self.label = None if chunk.label is None else chunk.label[kept].astype(float)
            present, during = chunk.mask[kept], self.during(self.at)
            went_blank = present.any(0) & ~present[during].any(0)
            self.blank = list(compress(channels, went_blank))
            if explainer is not None and chunk.active and during.any():
                names = self._explain(chunk, kept, explainer)
            else:
                names = self._shown(channels, usual)
            self.actual = {name: chunk.values[kept, channels.index(name)].copy() for name in names}

        if explainer is None:
            return ExcerptRequest(anchor, before, after, deliver)
        fitted = explainer.fitted
        return ExcerptRequest(anchor, before + fitted.look_back, after + fitted.look_ahead, deliver)

    def peak_of(self, line: np.ndarray) -> float:
        """The highest value during the event; NaN if it has none."""
        assert self.at is not None
        return float(np.fmax.reduce(line[self.during(self.at)], initial=np.nan))

    def _reach(self) -> tuple[float, int, int]:
        """The whole event and its surroundings, or of a long event, those of its peak."""
        length = self.event.rows
        context = min(
            max(2 * length, min(2 * (self.period or 0), _MOST_ROWS // 4), _LEAST_CONTEXT),
            (_MOST_ROWS - length) // 2,
        )
        if context < _LEAST_CONTEXT:
            return self.event.peak, _MOST_ROWS // 2, _MOST_ROWS // 2
        return self.event.start, context, length + context - 1

    @property
    def _responsible(self) -> list[str]:
        return list(filter(None, dict.fromkeys([self.leader, *self.causes])))

    def _shown(self, channels: Sequence[str], others: Sequence[str]) -> list[str]:
        responsible = [name for name in self._responsible if name in channels]
        return list(dict.fromkeys([*responsible, *others]))[: max(len(responsible), _FEWEST_CHANNELS)]

    def _explain(self, chunk: Chunk, kept: slice, explainer: Explainer) -> list[str]:
        """Take what the model says, and return the channels to show."""
        scored, channels = explainer.score(chunk), explainer.fitted.channels
        during = np.flatnonzero(self.during(places(chunk)))
        rows = during[(during >= kept.start) & (during < kept.stop)]
        flagged = rows[flags_by_kind(scored)[self.event.is_notice][rows]]
        attribution = event_of(scored, flagged if len(flagged) else rows, len(channels)).attribution
        self.causes = causes(attribution, channels) or self.causes
        likeliest = sorted(explainer.channels.scored, key=lambda each: -attribution[each])
        names = self._shown(channels, [channels[each] for each in likeliest])
        expected = explainer.expected(scored, slice(during[0], during[-1] + 1), self._responsible)
        self.expected = {name: line[kept].copy() for name, line in expected.items()}
        if explainer.knows_spread and scored.spread is not None:
            self.spread = {name: scored.spread[kept, channels.index(name)].copy() for name in expected}
        if self.is_drawn:
            self.members = {
                name: line[kept].copy() for name, line in explainer.details(scored, "member").items()
            }
        if self.leader is not None and self.leader in channels:
            self.training_range = explainer.training_range(chunk, self.leader)
            self.known_states = explainer.known_states(self.leader)
        return list(dict.fromkeys([*names, *explainer.inputs[:_MOST_INPUTS]]))
