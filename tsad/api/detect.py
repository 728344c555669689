"""Finding anomalies in one recording, with no model and no clean history."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Unpack

import numpy as np

from tsad.api.detection import Detection, summary
from tsad.api.input_files import input_files
from tsad.api.scores import take_index
from tsad.archive.naming import lay_out
from tsad.errors import TsadError, log
from tsad.evaluation.results import DETECTION
from tsad.io.opening import Data
from tsad.io.options import ReadArguments, ReadOptions
from tsad.io.output import PathLike, check_output
from tsad.io.results.tables import Columns, results_frame
from tsad.io.results.writer import ResultWriter
from tsad.kernels.engine import select_engine
from tsad.methods.registry import OPTIONS, method_named
from tsad.methods.run import MethodRun
from tsad.training.sentinels import table_without_sentinels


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
    options = {name: value for name, value in locals().items() if name in OPTIONS and value is not None}
    method_type = method_named(method, options)
    engine, read_options = select_engine(device, backend), ReadOptions.of(**reading)
    files = input_files(data)
    inputs: list[PathLike] = [*files, *read_options.files]
    if out is not None:
        if (out := Path(out)).suffix.lower() not in (".csv", ".parquet"):
            named = len(files) == 1
            out = lay_out(files, out, {}, ()).inputs[0].result if named else out / "scores.parquet"
        check_output(out, inputs)

    table = table_without_sentinels(data, read_options)
    if np.isnan(table.values).all():
        raise TsadError(f"{table.name} has no value to score; check it with `tsad inspect`")
    chosen = method_type.of(options, table)
    run, columns = MethodRun(chosen, table, engine), Columns(table.channels)
    detection = Detection(results_frame(run.scored, table.plan, columns))
    detection.method, detection.settings = method, chosen.model_dump()
    detection.threshold, detection.max_gap = run.threshold(), table.plan.max_gap
    detection.events, detection.findings = run.events(), run.findings()
    detection.details, detection.channel_scores = run.details(), run.channel_scores()
    if not table.plan.fleet:
        detection._fitted = run.results[None].model
    if out is not None:
        facts = {
            DETECTION: summary(detection),
            "threshold": detection.threshold,
            "max_gap": detection.max_gap,
        }
        metadata = {key: json.dumps(value) for key, value in facts.items()}
        with ResultWriter(out, table.plan, columns=columns, metadata=metadata, inputs=inputs) as writer:
            for part in run.scored:
                writer.write(part)
        log.info(f"Wrote {out}")
    if keep_index:
        take_index(detection, data)
    return detection
