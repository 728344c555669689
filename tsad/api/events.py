"""New alarms from saved scores."""

import pandas as pd

from tsad.api.input_files import paths_among
from tsad.evaluation.events import Changes, saved_events
from tsad.evaluation.results import Results, archive_files
from tsad.io.opening import Data
from tsad.io.output import PathLike, check_output, table_format, write_table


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
        max_gap: The longest pause in the recording that an event may span; by default the one that it was
            scored with, or 20 steps.

    Returns:
        A row for each event, worst first: `file` (for a folder), `series` (for a fleet), `start`, `end`,
        `peak`, `rows`, `score`, `top_channel`, `channels` and, if the result has one, `reason`, `value`,
        `expected`, `excess`, `incident` and `summary`. With a new `threshold` or from a CSV file, the
        shares in `channels` are those of the rows that each led, and no value, shift or trend is known.

    Example:
        >>> tsad.events([0, 3, 4, 0, 0, 0, 2], threshold=1, merge_gap=2)[["start", "end", "score"]]
           start  end  score
        0      1    2    4.0
        1      6    6    2.0
    """
    files = archive_files(scores)
    sources = {"": scores} if files is None else {file.relative.as_posix(): file.path for file in files}
    results, inputs = {name: Results(each) for name, each in sources.items()}, paths_among(*sources.values())
    if out is not None:
        table_format(out)
        check_output(out, inputs)
    table = saved_events(results, Changes(threshold, max_gap, min_duration, merge_gap))
    if files is None:
        table = table.drop(columns="file")
    if out is not None:
        write_table(table, out, inputs=inputs)
    return table
