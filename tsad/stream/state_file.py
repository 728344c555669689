"""A stream's saved state: JSON whose arrays lie beside it in one safetensors file."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from tsad.errors import TsadError
from tsad.io.output import atomic

FORMAT = 1
_MARK = "tsad_stream_format"


def save_state(state: dict[str, Any], path: Path) -> None:
    arrays: dict[str, np.ndarray] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        key, is_time = str(len(arrays)), value.dtype.kind == "M"
        arrays[key] = np.ascontiguousarray(value.view(np.int64) if is_time else value)
        return {"$array": key, "times": is_time}

    text = json.dumps(state, default=set_aside)
    metadata = {_MARK: str(FORMAT), "state": text, "sha256": _digest(text, arrays)}
    with atomic(path) as temporary:
        temporary.write_bytes(safetensors.numpy.save(arrays, metadata))


def load_state(path: Path) -> dict[str, Any]:
    def put_back(value: dict[str, Any]) -> Any:
        if "$array" not in value:
            return value
        return arrays[value["$array"]].view("datetime64[ns]") if value["times"] else arrays[value["$array"]]

    foreign = TsadError("it is not the state of a stream, or is damaged; name a new file to start afresh")
    try:
        with safetensors.safe_open(path, "np") as file:
            metadata = file.metadata() or {}
            if _MARK not in metadata:
                raise foreign
            if metadata[_MARK] != str(FORMAT):
                raise TsadError(f"it is a state of format {metadata[_MARK][:9]}, not {FORMAT}; upgrade tsad")
            arrays = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError):
        raise foreign from None
    if metadata.get("sha256") != _digest(metadata.get("state", ""), arrays):
        raise foreign
    return dict(json.loads(metadata["state"], object_hook=put_back))


def _digest(text: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for key in sorted(arrays):
        digest.update(f"{key}{arrays[key].dtype}{arrays[key].shape}".encode())
        digest.update(arrays[key].tobytes())
    return digest.hexdigest()
