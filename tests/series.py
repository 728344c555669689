"""Small seeded series, and recipes that train on them in a moment."""

import numpy as np
import pandas as pd

HUNG = 1800
"""Seconds after which a test stops waiting for another thread or process. No machine is that slow."""
BRIEF = {"trainer": {"epochs": 2, "batches": 6}}
NO_NETWORKS = {
    "members": [
        {"kind": "neighbours", "name": "shapes", "bank": 256},
        {"kind": "neighbours", "name": "levels", "view": "level", "longest": 16, "bank": 128, "weight": 0.3},
    ]
}


def waves(rows, channels=3, seed=0, noise=0.05, period=40):
    """Noisy sines of one period, in channels a, b, c and so on."""
    angle = 2 * np.pi * np.arange(rows)[:, None] / period + np.arange(channels)
    values = np.sin(angle) + noise * np.random.default_rng(seed).standard_normal((rows, channels))
    return pd.DataFrame(values, columns=[chr(ord("a") + channel) for channel in range(channels)])


def timed(frame, step="1min", start="2024-01-01"):
    return frame.assign(time=pd.date_range(start, periods=len(frame), freq=step))


def assert_agree(ours, theirs, threshold):
    """The tolerance within which chunk size, back end and saving may move a score."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    np.testing.assert_array_equal(np.isnan(ours), np.isnan(theirs))
    assert np.nanmax(np.abs(ours - theirs) / np.maximum(theirs, threshold)) <= 1e-3
