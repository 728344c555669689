"""Measuring scores against known anomalies, or against a maintenance log."""

from typing import Any

from tsad.errors import TsadError, log
from tsad.evaluation.backtest import backtest
from tsad.evaluation.metrics import VUS_WINDOW, assess
from tsad.evaluation.results import Results
from tsad.io.opening import Data
from tsad.io.options import ReadOptions


def evaluate(
    scores: Data,
    labels: Data | None = None,
    *,
    failures: Data | None = None,
    horizon: int | str | None = None,
    look_ahead: int | None = None,
    threshold: float | None = None,
    beta: float = 1.0,
    vus_window: int | str = VUS_WINDOW,
    **reading: Any,
) -> dict[str, Any]:
    """Compare scores with labels, row by row and with no point adjustment; or with a log of failures.

    Args:
        scores: A result file, a DataFrame with a `score` column, or one number for each row.
        labels: The recording with its label column, a table or pairs of start and end times, or a 0 or 1
            for each row of the scores.
        failures: Instead of labels, a file or DataFrame with one failure time a row, and for a fleet a
            column of assets; or a list of times.
        horizon: How long before a failure an alarm counts as its warning: a time such as "7d", or rows.
        look_ahead: The rows that the model reads past a row before it scores it, which are taken off each
            lead. A model's Parquet results and `Scores` record it, and its CSV results need it given.
        threshold: Flag the scores above this, instead of the rows that were flagged.
        beta: How many times more recall counts than precision in `f_beta`.
        vus_window: The widest buffer around an anomaly, in rows or as a time.
        **reading: How to read `labels` or `failures`, as in `tsad.inspect`. `label` names the column of
            labels, and `time` and `series` name a log's columns.

    Returns:
        A dict, in which an undefined figure is None.

        With labels, the keys include `precision`, `recall`, `f1`, `f_beta`, `accuracy`, `false_alarm_rate`,
        `missed_alarm_rate`, `event_recall`, `auc_pr`, `vus_pr` and `vus_roc`; each again after `flag_all_`,
        for flagging every row; and `mean_delay_rows` and `mean_delay_seconds`. A row with no score counts
        as the lowest, and as not flagged.

        With failures, they include `failures`, `failures_warned`, `leads` (a dict for each failure),
        `median_lead_seconds`, `false_events` and `false_events_per_30_days`.

    Example:
        >>> figures = tsad.evaluate([0.1, 0.9, 0.8, 0.2], [0, 1, 0, 0], threshold=0.5)
        >>> figures["precision"], figures["recall"], figures["flag_all_precision"]
        (0.5, 1.0, 0.25)
        >>> tsad.evaluate([0, 0, 3, 4, 5, 6], failures=[5], horizon=4, look_ahead=1, threshold=1)["leads"]
        [{'time': 5, 'warned': True, 'lead_rows': 2.0, 'lead_seconds': None}]
    """
    options = ReadOptions.of(**reading)
    if (labels is None) == (failures is None):
        raise TsadError("give either --labels, for known anomalies, or --failures, for a maintenance log")
    if failures is not None:
        if horizon is None:
            raise TsadError(
                "say how long before a failure an alarm counts as its warning, as in --horizon 7d"
            )
        return backtest(Results(scores), failures, options, horizon, look_ahead, threshold)
    if horizon is not None or look_ahead is not None:
        raise TsadError("--horizon and --look-ahead go with --failures; leave them out with --labels")
    figures = assess(Results(scores), labels, options, threshold=threshold, beta=beta, vus_window=vus_window)
    if figures["anomalous_rows"] == 0:
        log.warning("the labels mark none of these rows as anomalous, so only false alarms can be measured")
    elif figures["anomalous_rows"] == figures["rows"]:
        log.warning("the labels mark every row as anomalous, so false alarms and ranking cannot be measured")
    return figures
