"""New alarms from saved scores."""

import pandas as pd

from tsad.alarms.events import MERGE_GAP, EventFinder, events_table, worst_first
from tsad.errors import TsadError
from tsad.evaluation.results import Results, archive_files
from tsad.io.durations import to_rows
from tsad.io.output import PathLike, check_output, table_format, write_table
from tsad.io.recording import Data


def events(
    scores: Data,
    *,
    out: PathLike | None = None,
    threshold: float | None = None,
    min_duration: int | str | None = None,
    merge_gap: int | str | None = None,
    max_gap: str | None = None,
) -> pd.DataFrame:
    """Merge flagged rows into events, without scoring again.

    Args:
        scores: A result file, a folder of them, or a DataFrame. Files are read in chunks.
        out: A .csv or .parquet file to write the events to as well.
        threshold: Flag the scores above this, instead of the model's. Rows that a rule on the values
            flagged, such as `stuck`, stay flagged.
        min_duration: Drop events shorter than this: rows, or a time such as "5min". By default the model's,
            where the result knows it, and else 1.
        merge_gap: Join flagged rows that have at most this much between them; the model's, or 10.
        max_gap: The longest pause in the recording that an event may span; 20 steps by default.

    Returns:
        A row for each event, worst first: `file` (for a folder), `series` (for a fleet), `start`, `end`,
        `peak`, `rows`, `score`, `top_channel`, `channels` and, if the result has one, `reason`. A result
        keeps only each row's top channel, so the shares in `channels` are those of the rows that each led.

    Example:
        >>> tsad.events([0, 3, 4, 0, 0, 0, 2], threshold=1, merge_gap=2)[["start", "end", "score"]]
           start  end  score
        0      1    2    4.0
        1      6    6    2.0
    """
    files = archive_files(scores)
    results = [Results(scores)] if files is None else [Results(file.path) for file in files]
    inputs = [each.path for each in results if each.path is not None]
    if out is not None:
        table_format(out)
        check_output(out, inputs)
    tables = [_events_of(each, threshold, min_duration, merge_gap, max_gap) for each in results]
    table = tables[0]
    if files is not None:
        table = _together({file.relative.as_posix(): each for file, each in zip(files, tables, strict=True)})
    if out is not None:
        write_table(table, out, inputs=inputs)
    return table


def _events_of(
    results: Results,
    threshold: float | None,
    min_duration: int | str | None,
    merge_gap: int | str | None,
    max_gap: str | None,
) -> pd.DataFrame:
    min_duration = results.stored.get("min_duration", 1) if min_duration is None else min_duration
    merge_gap = results.stored.get("merge_gap", MERGE_GAP) if merge_gap is None else merge_gap
    with results.in_time_order(threshold, max_gap) as ordered:
        try:
            least = to_rows(min_duration, ordered.step, "--min-duration")
            finder = EventFinder(len(ordered.channels), to_rows(merge_gap, ordered.step, "--merge-gap"))
        except TsadError as error:
            raise TsadError(f"{results.name}: {error.args[0].removesuffix(', or --time COL')}") from None
        for scored in ordered:
            finder.add(scored)
    return events_table(
        finder.events,
        ordered.channels,
        results.position_type,
        fleet=results.fleet,
        min_rows=least,
        reason="reason" in results.columns,
    )


def _together(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One table for many files. Where their clocks differ in kind or zone, the times become text."""
    if len({table["start"].dtype for table in tables.values()}) > 1:
        as_text = dict.fromkeys(("start", "end", "peak"), "string")
        tables = {name: table.astype(as_text) for name, table in tables.items()}
    whole = pd.concat(tables, names=["file"]).reset_index("file")
    return worst_first(whole)
