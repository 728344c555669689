"""Driving one recording through the pipeline, and keeping its results in memory."""

from typing import Any, NamedTuple

import pandas as pd

from tsad.errors import log
from tsad.io.notes import Notes
from tsad.io.recording import Recording
from tsad.io.results.tables import results_frame
from tsad.model.findings import Findings, ScoredPart, Tables, findings_tables, result_facts
from tsad.model.fitted import FittedModel
from tsad.model.mismatch import Mismatch, is_mostly_flagged
from tsad.model.pipeline import Pipeline
from tsad.scoring.scorer import Held, Scorer


class ScoredRecording(NamedTuple):
    rows: pd.DataFrame
    tables: Tables
    facts: dict[str, Any]
    """What a result keeps beside its rows."""


def score_in_memory(
    recording: Recording, fitted: FittedModel, scorer: Scorer, notes: Notes
) -> ScoredRecording:
    plan = recording.plan
    findings, parts, mismatch = Findings.of(plan), [], Mismatch(fitted)
    chunks = (Held(chunk, False) for chunk in recording.chunks(scorer.batch_rows))
    for scored in Pipeline(scorer, fitted, notes, recording.name).run(chunks):
        mismatch.add(scored.chunk)
        findings.add(part := ScoredPart.of(scored, fitted.terms))
        parts.append(part.scored)
    rows = results_frame(parts, plan, fitted.columns)
    tables = findings_tables([findings], fitted.events, fitted.terms, fleet=plan.fleet, reason=True)
    tables = tables._replace(events=tables.events.drop(columns="file"))
    fitted.warn_of_unknown(fitted.repairs, findings.loose_days)
    _warn_if_odd(recording.name, rows, tables.events, mismatch)
    return ScoredRecording(rows, tables, result_facts(fitted, plan, findings))


def _warn_if_odd(name: str, rows: pd.DataFrame, events: pd.DataFrame, mismatch: Mismatch) -> None:
    if rows.empty:
        log.warning(f"{name}: no rows lie between start and end")
    elif rows["score"].isna().all():
        log.warning(f"{name}: no row could be scored; it is blank, or shorter than the model's windows")
    elif is_mostly_flagged(flagged := int(rows["anomaly"].sum()), int(rows["score"].count())):
        mismatch.warn(name, flagged / len(rows), events)
