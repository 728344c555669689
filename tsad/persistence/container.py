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

FORMAT = 3
MAX_HEADER_BYTES = 16 << 20
MAX_MEMBERS = 64


class Kind(NamedTuple):
    """What a file holds."""

    noun: str
    format_key: str
    text_key: str
    remedy: str


MODEL = Kind("model", "tsad_format", "model", "give a file that `tsad train` wrote")
REPLAY = Kind("replay buffer", "tsad_replay_format", "replay", "put the model's own there")


class Parts(NamedTuple):
    format: int
    description: str
    tensors: dict[str, torch.Tensor]
    kind: Kind = MODEL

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

    def packed(self) -> bytes:
        metadata = {self.kind.format_key: str(self.format), self.kind.text_key: self.description}
        return safetensors.torch.save(self.tensors, metadata | {"sha256": self.digest})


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


def holds(path: PathLike, kind: Kind) -> bool:
    """Whether a file's header says that it is of this kind, whole or not."""
    if not is_model_file(path):
        return False
    with Path(path).open("rb") as file:
        header = file.read(min(int.from_bytes(file.read(8), "little"), MAX_HEADER_BYTES))
    return f'"{kind.format_key}":'.encode() in header


def write_parts(parts: Parts, path: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
    with atomic(path, inputs=inputs) as temporary:
        temporary.write_bytes(parts.packed())


def read_parts(path: PathLike, kind: Kind = MODEL) -> Parts:
    """A file's parts, once its format and checksum are known to be right."""
    foreign = TsadError(f"{path} is not a tsad {kind.noun}; {kind.remedy}")
    if not Path(path).is_file():
        raise TsadError(f"{path}: no such {kind.noun} file; {kind.remedy}")
    if not is_model_file(path):
        raise foreign
    with Path(path).open("rb") as file:
        if int.from_bytes(file.read(8), "little") > MAX_HEADER_BYTES:
            raise damaged(path, f"its header is over {MAX_HEADER_BYTES >> 20} MiB", kind)
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            version = metadata.get(kind.format_key, "")
            if not version.isdecimal() or len(version) > 9:
                raise foreign
            if int(version) > FORMAT:
                raise TsadError(
                    f"{path} is a {kind.noun} of format {version}, newer than this tsad's {FORMAT}; "
                    "upgrade tsad"
                )
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        parts = Parts(int(version), metadata.get(kind.text_key, ""), tensors, kind)
        intact = metadata.get("sha256") == parts.digest
    except (safetensors.SafetensorError, TypeError, RuntimeError):
        raise damaged(path, "it is cut short or garbled", kind) from None
    if not intact:
        raise damaged(path, "its checksum does not match", kind)
    return parts


def damaged(path: PathLike, why: str, kind: Kind = MODEL) -> TsadError:
    return TsadError(f"{path} is a damaged {kind.noun} file: {why}; put a sound copy there")
