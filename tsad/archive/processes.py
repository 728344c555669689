"""Starting worker processes. Nothing heavy is imported here, so that they can start before torch is loaded.

They are plain subprocesses. Unlike those of `multiprocessing`, they do not import the user's script, and
they end as soon as their pipe closes, so that a killed job leaves none behind.
"""

import atexit
import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

_SERVE = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "  # Ctrl-C is the parent's to handle
    "from tsad.archive.processes import import_quickly; import_quickly('tsad.archive.workers'); "
    "from tsad.archive.workers import serve; serve()"
)
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_SPINS = "1000"
"""How long torch's threads spin before they sleep. With OpenMP's default, a job on a machine where another
program holds a core takes ten times as long, since they spin on the core that their partner needs."""
_spares: list[subprocess.Popen[bytes]] = []


@contextmanager
def head_start(workers: int | None) -> Iterator[None]:
    """Let a job's other processes spend their seconds of imports while this one spends its own."""
    cores, workers = os.cpu_count() or 1, workers or 1
    _spares.extend(_launch(max(1, cores // workers)) for _ in range(min(workers, cores) - 1))
    try:
        import_quickly("tsad.api.scoring")
        yield
    finally:
        while _spares:
            end(_spares.pop())


def import_quickly(module: str) -> None:
    """Import without the garbage collector, whose searches of torch's objects take a quarter of start-up.

    The effects last and are global, so this is for tsad's own processes, not for a user's.
    """
    if module in sys.modules:
        return
    os.environ.setdefault("GOMP_SPINCOUNT", _SPINS)
    gc.disable()
    try:
        import_module(module)
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)


def start(threads: int) -> subprocess.Popen[bytes]:
    """A process that waits for its setup on stdin."""
    try:
        return _spares.pop()
    except IndexError:
        return _launch(threads)


def end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()


def _launch(threads: int) -> subprocess.Popen[bytes]:
    environment = dict.fromkeys(_THREAD_LIMITS, str(threads)) | dict(os.environ)
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, "-P", "-c", _SERVE]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
