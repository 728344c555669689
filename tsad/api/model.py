"""A trained model, as users hold it."""

from typing import Any, Unpack

from tsad.alarms.rules import Rule
from tsad.api.scores import Scores, take_index
from tsad.errors import TsadError, log
from tsad.io.durations import describe_seconds
from tsad.io.notes import plural
from tsad.io.options import ReadArguments
from tsad.io.output import PathLike
from tsad.io.recording import Data, open_recordings
from tsad.io.repairs import Repairs, RepairTable
from tsad.io.result_tables import results_frame
from tsad.kernels.engine import select_engine
from tsad.model.findings import Findings, ScoredPart, findings_tables, result_facts
from tsad.model.fitted import FittedModel, Step
from tsad.model.learnt import learnt
from tsad.model.mismatch import Mismatch, is_mostly_flagged
from tsad.model.pipeline import Pipeline
from tsad.persistence.container import FORMAT
from tsad.persistence.model_file import load_model, model_digest, save_with_replay, without_rows
from tsad.persistence.reading import check_plan, options_for
from tsad.preprocessing.channels import Role
from tsad.scoring.scorer import Held, Scorer

_MOST_LISTED = 24
_FILES_SHOWN, _DIGITS = 3, 12
_KINDS = {"inputs": "inputs", "switches": "context"} | {
    key: key for key in ("differenced", "angles", "counters")
}
_MOST_LEARNT = 40
_NEW_LINE = "\n" + " " * 15


class Model:
    """A trained model. It never changes, and holds no device. Printing it shows what it is made of.

    Do not build one yourself: `tsad.train`, `tsad.load`, `tsad.calibrate` and `tsad.update` return it.

    Example:
        >>> model = tsad.load("model.tsad")
        >>> model.channels[:2]
        ('temperature', 'pressure')
    """

    def __init__(self, ensemble: FittedModel) -> None:
        self._fitted = ensemble

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle may be handed on as a model file is, and so holds no rows either."""
        complaint = "a pickled model has no replay buffer, which an update needs; store it with Model.save"
        return Model, (without_rows(self._fitted, complaint),)

    def __deepcopy__(self, memo: object) -> "Model":
        return self

    def __copy__(self) -> "Model":
        return self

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
        details: bool = False,
        repairs: RepairTable | None = None,
        keep_index: bool = False,
        chunk_rows: int | None = None,
        device: str = "auto",
        backend: str = "auto",
        **reading: Unpack[ReadArguments],
    ) -> Scores:
        """One row of results for each row of a path, a DataFrame or an array.

        The input is read in chunks, but the results are held in memory. `tsad.score` writes them to
        files instead, for archives of any size.

        Args:
            data: One recording with the model's channels.
            details: Add the columns `member.NAME`, `share.CHANNEL` and `expected.CHANNEL`.
            repairs: A file or DataFrame of what was done about faults: `time`, `series`, `channel`, `action`.
            keep_index: Give the results the index of a DataFrame or Series, so that they line up with it.
                A column that the index already holds, such as `time`, is then left out.
            chunk_rows: How many rows are scored at once. It sets memory, not scores.
            device: Where to compute: "auto", "cpu", "cuda" or "cuda:N".
            backend: "auto" for the fastest kernels, or "torch" for the plain ones.
            **reading: How to read the data, such as `time="Date"`. `tsad.inspect` lists the keywords.

        Returns:
            `Scores`: a DataFrame that also holds the `threshold`, `events`, `health` and `assets`.

        Example:
            >>> frame = tsad.generate(rows=1000, first_row=5000).set_index("time")
            >>> frame["score"] = tsad.load("model.tsad").score(frame, keep_index=True)["score"]
        """
        options, step = options_for(self._fitted, reading), self._fitted.provenance.step
        fitted = self._fitted.with_details(details)
        fitted = fitted.with_repairs(Repairs.read(repairs, fitted.channels, options.series))
        scorer = Scorer(fitted, select_engine(device, backend), chunk_rows)
        recording, *others = open_recordings(data, options, channels=fitted.channels, step=step)
        if others:
            raise TsadError(
                f"that is {1 + len(others)} recordings; score them one at a time, join them with "
                "continuous=True, or write a result for each with tsad.score(model, inputs, out=folder)"
            )
        check_plan(fitted, recording.plan, recording.name)
        findings, parts, mismatch = Findings.of(recording.plan), [], Mismatch(fitted)
        chunks = (Held(chunk, False) for chunk in recording.chunks(scorer.batch_rows))
        for scored in Pipeline(scorer, fitted, options.notes, recording.name).run(chunks):
            mismatch.add(scored.chunk)
            findings.add(part := ScoredPart.of(scored, fitted.terms))
            parts.append(part.scored)
        scores = Scores(results_frame(parts, recording.plan, fitted.columns))
        tables = findings_tables(
            [findings], fitted.events, fitted.terms, fleet=recording.plan.fleet, reason=True
        )
        scores.events, scores.health, scores.assets = tables.events.drop(columns="file"), *tables[1:]
        for key, value in result_facts(fitted, recording.plan, findings).items():
            setattr(scores, key, value)
        if keep_index:
            take_index(scores, data)
        if scores.empty:
            log.warning(f"{recording.name}: no rows lie between start and end")
        elif scores["score"].isna().all():
            log.warning(
                f"{recording.name}: no row could be scored; it is blank, or shorter than the model's windows"
            )
        elif is_mostly_flagged(flagged := int(scores["anomaly"].sum()), int(scores["score"].count())):
            mismatch.warn(recording.name, flagged / len(scores), scores.events)
        return scores

    def save(self, path: PathLike) -> None:
        """Write the one file that `tsad.load` and `tsad.score` need. It holds no rows of your data.

        The rows that `tsad.update` learns again go to a second file, with `.replay` added to the name.

        Args:
            path: The file, by custom ending in `.tsad`. For ONNX, use `tsad.export`.

        Example:
            >>> tsad.load("model.tsad").save("copy.tsad")
        """
        save_with_replay(self._fitted, path)

    def describe(self) -> dict[str, Any]:
        """What the model is made of.

        Returns:
            Plain values, ready for JSON. The keys include `channels`, `inputs`, `members`, `threshold`,
            `rules`, `merge_gap` and `min_duration`; `look_back` and `look_ahead`, the rows before and after
            it that a row's score reads; `learnt`, for each channel the share that is `explained` and the
            `smallest_offset` that is flagged if it lasts; `history`, the files and dates that it learnt
            from; and `digest` and `parent`, the checksums of this model and of the one that it was made from.

        Example:
            >>> [step["kind"] for step in tsad.load("model.tsad").describe()["history"]]
            ['train']
        """
        fitted = self._fitted
        ensemble, provenance = fitted.ensemble, fitted.provenance
        named = ensemble.preparation.channels.named
        return {
            "format": FORMAT,
            "channels": list(self.channels),
            "differenced": named(Role.DIFFERENCED),
            "context": named(Role.CONTEXT) + named(Role.IDLE),
            "members": [
                member.settings.model_dump(mode="json") | {"weight": weight}
                for member, weight in zip(ensemble.members, ensemble.weights, strict=True)
            ],
            **ensemble.combination.model_dump(),
            "threshold": self.threshold,
            "threshold_rule": provenance.threshold_rule,
            "look_back": fitted.look_back,
            "look_ahead": fitted.look_ahead,
            **provenance.model_dump(mode="json", include={"rows", "period", "step", "reading"}),
            "inputs": named(Role.INPUT, Role.STATE),
            "angles": named(Role.ANGLE),
            "counters": named(Role.COUNTER),
            "calendar": list(ensemble.preparation.channels.calendar),
            "learnt": {name: each._asdict() for name, each in learnt(fitted).items()},
            "zone": ensemble.preparation.channels.zone,
            "rules": {name: _rule_facts(rule, fitted) for name, rule in fitted.rules},
            **fitted.events.model_dump(),
            "kept_rows": fitted.replay.rows if fitted.replay else 0,
            "feedback": {
                "normal": fitted.suppression.normal.periods,
                "fault": fitted.suppression.faults.periods,
            },
            "digest": model_digest(fitted),
            "parent": next(iter(provenance.ancestors), None),
            "history": [step.model_dump(mode="json") for step in provenance.history],
        }

    def __repr__(self) -> str:
        facts = self.describe()
        levels = [f"{series} {level:.4g}".strip() for series, level in self._fitted.thresholds.items()]
        pace = f", one every {describe_seconds(facts['step'])}" if facts["step"] else ""
        cycle = f", with a cycle of {facts['period']}" if facts["period"] else ""
        gap, least = (plural(facts[key], "row") for key in ("merge_gap", "min_duration"))
        parent = facts["parent"]
        lines = {
            "channels": _listed(facts["channels"]),
            **{title: _listed(facts[key]) for title, key in _KINDS.items()},
            "trained on": f"{facts['rows']:,} rows{pace}{cycle}",
            "time of day": f"in {facts['zone']}" * bool(facts["calendar"] and facts["zone"]),
            "history": _NEW_LINE.join(map(_step_line, self._fitted.provenance.history)),
            "for updates": f"{plural(facts['kept_rows'], 'row')} in a replay buffer"
            * bool(facts["kept_rows"]),
            "feedback": ", ".join(
                f"{plural(count, 'period')} marked {verdict}"
                for verdict, count in facts["feedback"].items()
                if count
            ),
            "digest": facts["digest"][:_DIGITS] + (f", child of {parent[:_DIGITS]}" if parent else ""),
            "read with": _listed([_flag(*each) for each in facts["reading"].items() if each[0] != "inputs"]),
            "members": _NEW_LINE.join(map(_member_line, facts["members"])),
            "learnt": _learnt_lines(facts["learnt"], self._fitted.provenance.units),
            "combination": f"{facts['combine']}, damping {facts['damping']}",
            "threshold": f"{_listed(levels)} (for {facts['threshold_rule']})",
            "alarms when": _NEW_LINE.join(
                _rule_line(*each) for each in facts["rules"].items() if each[1]["watches"]
            ),
            "events": f"join across {gap}, and last at least {least}",
            "a score uses": f"{facts['look_back']:,} rows before and {facts['look_ahead']:,} after",
        }
        return "\n".join(["tsad model", *(f"  {title:<12} {text}" for title, text in lines.items() if text)])


def load(path: PathLike) -> Model:
    """Open a model file. That needs neither Lightning nor a GPU, and runs no code from the file.

    Args:
        path: A file that any release of tsad saved, up to this one.

    Returns:
        The `Model`.

    Example:
        >>> scores = tsad.load("model.tsad").score("new.csv")
    """
    return Model(load_model(path))


def fitted_of(model: Model | PathLike) -> FittedModel:
    return model._fitted if isinstance(model, Model) else load_model(model)


def _rule_facts(rule: Rule, fitted: FittedModel) -> dict[str, Any]:
    watched = (rule.watched(fitted.ensemble, series) for series in fitted.thresholds if rule.enabled)
    names = list(dict.fromkeys(name for each in watched for name in each))
    return rule.model_dump(mode="json") | {"meaning": rule.wording(), "watches": names}


def _rule_line(name: str, facts: dict[str, Any]) -> str:
    watches = facts["watches"]
    where = (
        f": {', '.join(watches)}" if len(watches) <= 3 and name not in ("score", "member", "lasting") else ""
    )
    return f"{name:<15} {facts['meaning']}{where}"


def _step_line(step: Step) -> str:
    more = len(step.files[_FILES_SHOWN:]) + step.more_files
    files = f" of {', '.join(step.files[:_FILES_SHOWN])}" * bool(step.files) + f" and {more:,} more" * bool(
        more
    )
    dates = f", {step.start} to {step.end}" if step.start else ""
    return f"{step.kind:<10} {plural(step.rows, 'row')}{files}{dates}"


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def _flag(key: str, value: str | list[str]) -> str:
    values = [value] if isinstance(value, str) else value
    return " ".join(f"--{key.replace('_', '-')} {each}" for each in values)


def _learnt_lines(channels: dict[str, dict[str, Any]], units: dict[str, str]) -> str:
    """Of many channels, those that are explained least."""
    names = [*channels]
    if more := max(len(names) - _MOST_LEARNT, 0):
        names = sorted(names, key=lambda name: channels[name]["explained"])[:_MOST_LEARNT]
    lines = []
    for name in names:
        explained, offset = channels[name].values()
        flags = (
            "blind to an offset" if offset is None else f"flags an offset of {offset:g} {units.get(name, '')}"
        )
        lines.append(f"{name:<20} {explained:6.1%} explained; {flags}".rstrip())
    return _NEW_LINE.join(lines + [f"and {more:,} more, in describe()"] * bool(more))


def _member_line(member: dict[str, Any]) -> str:
    lengths = dict.fromkeys(member.get(key) for key in ("window", "shortest", "longest"))
    window = " to ".join(str(length) for length in lengths if length)
    about = f"view {member['view']}" if "view" in member else f"window {window}" * bool(window)
    return f"{member['name']:<20} weight {member['weight']:.2f}  {about}".rstrip()
