"""Finding anomalies in one recording, with no model and no clean history."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from tsad.alarms.events import EventRules
from tsad.alarms.terms import Terms
from tsad.api.detection import METADATA_KEY, Detection, SeriesOutcome, best_first, summary
from tsad.api.input_files import input_files
from tsad.api.scores import take_index
from tsad.archive.naming import lay_out
from tsad.errors import TsadError, log
from tsad.io.chunk import Chunk, Scored
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.output import PathLike, check_output
from tsad.io.recording import Data
from tsad.io.result_tables import Columns, results_frame
from tsad.io.results import ResultWriter
from tsad.io.table import Table, read_table
from tsad.kernels.engine import Engine, select_engine
from tsad.methods.registry import Method, method_named
from tsad.model.findings import Findings, ScoredPart, findings_tables
from tsad.scoring.scorer import unscored
from tsad.training.checks import check_upright


def detect(
    data: Data,
    *,
    method: str | None = None,
    out: PathLike | None = None,
    keep_index: bool = False,
    window: int | str | None = None,
    top: int | None = None,
    neighbours: int | None = None,
    normalize: bool | None = None,
    phi: float | None = None,
    distance: str | None = None,
    rare: float | None = None,
    combine: str | None = None,
    alarm_level: float | None = None,
    channel_levels: Mapping[str, float] | None = None,
    theta: int | None = None,
    sequence_size: int | None = None,
    probation: int | str | None = None,
    rest: int | str | None = None,
    low: float | Sequence[float] | None = None,
    high: float | Sequence[float] | None = None,
    device: str = "auto",
    backend: str = "auto",
    **reading: Unpack[ReadArguments],
) -> Detection:
    """Score every row of one recording against the rest of it, and rank what stands out.

    The recording is held in memory. Each series of a fleet is scored alone. An option of another method
    than the chosen one is refused.

    Args:
        data: A path, a DataFrame or an array.
        method: By default the ensemble of `train`, fitted on the recording itself. Or
            "hotsax" for unusual shapes, "camdats" for rare levels, "zscore" for spikes and jumps, or
            "dasrs" for moves that had not been seen before.
        out: A .csv or .parquet file, or a folder, to write the scores to as well.
        keep_index: Give the results the index of a DataFrame or Series, as in `Model.score`.
        window: Rows, or a time such as "15min". A discord's or a first cluster's length, by default the
            recording's cycle; for "zscore", how many earlier rows a forecast reads, by default up to 8.
        top: The most findings in each series: 3 for "hotsax", and otherwise all.
        neighbours: For "hotsax", which nearest neighbour sets a window's distance (1).
        normalize: For "hotsax", whether to compare shapes alone, without level and size (True).
        phi: For "camdats", how many standard deviations one pattern's levels may differ by (1).
        distance: For "camdats", "mahalanobis" (the default) or "euclidean".
        rare: For "camdats", flag the patterns that cover less than this share of the rows (0.1).
        combine: For "zscore", "max" (the default), "mean" or "squares" over the channels.
        alarm_level: For "zscore", the z-score at which a channel raises an alarm (3).
        channel_levels: For "zscore", other alarm levels for some channels, by name.
        theta, sequence_size, probation, rest, low, high: For "dasrs", as in `tsad.Dasrs`. By default the
            range is the series' own, and probation is 15% of it, up to 750 rows.
        device: Where to compute: "auto", "cpu", "cuda" or "cuda:N".
        backend: "auto" for the fastest kernels, or "torch" for the plain ones.
        **reading: How to read the data, such as `time="Date"`. `tsad.inspect` lists the keywords.

    Returns:
        A `Detection`: a DataFrame with a score for each row, which also holds the ranked `findings`.

    Example:
        >>> import numpy as np
        >>> wave = np.sin(np.arange(2000) * np.pi / 25)
        >>> wave[1210:1220] = 0
        >>> best = tsad.detect(wave, method="hotsax", window=50).findings.iloc[0]
        >>> bool(best["start"] <= 1210 < best["end"])
        True
    """
    given = {
        "window": window, "top": top, "neighbours": neighbours, "normalize": normalize, "phi": phi,
        "distance": distance, "rare": rare, "combine": combine, "alarm_level": alarm_level,
        "channel_levels": channel_levels, "theta": theta, "sequence_size": sequence_size,
        "probation": probation, "rest": rest, "low": low, "high": high,
    }  # fmt: skip
    options = {name: value for name, value in given.items() if value is not None}
    method_type = method_named(method, options)
    engine, read_options = select_engine(device, backend), ReadOptions.of(**reading)
    files = input_files(data)
    inputs: list[PathLike] = [*files, *read_options.files]
    if out is not None:
        if (out := Path(out)).suffix.lower() not in (".csv", ".parquet"):
            named = len(files) == 1
            out = lay_out(files, out, {}, ()).inputs[0].result if named else out / "scores.parquet"
        check_output(out, inputs)

    table = read_table(data, read_options)
    if np.isnan(table.values).all():
        raise TsadError(f"{table.name} has no value to score; check it with `tsad inspect`")
    chosen = method_type.of(options, table)
    results, idle = _score_each_series(table, chosen, engine)
    scored = [part for result in results for part in result.scored()] + [unscored(chunk) for chunk in idle]
    detection = _assembled(table, results, scored, chosen.top)
    detection.method, detection.settings = method, chosen.model_dump()
    if not table.plan.fleet:
        detection._fitted = results[0].outcome.model
    if out is not None:
        metadata = {
            METADATA_KEY: json.dumps(summary(detection)),
            "threshold": json.dumps(detection.threshold),
            "max_gap": json.dumps(detection.max_gap),
        }
        with ResultWriter(
            out, table.plan, columns=Columns(table.channels), metadata=metadata, inputs=inputs
        ) as writer:
            for part in scored:
                writer.write(part)
        log.info(f"Wrote {out}")
    if keep_index:
        take_index(detection, data)
    return detection


def _score_each_series(
    table: Table, method: Method, engine: Engine
) -> tuple[list[SeriesOutcome], list[Chunk]]:
    """The outcomes, and the chunks left unscored. One unfit series does not stop the rest of a fleet."""
    by_series: dict[str | None, list[Chunk]] = {}
    idle = []
    for chunk in table.chunks:
        if chunk.active and chunk.mask.any():
            by_series.setdefault(chunk.series, []).append(chunk)
        else:
            idle.append(chunk)
    results, refusals = [], []
    for series, stretches in by_series.items():
        try:
            results.append(SeriesOutcome(stretches, method.run(stretches, table.channels, engine)))
        except TsadError as error:
            refusals.append(f"{table.name}{'' if series is None else f', series {series}'}: {error}")
            idle += stretches
    if not results:
        check_upright(table.name, table.plan, len(table))
        raise TsadError(refusals[0])
    for refusal in refusals:
        log.warning(refusal)
    return results, idle


def _assembled(
    table: Table, results: list[SeriesOutcome], scored: list[Scored], top: int | None
) -> Detection:
    plan = table.plan
    detection = Detection(results_frame(scored, plan, Columns(table.channels)))
    thresholds = {str(result.stretches[0].series): result.outcome.threshold for result in results}
    detection.threshold = thresholds if plan.fleet else results[0].outcome.threshold
    findings, terms = Findings.of(plan), Terms(tuple(table.channels))
    for part in scored:
        findings.add(ScoredPart.of(part, terms))
    events = findings_tables([findings], EventRules(), terms, fleet=plan.fleet, reason=False).events
    detection.events, detection.max_gap = events.drop(columns="file"), plan.max_gap
    found = [best_first(result.located(result.outcome.findings, plan)) for result in results]
    detection.findings = best_first(pd.concat([findings[:top] for findings in found]))
    detection.details = {
        name: pd.concat(
            [each.located(each.outcome.details[name], plan) for each in results], ignore_index=True
        )
        for name in results[0].outcome.details
    }
    detection.channel_scores = None
    if parts := [each.outcome.channel_scores for each in results if each.outcome.channel_scores is not None]:
        values = np.full(table.values.shape, np.nan)
        values[: sum(map(len, parts))] = np.vstack(parts)  # the active rows come first in `scored`
        rows = np.concatenate([part.chunk.rows for part in scored])
        detection.channel_scores = pd.DataFrame(
            values[np.argsort(rows, kind="stable")], columns=list(table.channels)
        )
    return detection
