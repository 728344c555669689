"""The time and peak memory of one `tsad` command in a process of its own."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass

_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")
_PEAK_MEMORY = (
    "import os, sys; "
    "job = os.spawnv(os.P_NOWAIT, sys.executable, [sys.executable, *sys.argv[1:]]); "
    "_, status, usage = os.wait4(job, 0); "
    "print(usage.ru_maxrss); sys.exit(os.waitstatus_to_exitcode(status))"
)
"""A child's peak memory starts at its parent's, so a small process stands between this one and the job."""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


def run_tsad(*arguments: object, threads: int | None = None) -> Cost:
    environment = os.environ | (dict.fromkeys(_THREAD_LIMITS, str(threads)) if threads else {})
    command = [sys.executable, "-c", _PEAK_MEMORY, "-m", "tsad", *map(str, arguments)]
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"tsad {arguments[0]} failed: {done.stderr}")
    peak = int(done.stdout.split()[-1]) * (1 if sys.platform == "darwin" else 1024)
    return Cost(time.perf_counter() - start, peak / 1e6)
