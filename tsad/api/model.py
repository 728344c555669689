"""A trained model, as users hold it."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from tsad.alarms.events import EventFinder, events_table
from tsad.alarms.model import FittedModel
from tsad.api.scores import Scores
from tsad.errors import TsadError, log
from tsad.io.durations import describe_seconds
from tsad.io.options import ReadArguments
from tsad.io.output import PathLike
from tsad.io.recording import Data, open_recordings
from tsad.io.results import results_frame
from tsad.kernels.engine import select_engine
from tsad.persistence.model_file import FORMAT, load_model, save_model
from tsad.persistence.reading import check_plan, options_for
from tsad.preprocessing.preparation import Role
from tsad.scoring.scorer import Scorer

_MOST_LISTED = 24


class Model:
    """What `tsad.train` and `tsad.load` return. It never changes, and holds no device."""

    def __init__(self, ensemble: FittedModel) -> None:
        self._fitted = ensemble

    @property
    def channels(self) -> tuple[str, ...]:
        """The columns that scoring needs."""
        return self._fitted.channels

    @property
    def threshold(self) -> float | dict[str, float]:
        """The score above which a row is flagged; for a fleet, one for each series."""
        return self._fitted.threshold

    def score(
        self,
        data: Data,
        *,
        chunk_rows: int | None = None,
        device: str = "auto",
        backend: str = "auto",
        **reading: Unpack[ReadArguments],
    ) -> Scores:
        """One row of results for each row of a path, a DataFrame or an array.

        The input is read in chunks, but the results are held in memory. `tsad.score` writes them to
        files instead, for archives of any size.
        """
        fitted = self._fitted
        scorer = Scorer(fitted, select_engine(device, backend), chunk_rows)
        options, step = options_for(fitted, reading), fitted.provenance.step
        recording, *others = open_recordings(data, options, channels=fitted.channels, step=step)
        if others:
            raise TsadError(
                f"that is {1 + len(others)} recordings; score them one at a time, join them with "
                "continuous=True, or write a result for each with tsad.score(model, inputs, out=folder)"
            )
        check_plan(fitted, recording.plan, recording.name)
        finder, verdicts = EventFinder(len(fitted.channels)), []
        for scored in scorer.score(recording.chunks(scorer.batch_rows)):
            finder.add(scored)
            verdicts.append(replace(scored, chunk=replace(scored.chunk, values=np.empty(0)), shares=None))
        scores = Scores(results_frame(verdicts, recording.plan, fitted.channels))
        time_type = scores["time" if "time" in scores else "row"].dtype
        scores.threshold = self.threshold
        scores.events = events_table(finder.events, fitted.channels, time_type, fleet=recording.plan.fleet)
        if scores.empty:
            log.warning(f"{recording.name}: no rows lie between start and end")
        elif scores["score"].isna().all():
            log.warning(
                f"{recording.name}: no row could be scored; it is blank, or shorter than the model's windows"
            )
        return scores

    def save(self, path: PathLike) -> None:
        """Write the one file that `tsad.load` and `tsad score` need."""
        save_model(self._fitted, path)

    def describe(self) -> dict[str, Any]:
        """What the model is made of, as plain data."""
        fitted = self._fitted
        preparation, provenance = fitted.preparation, fitted.provenance
        by_role = {role: [self.channels[each] for each in preparation.having(role)] for role in Role}
        return {
            "format": FORMAT,
            "channels": list(self.channels),
            "differenced": by_role[Role.DIFFERENCED],
            "context": by_role[Role.CONTEXT] + by_role[Role.IDLE],
            "members": [
                member.settings.model_dump(mode="json") | {"weight": weight}
                for member, weight in zip(fitted.members, fitted.weights, strict=True)
            ],
            **fitted.combination.model_dump(),
            "threshold": self.threshold,
            "threshold_rule": provenance.threshold_rule,
            "look_back": fitted.look_back,
            "look_ahead": fitted.look_ahead,
            **provenance.model_dump(mode="json", include={"rows", "period", "step", "reading"}),
        }

    def __repr__(self) -> str:
        facts = self.describe()
        levels = [f"{series} {level:.4g}".strip() for series, level in self._fitted.thresholds.items()]
        pace = f", one every {describe_seconds(facts['step'])}" if facts["step"] else ""
        cycle = f", with a cycle of {facts['period']}" if facts["period"] else ""
        lines = {
            "channels": _listed(facts["channels"]),
            "differenced": _listed(facts["differenced"]),
            "context": _listed(facts["context"]),
            "trained on": f"{facts['rows']:,} rows{pace}{cycle}",
            "read with": _listed([_flag(key, value) for key, value in facts["reading"].items()]),
            "members": ("\n" + " " * 15).join(map(_member_line, facts["members"])),
            "combination": f"{facts['combine']}, damping {facts['damping']}",
            "threshold": f"{_listed(levels)} (for {facts['threshold_rule']})",
            "a score uses": f"{facts['look_back']:,} rows before and {facts['look_ahead']:,} after",
        }
        return "\n".join(["tsad model", *(f"  {title:<12} {text}" for title, text in lines.items())])


def load(path: PathLike) -> Model:
    """Open a model file. That needs neither Lightning nor a GPU, and runs no code from the file."""
    return Model(load_model(path))


def fitted_of(model: Model | PathLike) -> FittedModel:
    return model._fitted if isinstance(model, Model) else load_model(model)


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more or "none"


def _flag(key: str, value: str | list[str]) -> str:
    values = [value] if isinstance(value, str) else value
    return " ".join(f"--{key.replace('_', '-')} {each}" for each in values)


def _member_line(member: dict[str, Any]) -> str:
    window = f"{member['shortest']} to {member['longest']}" if "longest" in member else member.get("window")
    return f"{member['name']:<20} weight {member['weight']:.2f}" + (f"  window {window}" if window else "")
