"""A run folder: checkpoints, TensorBoard logs, and the rest of the model, so that export needs no data.

run.json                      the format, the recipe and a digest of the rows
checkpoints/NAME/best.ckpt    each network's best epoch; last.ckpt is where --resume goes on from
logs/NAME/                    for TensorBoard
calibration.safetensors       the model without its networks' weights, once the run has finished
calibration.safetensors.replay   its replay buffer
"""

import hashlib
import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from tsad.errors import TsadError, log, resumable, writing
from tsad.io.output import PathLike, atomic, check_local
from tsad.members.member import NETWORK
from tsad.model.fitted import FittedModel
from tsad.persistence.container import FORMAT, read_parts
from tsad.persistence.migrations import runs
from tsad.persistence.model_file import assemble, write_with_replay
from tsad.persistence.model_parts import parts_of
from tsad.persistence.replay_file import replay_path

_RECORD, _CALIBRATION, _CHECKPOINTS, _LOGS = "run.json", "calibration.safetensors", "checkpoints", "logs"


@dataclass(frozen=True)
class RunFolder:
    path: Path
    kept: bool = True
    """False for a temporary folder, which is not worth logging to."""
    resume: bool = False

    @property
    def logs(self) -> Path:
        return self.path / _LOGS

    def checkpoint(self, member: str, which: str) -> Path:
        return self.path / _CHECKPOINTS / member / f"{which}.ckpt"

    def files(self) -> list[Path]:
        """What `export` reads."""
        model, checkpoints = self.path / _CALIBRATION, (self.path / _CHECKPOINTS).glob("*/*.ckpt")
        return [self.path / _RECORD, model, replay_path(model), *checkpoints]

    def is_trained(self, member: str) -> bool:
        return self.checkpoint(member, "best").with_name("done").exists()

    def mark_trained(self, member: str) -> None:
        self.checkpoint(member, "best").with_name("done").touch()

    def best_weights(self, member: str) -> dict[str, torch.Tensor]:
        return _weights_in(self.checkpoint(member, "best"))

    def last_checkpoint(self, member: str) -> Path | None:
        """Where to go on from, if this network's training has begun."""
        if not (path := self.checkpoint(member, "last")).exists():
            return None
        _weights_in(path)
        return path

    def begin(self, recipe: dict[str, Any], rows_digest: str) -> None:
        """Start afresh, or check that the run to resume is of this recipe and these rows."""
        if self.resume and (self.path / _RECORD).exists():
            resumption = self._resumption()
            if changed := _differences(resumption.binding_recipe, recipe):
                raise TsadError(
                    f"{self.path}: cannot resume, since the config changed ({changed[0]}); "
                    "change it back or train without --resume"
                )
            if resumption.restart_recipe is None:
                if self._record().get("rows") != rows_digest:
                    raise TsadError(
                        f"{self.path}: cannot resume, since the data changed; train without --resume"
                    )
                return
            runs.warn_of_restart(self.path)
        elif self.resume:
            log.info(f"{self.path} holds no run yet; starting one")
        self._clear()
        with atomic(self.path / _RECORD) as temporary:
            record = {"tsad_run_format": FORMAT, "rows": rows_digest, "recipe": recipe}
            temporary.write_text(json.dumps(record, indent=1), "utf-8")

    def earlier_recipe(self) -> dict[str, Any] | None:
        """What to train by, if the run has begun and cannot go on from its checkpoints."""
        return self._resumption().restart_recipe if (self.path / _RECORD).exists() else None

    @property
    def is_final(self) -> bool:
        """Whether the run's model is to be exported as it is."""
        return self._resumption().is_final

    def finish(self, model: FittedModel) -> None:
        parts = parts_of(model)
        rest = {key: value for key, value in parts.tensors.items() if f"/{NETWORK}" not in key}
        networks = list(dict.fromkeys(key.partition("/")[0] for key in parts.tensors if key not in rest))
        digests = {name: _digest(self.best_weights(str(name))) for name in networks}
        saved = {"networks": networks, "digests": digests, "model": parts.description}
        parts = parts._replace(description=json.dumps(saved), tensors=rest)
        write_with_replay(parts, model, self.path / _CALIBRATION)

    def export(self) -> FittedModel:
        """The model of a finished run, from its best checkpoints."""
        self._record()
        if not (self.path / _CALIBRATION).exists():
            raise TsadError(f"{self.path}: the run did not finish; repeat its `tsad train` with --resume")
        parts = read_parts(self.path / _CALIBRATION)
        saved, tensors = json.loads(parts.description), dict(parts.tensors)
        for name in saved["networks"]:
            weights = self.best_weights(name)
            if not runs.is_calibrated_with(saved, name, _digest(weights)):
                raise TsadError(
                    f"{self.checkpoint(name, 'best')} is not the checkpoint that the run was calibrated "
                    "with; put that one back, or train again"
                )
            tensors |= {f"{name}/{NETWORK}{key}": value for key, value in weights.items()}
        parts = parts._replace(description=saved["model"], tensors=tensors)
        return assemble(parts, source=self.path / _CALIBRATION)

    def _resumption(self) -> runs.Resumption:
        return runs.resumption(self._record(), is_finished=(self.path / _CALIBRATION).exists())

    def _record(self) -> dict[str, Any]:
        try:
            record = json.loads((self.path / _RECORD).read_text("utf-8"))
            version = int(record["tsad_run_format"])
        except (OSError, ValueError, LookupError, TypeError):
            raise TsadError(f"{self.path} is not a run folder; give one that `tsad train` made") from None
        if version > FORMAT:
            raise TsadError(f"{self.path} is a run of format {version}, newer than this tsad's; upgrade tsad")
        return record

    def _clear(self) -> None:
        """Remove an earlier run's files, and never anything that is not ours."""
        ours = [self.path / name for name in (_CALIBRATION, _CHECKPOINTS, _LOGS, _RECORD)]
        if any(path.exists() for path in ours):
            try:
                self._record()
            except TsadError:
                raise TsadError(
                    f"{self.path} holds other files than a run's; choose another --run-dir"
                ) from None
        ours[0].unlink(missing_ok=True)
        replay_path(ours[0]).unlink(missing_ok=True)
        for folder in ours[1:3]:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def open_run(path: PathLike | None = None, *, resume: bool = False) -> Iterator[RunFolder]:
    """The folder for this run alone to write in; a temporary one if there is no path."""
    if path is None:
        with tempfile.TemporaryDirectory(prefix="tsad-run-") as folder, writing(folder):
            yield RunFolder(Path(folder), kept=False)
        return
    check_local(path)
    if Path(path).is_file():
        raise TsadError(f"{path} is a file; give a folder as --run-dir")
    try:
        with writing(path), resumable(f"train again with --resume to go on from {path}"):
            Path(path).mkdir(parents=True, exist_ok=True)
            with FileLock(Path(path) / ".lock", timeout=0):
                yield RunFolder(Path(path).absolute(), resume=resume)
    except Timeout:
        raise TsadError(f"another run is using {path}; wait for it, or choose another --run-dir") from None


def _weights_in(checkpoint: Path) -> dict[str, torch.Tensor]:
    try:
        with zipfile.ZipFile(checkpoint) as archive:
            for entry in archive.infolist():
                archive.read(entry)  # checks its CRC, which torch's reader does not
        state = torch.load(checkpoint, map_location="cpu", weights_only=True)["state_dict"]
        return {key.removeprefix(NETWORK): value for key, value in state.items()}
    except Exception:  # both readers fail on a garbled file in any number of ways
        raise TsadError(f"{checkpoint} is missing or damaged; train again without --resume") from None


def _digest(weights: dict[str, torch.Tensor]) -> str:
    digest = hashlib.sha256()
    for key, value in sorted(weights.items()):
        digest.update(key.encode() + value.numpy().tobytes())
    return digest.hexdigest()


def _differences(old: Any, new: Any, key: str = "") -> list[str]:
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old, 1)), dict(enumerate(new, 1))
    if isinstance(old, dict) and isinstance(new, dict):  # a key that one release lacks is no change
        shared = [name for name in old if name in new]
        return [each for name in shared for each in _differences(old[name], new[name], f"{key}.{name}")]
    return [] if old == new else [key.lstrip(".")]
