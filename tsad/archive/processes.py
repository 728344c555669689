"""Starting worker processes. Nothing heavy is imported here, so that they can start before torch is loaded.

They are plain subprocesses. Unlike those of `multiprocessing`, they do not import the user's script, and
they end as soon as their pipe closes, so that a killed job leaves none behind. Those of loky 3.7
outlive a job that is killed, and when one of them dies, the tasks of all the others fail.
"""

import atexit
import gc
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from itertools import islice
from pathlib import Path

_SERVE = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "  # Ctrl-C is the parent's to handle
    "from tsad.archive.processes import import_quickly; import_quickly('tsad.archive.workers'); "
    "from tsad.archive.workers import serve; serve()"
)
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_SMALL_BYTES = 1 << 20
_SMALL_FILES_A_WORKER = 250  # about what one scores while another starts
_MOST_UNASKED = 4  # each takes about half a gigabyte
_SPINS = "1000"
"""How long torch's threads spin before they sleep. With OpenMP's default, a job on a machine where another
program holds a core takes ten times as long, since they spin on the core that their partner needs."""
_spares: list[subprocess.Popen[bytes]] = []


@contextmanager
def head_start(workers: int | None, inputs: Sequence[Path] = ()) -> Iterator[None]:
    """Let a job's other processes spend their seconds of imports while this one spends its own."""
    cores = os.cpu_count() or 1
    workers = workers or suited_to(_glance_at(inputs), cores)
    _spares.extend(_launch(max(1, cores // workers)) for _ in range(min(workers, cores) - 1))
    try:
        import_quickly("tsad.api.scoring")
        yield
    finally:
        while _spares:
            end(_spares.pop())


def suited_to(sizes: Sequence[int], cores: int) -> int:
    """Threads share the work on a large file. A small one's is mostly Python's, and needs processes."""
    small = sum(size < _SMALL_BYTES for size in sizes)
    if sum(size for size in sizes if size >= _SMALL_BYTES) > small * _SMALL_BYTES / 8:
        return 1  # large files are much of the job, and would lose threads
    return max(1, min(small // _SMALL_FILES_A_WORKER, cores, _MOST_UNASKED))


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


def _glance_at(inputs: Sequence[Path]) -> list[int]:
    """The sizes of some of the files, as a guess at what the job will find."""
    files = (file for path in inputs for file in (path.iterdir() if path.is_dir() else [path]))
    try:
        glanced = islice(files, _MOST_UNASKED * _SMALL_FILES_A_WORKER)
        return [file.stat().st_size for file in glanced if file.is_file()]
    except OSError:
        return []


def _launch(threads: int) -> subprocess.Popen[bytes]:
    environment = dict.fromkeys(_THREAD_LIMITS, str(threads)) | dict(os.environ)
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, "-P", "-c", _SERVE]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
