"""A JSON text and tensors in one safetensors file, with a format number and a checksum.

Nothing in it is code, and nothing is allocated for a size that the file's own length does not bear out.
"""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch

from tsad.errors import TsadError
from tsad.io.output import PathLike, atomic

FORMAT = 2
MAX_HEADER_BYTES = 16 << 20
MAX_MEMBERS = 64


class Parts(NamedTuple):
    format: int
    description: str
    tensors: dict[str, torch.Tensor]

    @property
    def digest(self) -> str:
        digest = hashlib.sha256(self.description.encode())
        for key, tensor in sorted(self.tensors.items()):
            digest.update(f"{key}{tensor.dtype}{list(tensor.shape)}".encode())
            digest.update(tensor.numpy().tobytes())
        return digest.hexdigest()

    def under(self, prefix: str) -> dict[str, torch.Tensor]:
        """The tensors whose names start so, without that start."""
        return {
            key.removeprefix(prefix): value for key, value in self.tensors.items() if key.startswith(prefix)
        }


def plain(tensors: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """Copies on the CPU, as safetensors wants them."""
    return {key: torch.as_tensor(value).detach().cpu().contiguous().clone() for key, value in tensors.items()}


def is_model_file(path: PathLike) -> bool:
    """Whether a file starts as a safetensors file does, whole or not."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        start = file.read(10)
    return start[4:] == b'\0\0\0\0{"'


def write_parts(parts: Parts, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    metadata = {"tsad_format": str(parts.format), "model": parts.description, "sha256": parts.digest}
    with atomic(path, inputs=inputs) as temporary:
        temporary.write_bytes(safetensors.torch.save(parts.tensors, metadata))


def read_parts(path: PathLike) -> Parts:
    """A file's parts, once its format and checksum are known to be right."""
    if not Path(path).is_file():
        raise TsadError(f"{path}: no such model file; `tsad train DATA --out MODEL` makes one")
    if not is_model_file(path):
        raise TsadError(f"{path} is not a tsad model; give a file that `tsad train` wrote")
    with Path(path).open("rb") as file:
        if int.from_bytes(file.read(8), "little") > MAX_HEADER_BYTES:
            raise damaged(path, f"its header is over {MAX_HEADER_BYTES >> 20} MiB")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            version = _format(metadata.get("tsad_format", ""), path)
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        parts = Parts(version, metadata.get("model", ""), tensors)
        intact = metadata.get("sha256") == parts.digest
    except (safetensors.SafetensorError, TypeError, RuntimeError):
        raise damaged(path, "it is cut short or garbled") from None
    if not intact:
        raise damaged(path, "its checksum does not match")
    return parts


def damaged(path: PathLike, why: str) -> TsadError:
    return TsadError(f"{path} is a damaged model file: {why}; copy or export it again")


def _format(version: str, path: PathLike) -> int:
    if not version.isdecimal() or len(version) > 9:
        raise TsadError(f"{path} holds tensors but is not a tsad model; give a file that `tsad train` wrote")
    if int(version) > FORMAT:
        raise TsadError(
            f"{path} is a model of format {version}, newer than this tsad's {FORMAT}; upgrade tsad"
        )
    return int(version)
