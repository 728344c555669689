"""Timing work inside this process."""

import time
from collections.abc import Callable


def best_seconds(*jobs: Callable[[], object], repeats: int) -> list[float]:
    """Each job's best time. The jobs take turns, so that a busy spell of the machine slows all alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for number, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[number] = min(best[number], time.perf_counter() - start)
    return best
