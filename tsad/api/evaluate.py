"""Measuring scores against known anomalies."""

from typing import Any

from tsad.errors import log
from tsad.evaluation.assess import VUS_WINDOW, assess
from tsad.evaluation.results import Results
from tsad.io.options import ReadOptions
from tsad.io.recording import Data


def evaluate(
    scores: Data,
    labels: Data,
    *,
    threshold: float | None = None,
    beta: float = 1.0,
    vus_window: int | str = VUS_WINDOW,
    **reading: Any,
) -> dict[str, Any]:
    """Compare scores with labels, row by row and with no point adjustment.

    The keys include `precision`, `recall`, `f1`, `f_beta`, `accuracy`, `false_alarm_rate`,
    `missed_alarm_rate`, `event_recall`, `auc_pr`, `vus_pr` and `vus_roc`; each again after `flag_all_`, for
    flagging every row; and `mean_delay_rows` and `mean_delay_seconds`. An undefined figure is None. A row
    with no score counts as the lowest, and as not flagged.

    Args:
        scores: A result file, a DataFrame with a `score` column, or one number for each row.
        labels: The recording with its label column, a table or pairs of start and end times, or a 0 or 1
            for each row of the scores.
        threshold: Flag the scores above this, instead of the rows that were flagged.
        beta: How many times more recall counts than precision in `f_beta`.
        vus_window: The widest buffer around an anomaly, in rows or as a time.
        reading: How to read `labels`, as in `tsad.train`; `label` names its column.

    >>> figures = evaluate([0.1, 0.9, 0.8, 0.2], [0, 1, 0, 0], threshold=0.5)
    >>> figures["precision"], figures["recall"], figures["flag_all_precision"]
    (0.5, 1.0, 0.25)
    """
    options = ReadOptions.of(**reading)
    figures = assess(Results(scores), labels, options, threshold=threshold, beta=beta, vus_window=vus_window)
    if figures["anomalous_rows"] == 0:
        log.warning("the labels mark none of these rows as anomalous, so only false alarms can be measured")
    elif figures["anomalous_rows"] == figures["rows"]:
        log.warning("the labels mark every row as anomalous, so false alarms and ranking cannot be measured")
    return figures
