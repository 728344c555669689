"""The table that scoring returns."""

import pandas as pd


class Scores(pd.DataFrame):
    """A DataFrame with one row for each input row, in input order.

    Its columns are `series` (for a fleet), `time` (or `row`), `score`, `anomaly` and `top_channel`.
    Anything derived from it, such as a slice, is a plain DataFrame.
    """

    _metadata = ["threshold", "events"]  # noqa: RUF012

    threshold: float | dict[str, float]
    """The score above which a row is flagged; for a fleet, one for each series."""
    events: pd.DataFrame
    """The flagged rows merged into events, worst first."""
