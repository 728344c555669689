"""How many workers feed the cards, which card each worker takes, and knowing when one has failed."""

import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

import torch

from tsad.archive.naming import Input
from tsad.errors import TsadError
from tsad.kernels.engine import select_engine
from tsad.scoring.passes import CardFull

_FAILED = re.compile(
    r"CUDA (\w+ )?error|cudaError[A-Z]|CUDA_ERROR_|CU(BLAS|DNN|SOLVER)_STATUS_(EXEC|INTERNAL)"
)
_FULL = re.compile(r"CUDA.*(out.of.memory|MemoryAllocation)|CU\w+_ALLOC(ATION)?_FAILED", re.IGNORECASE)
_WORKERS_A_CARD = 4  # each keeps a CUDA context and a batch on it
_CORES_A_WORKER = 2  # it reads and writes in threads of their own
_BYTES_A_WORKER = 500 << 20  # about what one reads while another starts
_LEAST_FILE_BYTES = 512 << 10  # opening a file and writing its result take as long as reading so many


class CardFailed(TsadError):
    """A CUDA error that lasts, or a card with no room. It says nothing about the task that met it."""

    def with_no_worker_left(self) -> TsadError:
        return TsadError(
            f"{self}, and no worker is left; finished work is kept, "
            "so score again in a new process, or with --device cpu"
        )


def card_failure(error: Exception, device: object) -> CardFailed | None:
    """What an error of torch's or CuPy's amounts to, if it is the card's.

    A scorer halves its batch when memory runs out, so a lack that gets this far is one that no batch avoids.
    """
    text = str(error)
    if isinstance(error, CardFull) or (isinstance(error, RuntimeError) and _FULL.search(text)):
        return CardFailed(f"{device} has no room for a worker")
    if isinstance(error, RuntimeError) and _FAILED.search(text):
        return CardFailed(f"{device} failed ({text.strip().splitlines()[0]})")
    return None


def feeders(inputs: Sequence[Input], cards: int, cores: int) -> int:
    """How many workers read and write for the cards. A core does that far more slowly than a card can score.

    Each must have enough to do to be worth starting, and only Parquet can be read in parts.
    """
    sizes = [max(file.size, _LEAST_FILE_BYTES) for file in inputs]
    whole = [
        size for file, size in zip(inputs, sizes, strict=True) if file.path.suffix not in (".parquet", ".pq")
    ]
    with_work = round(sum(sizes) / max([_BYTES_A_WORKER, *whole]))
    return max(1, min(with_work, cores // _CORES_A_WORKER, cards * _WORKERS_A_CARD))


def devices(device: str, workers: int) -> list[str]:
    """A device for each worker: the cards in turn, unless one was named."""
    chosen = select_engine(device).device
    if chosen.type == "cuda" and chosen.index is None:
        return [f"cuda:{number % torch.cuda.device_count()}" for number in range(workers)]
    return [str(chosen)] * workers


def claim_device(device: str, shared: Path) -> str:
    """The device of a cluster's worker. Those of one machine count themselves in a folder that all see."""
    for number in count():
        with suppress(FileExistsError):
            (shared / f"worker-{socket.gethostname()}-{number}").touch(exist_ok=False)
            break
    return devices(device, number + 1)[number]
