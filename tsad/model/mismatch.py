"""Explaining why most of a recording is flagged: more often it is unlike the training data than at fault."""

import numpy as np
import pandas as pd

from tsad.errors import log
from tsad.io.chunk import Chunk, Scored
from tsad.io.notes import Notes, listed
from tsad.model.fitted import FittedModel
from tsad.preprocessing.channels import Role

LEARN_THEM = "learn them with `tsad update MODEL DATA --accept all --out MODEL2`"
_REMEDY = f"check the units and sensors, and if the rows are normal, {LEARN_THEM}"
_FEWEST_ROWS = 100
_OFTEN, _NEARLY_ALWAYS = 0.25, 0.75
_MOST_NAMED = 3


def is_mostly_flagged(flagged: int, scored: int) -> bool:
    return scored >= _FEWEST_ROWS and 2 * flagged > scored


class Mismatch:
    """Counts the values beyond each channel's training range. One that is unknown is NaN."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model
        self._beyond = np.zeros((2, len(model.channels)), int)
        self.rows = 0

    def add(self, chunk: Chunk) -> None:
        series = (chunk.series or "") if self._model.fleet else ""
        if chunk.active and (scaling := self._model.ensemble.preparation.scalings.get(series)):
            values = chunk.values[:: 1 + len(chunk) // 1024]
            share = np.array([(values > scaling.high).sum(0), (values < scaling.low).sum(0)]) / max(
                len(values), 1
            )
            self._beyond += (share * len(chunk)).astype(int)
            self.rows += len(chunk)

    def warn(self, name: str, share: float, events: pd.DataFrame) -> None:
        """That this share of a recording is flagged, in these events."""
        causes = self.outside()
        if not causes:
            leading = events.groupby("top_channel")["rows"].sum().nlargest(_MOST_NAMED).index
            causes = [f"the events are led by {listed(list(leading))}"] * bool(len(leading))
        log.warning("; ".join([f"{name}: {share:.0%} of its rows are flagged", *causes, _REMEDY]))

    def outside(self, share: float = _OFTEN) -> list[str]:
        preparation = self._model.ensemble.preparation
        levels = preparation.channels.having(Role.MEASURED, Role.INPUT)
        shares = self._beyond.sum(0) / max(self.rows, 1)
        often = [each for each in levels[np.argsort(-shares[levels], kind="stable")] if shares[each] > share]
        found = []
        for channel in often[:_MOST_NAMED]:
            above, below = self._beyond[:, channel]
            side = "above" if above > 9 * below else "below" if below > 9 * above else "outside"
            bounds = ""
            if not self._model.fleet:
                scaling = preparation.scalings[""]
                bounds = f" of {_span(scaling.low[channel], scaling.high[channel])}"
            found.append(
                f"{preparation.names[channel]} is {side} its training range{bounds} in {shares[channel]:.0%}"
            )
        more = len(often) - _MOST_NAMED
        return found + [f"{more} more are outside theirs"] * (more > 0)


class LiveMismatch:
    """The same of a stream's long alarms. It goes on, since a failed sensor looks just like another unit."""

    def __init__(self, model: FittedModel, notes: Notes) -> None:
        self._model, self._notes = model, notes
        self._alarms: dict[str | None, Mismatch] = {}

    def add(self, scored: Scored) -> None:
        series = scored.chunk.series
        mismatch = self._alarms.pop(series, None)
        if 2 * np.count_nonzero(scored.anomaly) > len(scored.chunk):
            mismatch = mismatch or Mismatch(self._model)
            mismatch.add(scored.chunk)
            if mismatch.rows < _FEWEST_ROWS:
                self._alarms[series] = mismatch
            elif causes := mismatch.outside(_NEARLY_ALWAYS):
                name = "the stream" if series is None else f"the stream ({series})"
                self._notes.report(name, "unlike", "; ".join(["its rows stay flagged", *causes, _REMEDY]))


def _span(low: float, high: float) -> str:
    """With enough digits to tell the ends apart."""
    digits = next((count for count in range(4, 13) if f"{low:.{count}g}" != f"{high:.{count}g}"), 4)
    return f"{low:.{digits}g} to {high:.{digits}g}"
