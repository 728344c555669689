"""This checkout and the last release, each in a process of its own that stays warm."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
RELEASE = "c91b9b9"


def unpacked_release() -> Path:
    """It is kept, and with it the kernels that it compiles."""
    folder = ROOT / "build" / f"release-{RELEASE}"
    if not folder.exists():
        archive = subprocess.run(
            ["git", "archive", RELEASE, "tsad"], cwd=ROOT, capture_output=True, check=False
        )
        if archive.returncode:
            sys.exit(f"the baseline is commit {RELEASE}, which git cannot find here; use a full clone")
        partial = folder.with_suffix(".partial")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(partial, filter="data")
        partial.rename(folder)
    return folder


class Version:
    """Calls the functions of `speed.jobs` with the `tsad` of some folder."""

    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        path = os.pathsep.join([str(folder), str(ROOT / "scripts")])
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "speed.jobs"],
            env=os.environ | {"PYTHONPATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __call__(self, job: str, *arguments: object) -> Any:
        assert self._process.stdin
        assert self._process.stdout
        print(json.dumps([job, *arguments], default=str), file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            raise RuntimeError(f"{job} failed in the {self.name}")
        return json.loads(answer)

    def close(self) -> None:
        self._process.communicate()
