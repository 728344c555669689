"""The rows around one event in full, and what a model makes of them."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tsad.alarms.events import Event, causes
from tsad.alarms.model import FittedModel
from tsad.io.chunk import Chunk
from tsad.kernels.engine import Engine
from tsad.report.axis import places
from tsad.report.envelope import Lines
from tsad.report.excerpts import ExcerptRequest

_MOST_ROWS = 3000
_LEAST_CONTEXT = 150
_FEWEST_CHANNELS = 3


class Explainer:
    """A model, and where it computes."""

    def __init__(self, fitted: FittedModel, engine: Engine, *, in_place: bool) -> None:
        """`in_place` says that it was fitted on these very rows, which must not be matched to themselves."""
        self.fitted, self.engine, self.in_place = fitted.with_details().to(engine.device), engine, in_place
        self._starts: list[Any] = []
        self._rows_before = [0]
        self._has_values = False

    def follow(self, chunk: Chunk) -> None:
        """Count rows as fitting did: through the stretches that are active and not blank."""
        if not self.in_place:
            return
        if chunk.offset == 0:
            self._starts.append(places(chunk)[0])
            self._rows_before.append(self._rows_before[-1])
            self._has_values = False
        self._has_values |= chunk.active and bool(chunk.mask.any())
        if self._has_values:
            self._rows_before[-1] = self._rows_before[-2] + chunk.offset + len(chunk)

    def origin(self, chunk: Chunk) -> int | None:
        """The place in training of some rows that have been followed."""
        if not self.in_place:
            return None
        return self._rows_before[bisect_right(self._starts, places(chunk)[0]) - 1] + chunk.offset


@dataclass
class Detail:
    """It starts empty, and fills as its wishes are granted."""

    event: Event
    causes: dict[str, float]
    period: int | None
    """The recording's cycle, if it is known. An odd cycle shows only beside normal ones."""
    score: Lines | None = None
    at: np.ndarray | None = None
    """The places of all that follows."""
    label: np.ndarray | None = None
    actual: dict[str, np.ndarray] = field(default_factory=dict)
    """The channels responsible, and if they are few, the next most likely."""
    expected: dict[str, np.ndarray] = field(default_factory=dict)
    members: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return sum(self._reach()[1:]) + 1

    def score_request(self) -> ExcerptRequest:
        def deliver(chunk: Chunk, anchor: int) -> None:
            self.score = Lines(places(chunk), chunk.values[:, :1])

        return ExcerptRequest(*self._reach(), deliver)

    def data_request(
        self, channels: Sequence[str], usual: Sequence[str], explainer: Explainer | None
    ) -> ExcerptRequest:
        """`usual` are the channels to show where too few are to blame."""
        anchor, before, after = self._reach()

        def deliver(chunk: Chunk, row: int) -> None:
            kept = slice(max(0, row - before), row + after + 1)
            self.at = places(chunk)[kept].copy()
            self.label = None if chunk.label is None else chunk.label[kept].astype(float)
            if explainer is not None and chunk.active:
                self._explain(chunk, kept, explainer)
            else:
                names = self._shown([name for name in self.causes if name in channels], usual)
                self.actual = {name: chunk.values[kept, channels.index(name)].copy() for name in names}

        if explainer is None:
            return ExcerptRequest(anchor, before, after, deliver)
        fitted = explainer.fitted
        return ExcerptRequest(anchor, before + fitted.look_back, after + fitted.look_ahead, deliver)

    def peak_of(self, line: np.ndarray) -> float:
        """The highest value during the event; NaN if it has none."""
        assert self.at is not None
        return float(np.fmax.reduce(line[self._during(self.at)], initial=np.nan))

    def _reach(self) -> tuple[float, int, int]:
        """The whole event and its surroundings, or of a long event, those of its peak."""
        length = self.event.last - self.event.first + 1
        context = min(
            max(2 * length, min(2 * (self.period or 0), _MOST_ROWS // 4), _LEAST_CONTEXT),
            (_MOST_ROWS - length) // 2,
        )
        if context < _LEAST_CONTEXT:
            return self.event.peak, _MOST_ROWS // 2, _MOST_ROWS // 2
        return self.event.start, context, length + context - 1

    def _during(self, at: np.ndarray) -> np.ndarray:
        return (at >= self.event.start) & (at <= self.event.end)

    def _shown(self, blamed: Sequence[str], others: Sequence[str]) -> list[str]:
        return list(dict.fromkeys([*blamed, *others]))[: max(len(blamed), _FEWEST_CHANNELS)]

    def _explain(self, chunk: Chunk, kept: slice, explainer: Explainer) -> None:
        fitted, channels = explainer.fitted, explainer.fitted.channels
        scored = fitted.score(replace(chunk, origin=explainer.origin(chunk)), explainer.engine)
        assert scored.details is not None
        details = dict(zip(fitted.columns.details, scored.details.T, strict=True))
        rows = np.flatnonzero(self._during(places(chunk)))
        rows = rows[(rows >= kept.start) & (rows < kept.stop)]
        rows = rows[scored.reasons()[rows] > 0] if scored.reasons()[rows].any() else rows
        assert scored.shares is not None
        attribution = (np.nan_to_num(scored.score[rows]) ** 2 + 1e-12) @ scored.shares[rows]
        self.causes = causes(attribution, channels) or self.causes
        likeliest = [channels[each] for each in np.argsort(-attribution, kind="stable")]
        for name in self._shown([name for name in self.causes if name in channels], likeliest):
            self.actual[name] = chunk.values[kept, channels.index(name)].copy()
            if (
                f"expected.{name}" in details
                and not np.isnan(expected := details[f"expected.{name}"][kept]).all()
            ):
                self.expected[name] = expected.copy()
        members = {name: line for name, line in details.items() if name.startswith("member.")}
        self.members = {name.removeprefix("member."): line[kept].copy() for name, line in members.items()}
