"""Scoring rows as they come."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from tsad.api.model import Model, fitted_of
from tsad.errors import TsadError
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.output import PathLike
from tsad.io.repairs import RepairTable
from tsad.io.stages.live_order import WAIT_ROWS
from tsad.kernels.engine import select_engine
from tsad.persistence.reading import options_for
from tsad.scoring.scorer import Scorer
from tsad.stream.dasrs import DasrsScorer
from tsad.stream.live import LiveScoring
from tsad.stream.outbox import Outbox


class Stream:
    """Scores a live feed. However its rows are divided among calls, they get the scores of a file.

    A model holds each row back until the rows that it looks ahead to have come. Without a model, DASRS
    answers at once, unless a row is missing before.

    Args:
        model: A model, the path of its file, or None for DASRS.
        state: A file that every call saves the stream to before it returns. If the file exists, the stream
            goes on from it, with the rows that were held back. Once another stream has saved to it, this
            one refuses to go on. A model that was updated or calibrated goes on from its ancestors' states.
        skip_seen: By default, rows that the stream has had are left out when they come again; they are known
            by their times and values. True says that the feed starts again from earlier, so that times alone
            decide, or for rows with none, their count. False leaves no row out.
        wait: When a row is missing from the times, how many later rows wait for it. One that comes after
            that is left unscored.
        events: A file to which a JSON line is added when an event opens, escalates, settles or clears.
        webhook: An address to which each of those lines is posted, with a `text` for Slack or Mattermost.
        details: Add the columns `member.NAME`, `share.CHANNEL` and `expected.CHANNEL`.
        repairs: What was done about faults so far, as `repair` takes it.
        dasrs: Settings of `tsad.Dasrs`, such as `{"low": 0, "high": 100}`.
        device: Where to compute: "auto", "cpu", "cuda" or "cuda:N".
        backend: "auto" for the fastest kernels, or "torch" for the plain ones.
        **reading: How to read the rows, such as `time="Date"`. `tsad.inspect` lists the keywords.

    Example:
        >>> stream, rows = tsad.Stream("model.tsad"), tsad.generate(rows=1000, first_row=5000)
        >>> ready = stream.push(rows)
        >>> len(ready) + len(stream.finish())
        1000
        >>> stream.repair({"time": rows["time"].iloc[-1], "channel": "pressure", "action": "repaired"})
        >>> stream = tsad.Stream(dasrs={"low": 0, "high": 100, "probation": 10})
        >>> len(stream.push([20, 21] * 10)), stream.push([95])["anomaly"].tolist()
        (20, [1])
    """

    def __init__(
        self,
        model: Model | PathLike | None = None,
        *,
        state: PathLike | None = None,
        skip_seen: bool | None = None,
        wait: int = WAIT_ROWS,
        events: PathLike | None = None,
        webhook: str | None = None,
        details: bool = False,
        repairs: RepairTable | None = None,
        dasrs: Mapping[str, Any] | None = None,
        device: str = "auto",
        backend: str = "auto",
        **reading: Unpack[ReadArguments],
    ) -> None:
        engine = select_engine(device, backend)
        fitted = None if model is None else fitted_of(model).with_details(details)
        if fitted is None and details:
            raise TsadError("--details needs a model, since DASRS has no members; drop it, or give one")
        if fitted is not None and dasrs:
            flag = "--" + next(iter(dasrs)).replace("_", "-")
            raise TsadError(
                f"{flag} is a setting of DASRS, which runs only without a model; drop one of them"
            )
        state_path = None if state is None else Path(state).expanduser()
        self._live = LiveScoring(
            DasrsScorer(dict(dasrs or {})) if fitted is None else Scorer(fitted, engine),
            fitted,
            ReadOptions.of(**reading) if fitted is None else options_for(fitted, reading),
            state_path,
            skip_seen=skip_seen,
            wait=wait,
            events=None if events is None else Path(events).expanduser(),
            outbox=None if webhook is None else Outbox(webhook, state_path),
        )
        if repairs is not None:
            self.repair(repairs)

    @property
    def waiting(self) -> int:
        """How many rows are held back."""
        return self._live.pipeline.waiting

    @property
    def open_events(self) -> pd.DataFrame:
        """The events that have opened and not yet cleared, as far as they have come, worst first."""
        return self._live.open_events()

    @property
    def assets(self) -> pd.DataFrame:
        """How each series stands at its last scored row, worst first, as in `Scores.assets`."""
        return self._live.pipeline.assets

    @property
    def health(self) -> pd.DataFrame:
        """Each series' last 60 days, as in `Scores.health`."""
        return self._live.pipeline.health

    def repair(self, rows: RepairTable) -> None:
        """Record what was done about a fault. It is kept in the state, and rows given twice count once.

        Args:
            rows: A file, a DataFrame, a dict or a list of dicts, with the columns `time`, `series`, `channel`
                (blank for all) and `action`: "repaired", "replaced" or "acknowledged".
        """
        with self._live.exclusive():
            self._live.repair(rows)
            self._live.save()

    def push(self, rows: Any) -> pd.DataFrame:
        """Take the next rows.

        Args:
            rows: A DataFrame, an array, or one row as a dict.

        Returns:
            The result rows that are now ready, with the columns of `Model.score`. Each series' rows come out
            in the order they went in, but that a late row may come out before rows that overtook it.
        """
        with self._live.exclusive():
            results = self._live.take_table(self._as_table(rows))
            self._live.save()
        return results

    def finish(self) -> pd.DataFrame:
        """End the stretch, and clear every event but those that have settled. Later rows start a new one.

        Returns:
            The results of the rows that were held back, scored as a file's last.
        """
        with self._live.exclusive():
            results = self._live.finish()
            self._live.save()
        return results

    def _as_table(self, rows: Any) -> Any:
        if isinstance(rows, str | Path):
            raise TsadError("a stream takes rows, not a path; score a file with tsad.score")
        if isinstance(rows, Mapping):
            return pd.DataFrame([rows] if all(np.ndim(cell) == 0 for cell in rows.values()) else rows)
        if isinstance(rows, pd.Series) and rows.index.inferred_type == "string":  # a DataFrame's row
            return pd.DataFrame([rows]).infer_objects()
        if isinstance(rows, list) and rows and isinstance(rows[0], Mapping):
            return pd.DataFrame(rows)
        if np.isscalar(rows):
            return [rows]
        is_flat = isinstance(rows, list | tuple | np.ndarray) and len(rows) and np.ndim(rows[0]) == 0
        return [rows] if is_flat and len(self._live.channels) > 1 else rows


def live_of(stream: Stream) -> LiveScoring:
    return stream._live
