"""How well scores and flags agree with labels. Every row counts for itself: there is no point adjustment."""

import math
from typing import Any

import numpy as np
import pandas as pd

from tsad.errors import TsadError
from tsad.evaluation.labels import line_up
from tsad.evaluation.results import Results
from tsad.evaluation.vus import vus
from tsad.io.durations import describe_seconds, to_rows
from tsad.io.notes import plural
from tsad.io.options import ReadOptions

Figures = dict[str, Any]
"""None stands for a figure that is undefined, such as the recall of labels that hold no anomaly."""

VUS_WINDOW = 100
_WIDEST_WINDOW = 10_000  # the cost grows with its square
BASELINE = "flag_all_"
"""The prefix of what flagging every row would score."""
TITLES = {
    "precision": "Precision",
    "recall": "Recall",
    "f1": "F1",
    "f_beta": "F-beta",
    "accuracy": "Accuracy",
    "false_alarm_rate": "False-alarm rate",
    "missed_alarm_rate": "Missed-alarm rate",
    "event_recall": "Event recall",
    "auc_pr": "AUC-PR",
    "vus_pr": "VUS-PR",
    "vus_roc": "VUS-ROC",
}
"""The figures that run from 0 to 1, and have a baseline."""


def assess(
    results: Results,
    labels: Any,
    options: ReadOptions,
    *,
    threshold: float | None = None,
    beta: float = 1.0,
    vus_window: int | str = VUS_WINDOW,
) -> Figures:
    """All figures of a result against its labels."""
    if not (math.isfinite(beta) and 0 < beta < 1e6):
        raise TsadError(f"--beta must be a positive number, such as 0.5 or 2, not {beta}")
    rows, label, opens, step = line_up(results, labels, options)
    if (window := to_rows(vus_window, step, "--vus-window")) > _WIDEST_WINDOW:
        raise TsadError(f"--vus-window is {window:,} rows; give at most {_WIDEST_WINDOW:,}")
    score, flags, seconds = rows["score"].to_numpy(float), results.flags(rows, threshold), None
    if results.has_dates:
        seconds = ((rows["time"] - rows["time"].iloc[0]) / pd.Timedelta(seconds=1)).to_numpy(float)

    def figures(score: np.ndarray, flags: np.ndarray) -> Figures:
        of_flags = _of_rows(flags, label, beta) | _of_events(flags, label, opens, seconds)
        return of_flags | _of_ranking(score, label, window)

    everything = np.ones(len(label), bool)
    ours = figures(score, ~everything if flags is None else flags)
    if flags is None:
        ours = dict.fromkeys(ours) | {key: ours[key] for key in ("events", "auc_pr", "vus_pr", "vus_roc")}
    baseline = figures(np.zeros(len(label)), everything)
    return {
        "rows": len(label),
        "anomalous_rows": int(label.sum()),
        "unscored_rows": int(np.isnan(score).sum()),
        **ours,
        **{BASELINE + key: baseline[key] for key in TITLES},
        "beta": beta,
        "vus_window": window,
    }


def comparison(figures: Figures) -> list[tuple[str, str, str]]:
    """Each figure's title, its value and its baseline, as text."""
    titles = TITLES | {"f_beta": f"F{figures['beta']:g}"}
    return [
        (title, _text(figures[key]), _text(figures[BASELINE + key]))
        for key, title in titles.items()
        if key != "f_beta" or figures["beta"] != 1
    ]


def in_words(figures: Figures) -> list[str]:
    """The counts behind the figures, as sentences."""
    rows = f"{plural(figures['rows'], 'row')}: {figures['anomalous_rows']:,} labelled anomalous"
    if figures["flagged_rows"] is not None:
        rows += f", {figures['flagged_rows']:,} flagged, {figures['true_positives']:,} both"
    sentences = [rows + "."]
    if figures["unscored_rows"]:
        sentences.append(f"Rows with no score ({figures['unscored_rows']:,}) count as not flagged.")
    if figures["event_recall"] is not None:
        found = f"Found {figures['events_found']:,} of {plural(figures['events'], 'labelled event')}"
        if (delay := figures["mean_delay_rows"]) is not None:
            seconds = figures["mean_delay_seconds"]
            found += f", with a mean delay of {delay:,.1f} rows"
            found += f" ({describe_seconds(seconds)})" if seconds else ""
        sentences.append(found + ".")
    if figures["vus_pr"] is not None:
        sentences.append(f"VUS allows buffers of up to {plural(figures['vus_window'], 'row')}.")
    return sentences


def _of_rows(flags: np.ndarray, label: np.ndarray, beta: float) -> Figures:
    hits, flagged, anomalous = int((flags & label).sum()), int(flags.sum()), int(label.sum())
    false, missed = flagged - hits, anomalous - hits
    quiet = len(label) - anomalous - false

    def f_score(beta: float) -> float | None:
        return _share((1 + beta**2) * hits, beta**2 * anomalous + flagged)

    return {
        "flagged_rows": flagged,
        "true_positives": hits,
        "false_positives": false,
        "false_negatives": missed,
        "true_negatives": quiet,
        "precision": hits / flagged if flagged else 0.0 if anomalous else None,
        "recall": _share(hits, anomalous),
        "f1": f_score(1),
        "f_beta": f_score(beta),
        "accuracy": (hits + quiet) / len(label),
        "false_alarm_rate": _share(false, false + quiet),
        "missed_alarm_rate": _share(missed, anomalous),
    }


def _of_events(
    flags: np.ndarray, label: np.ndarray, opens: np.ndarray, seconds: np.ndarray | None
) -> Figures:
    """An event is a run of labelled rows. It is found at its first flagged row."""
    starts = np.flatnonzero(label & (opens | ~np.r_[False, label[:-1]]))
    hits = np.flatnonzero(flags & label)
    found, first = np.unique(np.searchsorted(starts, hits, "right") - 1, return_index=True)

    def delay(clock: np.ndarray | None) -> float | None:
        if clock is None or not len(found):
            return None
        return float(np.mean(clock[hits[first]] - clock[starts[found]]))

    return {
        "events": len(starts),
        "events_found": len(found),
        "event_recall": _share(len(found), len(starts)),
        "mean_delay_rows": delay(np.arange(len(label))),
        "mean_delay_seconds": delay(seconds),
    }


def _of_ranking(score: np.ndarray, label: np.ndarray, window: int) -> Figures:
    if label.all() or not label.any():
        return dict.fromkeys(("auc_pr", "vus_pr", "vus_roc"))
    from sklearn.metrics import average_precision_score  # which takes a second to import

    volumes, ranks = vus(label, score, window), pd.Series(score).rank(na_option="top")  # empty scores lowest
    precision = float(average_precision_score(label, ranks))
    return {"auc_pr": precision, "vus_pr": volumes.pr, "vus_roc": volumes.roc}


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _text(figure: float | None) -> str:
    return "-" if figure is None else f"{figure:.3f}" if figure == 0 or figure >= 0.001 else f"{figure:.1e}"
