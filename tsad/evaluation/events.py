"""Events from results that were saved."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from tsad.alarms.events import Event, EventRules, worst_first
from tsad.alarms.terms import Terms
from tsad.errors import TsadError
from tsad.evaluation.results import Results
from tsad.io.durations import to_rows
from tsad.model.findings import Findings, Tables, findings_tables


def saved_events(
    results: Mapping[str, Results],
    threshold: float | None,
    min_duration: int | str | None,
    merge_gap: int | str | None,
    max_gap: str | None,
) -> pd.DataFrame:
    """The events of results with these names, worst first. What is not given is as they were scored."""
    tables = [each.events for each in saved_tables(results, threshold, min_duration, merge_gap, max_gap)]
    if len(tables) == 1:
        return tables[0]
    if len({table["start"].dtype for table in tables}) > 1:
        tables = [table.astype(dict.fromkeys(("start", "end", "peak"), "string")) for table in tables]
    return worst_first(pd.concat(tables))


def saved_tables(
    results: Mapping[str, Results],
    threshold: float | None,
    min_duration: int | str | None,
    merge_gap: int | str | None,
    max_gap: str | None,
) -> list[Tables]:
    """One for each kind of result among them."""
    alike: dict[tuple[EventRules, tuple[str, ...], bool, bool], tuple[Terms, list[Findings]]] = {}
    for name, each in results.items():
        with each.in_time_order(threshold, max_gap) as ordered:
            rules = _rules(each, ordered.step, min_duration, merge_gap)
            findings = ordered.findings(rules.merge_gap)
        findings.file = name
        findings.events = [_in_result(event, name, each) for event in findings.events]
        kind = rules, tuple(ordered.channels), each.fleet, "reason" in each.columns
        alike.setdefault(kind, (ordered.terms(rules.merge_gap), []))[1].append(findings)
    return [
        findings_tables(findings, rules, terms, fleet=fleet, reason=reason)
        for (rules, _, fleet, reason), (terms, findings) in alike.items()
    ]


def _rules(
    results: Results, step: float | None, min_duration: int | str | None, merge_gap: int | str | None
) -> EventRules:
    saved = results.event_rules()
    try:
        return EventRules(
            min_duration=saved.min_duration
            if min_duration is None
            else to_rows(min_duration, step, "--min-duration"),
            merge_gap=saved.merge_gap if merge_gap is None else to_rows(merge_gap, step, "--merge-gap"),
        )
    except TsadError as error:
        raise TsadError(f"{results.name}: {error.args[0].removesuffix(', or --time COL')}") from None


def _in_result(event: Event, name: str, results: Results) -> Event:
    """Only the results of one job, which named its stretches, may share one."""
    job = str(results.stored.get("source", name)).removesuffix(event.file) if event.file else name
    return replace(event, file=name, stretch=f"{job} {event.stretch}")
