"""A JSON text and tensors in one safetensors file, with a format number and a checksum.

Nothing in it is code, and nothing is allocated for a size that the file's own length does not bear out.
"""

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
import torch

from tsad.errors import TsadError
from tsad.io.formats.detection import starts_like_model
from tsad.io.output import PathLike, atomic

FORMAT = 3
MAX_MEMBERS = 64


class Kind(NamedTuple):
    """What a file holds."""

    noun: str
    format_key: str
    text_key: str
    remedy: str
    outline: Callable[[np.ndarray], str] = lambda array: f"torch.{array.dtype}{list(array.shape)}"
    """How an array's type and shape enter the checksum."""
    max_header_bytes: int = 100_000_000  # which is safetensors' own limit


MODEL = Kind(
    "model", "tsad_format", "model", "give a file that `tsad train` wrote", max_header_bytes=16 << 20
)
REPLAY = Kind("replay buffer", "tsad_replay_format", "replay", "put the model's own there")
STATE = Kind(
    "stream state",
    "tsad_stream_format",
    "state",
    "name a new file to start afresh",
    lambda array: f"{array.dtype}{array.shape}",
)


class Parts(NamedTuple):
    format: int
    description: str
    tensors: dict[str, torch.Tensor]
    kind: Kind = MODEL

    @property
    def digest(self) -> str:
        digest = hashlib.sha256(self.description.encode())
        for key, tensor in sorted(self.tensors.items()):
            digest.update(f"{key}{self.kind.outline(tensor.numpy())}".encode())
            digest.update(tensor.numpy().tobytes())
        return digest.hexdigest()

    def under(self, prefix: str) -> dict[str, torch.Tensor]:
        """The tensors whose names start so, without that start."""
        return {
            key.removeprefix(prefix): value for key, value in self.tensors.items() if key.startswith(prefix)
        }

    def packed(self) -> bytes:
        metadata = {self.kind.format_key: str(self.format), self.kind.text_key: self.description}
        arrays = {key: tensor.contiguous().numpy() for key, tensor in self.tensors.items()}
        return safetensors.numpy.save(arrays, metadata | {"sha256": self.digest})


def plain(tensors: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """Copies on the CPU, as safetensors wants them."""
    return {key: torch.as_tensor(value).detach().cpu().contiguous().clone() for key, value in tensors.items()}


def is_model_file(path: PathLike) -> bool:
    """Whether a file starts as a safetensors file does, whole or not."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return starts_like_model(file.read(10))


def holds(path: PathLike, kind: Kind) -> bool:
    """Whether a file's header says that it is of this kind, whole or not."""
    if not is_model_file(path):
        return False
    with Path(path).open("rb") as file:
        header = file.read(min(int.from_bytes(file.read(8), "little"), kind.max_header_bytes))
    return f'"{kind.format_key}":'.encode() in header


def write_parts(parts: Parts, path: PathLike) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(parts.packed())


def read_parts(path: PathLike, kind: Kind = MODEL) -> Parts:
    """A file's parts, once its format and checksum are known to be right."""
    foreign = TsadError(f"{path} is not a tsad {kind.noun}; {kind.remedy}")
    if not Path(path).is_file():
        raise TsadError(f"{path}: no such {kind.noun} file; {kind.remedy}")
    if not is_model_file(path):
        raise foreign
    with Path(path).open("rb") as file:
        if int.from_bytes(file.read(8), "little") > kind.max_header_bytes:
            raise damaged(path, f"its header is over {kind.max_header_bytes >> 20} MiB", kind)
    try:
        with safetensors.safe_open(path, "np") as file:
            metadata = file.metadata() or {}
            version = metadata.get(kind.format_key, "")
            if not version.isdecimal() or len(version) > 9:
                raise foreign
            if int(version) > FORMAT:
                raise TsadError(
                    f"{path} is a {kind.noun} of format {version}, newer than this tsad's {FORMAT}; "
                    "upgrade tsad"
                )
            tensors = {key: torch.from_numpy(file.get_tensor(key).copy()) for key in file.keys()}  # noqa: SIM118
        parts = Parts(int(version), metadata.get(kind.text_key, ""), tensors, kind)
        intact = metadata.get("sha256") == parts.digest
    except (safetensors.SafetensorError, TypeError, AttributeError, RuntimeError):
        raise damaged(path, "it is cut short or garbled", kind) from None
    if not intact:
        raise damaged(path, "its checksum does not match", kind)
    return parts


def damaged(path: PathLike, why: str, kind: Kind = MODEL) -> TsadError:
    return TsadError(f"{path} is a damaged {kind.noun} file: {why}; put a sound copy there")
