"""Events from results that were saved."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from tsad.alarms.events import Event, EventRules, worst_first
from tsad.alarms.terms import Terms
from tsad.errors import TsadError
from tsad.evaluation.ordered_results import in_time_order
from tsad.evaluation.results import Results
from tsad.io.durations import to_rows
from tsad.model.findings import Findings, Tables, findings_tables


class Changes(NamedTuple):
    """What is to differ from how the results were scored."""

    threshold: float | None = None
    max_gap: str | None = None
    min_duration: int | str | None = None
    merge_gap: int | str | None = None


def saved_events(results: Mapping[str, Results], changes: Changes) -> pd.DataFrame:
    """The events of results with these names, worst first."""
    tables = [each.events for each in saved_tables(results, changes)]
    if len(tables) == 1:
        return tables[0]
    if len({table["start"].dtype for table in tables}) > 1:
        tables = [table.astype(dict.fromkeys(("start", "end", "peak"), "string")) for table in tables]
    return worst_first(pd.concat(tables))


def saved_tables(results: Mapping[str, Results], changes: Changes) -> list[Tables]:
    """One for each kind of result among them."""
    alike: dict[tuple[EventRules, tuple[str, ...], bool, bool], tuple[Terms, list[Findings]]] = {}
    for name, each in results.items():
        with in_time_order(each, changes.threshold, changes.max_gap) as ordered:
            rules = _rules(each, ordered.step, changes)
            findings = ordered.findings(rules.merge_gap)
        findings.file = name
        findings.events = [_in_result(event, name, each) for event in findings.events]
        kind = rules, tuple(ordered.channels), each.fleet, "reason" in each.columns
        alike.setdefault(kind, (ordered.terms(rules.merge_gap), []))[1].append(findings)
    return [
        findings_tables(findings, rules, terms, fleet=fleet, reason=reason)
        for (rules, _, fleet, reason), (terms, findings) in alike.items()
    ]


def _rules(results: Results, step: float | None, changes: Changes) -> EventRules:
    asked = {key: value for key in EventRules.model_fields if (value := getattr(changes, key)) is not None}
    try:
        rows = {key: to_rows(value, step, "--" + key.replace("_", "-")) for key, value in asked.items()}
    except TsadError as error:
        raise TsadError(f"{results.name}: {error.args[0].removesuffix(', or --time COL')}") from None
    return results.event_rules().model_copy(update=rows)


def _in_result(event: Event, name: str, results: Results) -> Event:
    """Only the results of one job, which named its stretches, may share one."""
    job = str(results.stored.get("source", name)).removesuffix(event.file) if event.file else name
    return replace(event, file=name, stretch=f"{job} {event.stretch}")
