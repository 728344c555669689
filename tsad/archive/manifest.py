"""A job's hidden work folder: its lock, the record of finished results, and whatever is unfinished."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from tsad.archive.journal import STRAY_MARK
from tsad.archive.naming import Input, JobFiles, digest, parquet_schema
from tsad.errors import TsadError, log
from tsad.io.object_store import real_name
from tsad.io.output import atomic
from tsad.io.results.files import MARKER
from tsad.model.findings import Findings
from tsad.persistence.migrations import jobs

FORMAT = 3


@dataclass(frozen=True)
class Record:
    """One finished result."""

    result: str
    """Its path below the output folder."""
    key: str
    """Stands for all that the scores depend on."""
    recording: str
    """Stands for the same and for every file joined to it. While it holds, no file need be read."""
    stamp: list[int]
    """The result's size and time, so that one that was replaced or cut short is made again."""
    findings: Findings
    source: str | None = None
    """The input's real path."""

    def line(self) -> str:
        return json.dumps({"format": FORMAT} | vars(self) | {"findings": self.findings.plain()}) + "\n"

    @classmethod
    def from_line(cls, line: bytes, out: Path) -> Self | None:
        """None for a line that a crash cut short, or that a later release wrote."""
        with suppress(ValueError, TypeError, LookupError, AttributeError):
            fields = jobs.upgraded_record(json.loads(line), out)
            if fields.pop("format") == FORMAT:
                return replace(cls(**fields), findings=Findings.from_plain(fields["findings"]))
        return None


class Manifest:
    """Workers write only below the work folder. Results are moved into place here, under the lock."""

    def __init__(self, folder: Path, *, is_named: bool) -> None:
        """A result that `is_named` by the user replaces any file."""
        self._is_named = is_named
        self.scratch = folder / "scratch"
        """For files that mean nothing once the job has ended."""
        self._unfinished = folder / "unfinished"
        self._path = folder / "manifest.jsonl"
        lines = self._path.read_bytes().splitlines(keepends=True) if self._path.exists() else []
        records = filter(None, (Record.from_line(line, folder.parent) for line in lines))
        self._records = {record.result: record for record in records}
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir(exist_ok=True)
        tidy = "".join(record.line() for record in self._records.values())
        if tidy.encode() != b"".join(lines):
            with atomic(self.scratch / self._path.name) as temporary:
                temporary.write_text(tidy)
            (self.scratch / self._path.name).replace(self._path)

    def find(self, file: Input) -> Record | None:
        """The record of a file's result, if that is still as it was written."""
        record = self._records.get(file.result_name)
        return record if record and file.result.is_file() and record.stamp == _stamp(file.result) else None

    def check_place(self, file: Input) -> None:
        """Refuse to write a result over anything but an earlier result of the same input."""
        owner = self._owner(file)
        if owner is not None and owner != file.real_name and real_name(owner) != file.real_name:
            raise TsadError(
                f"{file.result} holds the result of {owner}, and that of {file.path} would overwrite it; "
                "remove it, or choose another --out"
            )

    def _owner(self, file: Input) -> str | None:
        """The input whose result lies where this file's belongs. Anything else there is refused."""
        if self._is_named or not os.path.lexists(file.result):
            return None
        if (record := self.find(file)) and record.source:
            return record.source
        schema = parquet_schema(file.result)
        if schema is not None and MARKER.encode() in (schema.metadata or {}):
            return json.loads(schema.metadata.get(b"input") or schema.metadata.get(b"source", b"null"))
        if schema is None and file.result_name in self._records and _is_cut_short(file.result):
            return None
        raise TsadError(
            f"{file.result} is not a result of tsad's, and would be overwritten; "
            "move it, or choose another --out"
        )

    def journals(self, file: Input) -> Path:
        """The folder for the journals of a file's tasks. It lasts until the result is published."""
        return self._unfinished / digest(file.result_name)

    def was_begun_in_parts(self, file: Input) -> bool:
        return self._unfinished.exists() and any(self.journals(file).glob("part-*"))

    def has_strays(self, file: Input) -> bool:
        return self._unfinished.exists() and any(self.journals(file).glob(f"*/{STRAY_MARK}"))

    def draft(self, file: Input) -> Path:
        """A new place to write a file's result."""
        return self.scratch / f"{secrets.token_hex(8)}{file.result.suffix}"

    def publish(self, file: Input, draft: Path, findings: Findings, *, key: str, recording: str) -> None:
        self.check_place(file)
        try:
            draft.replace(file.result)
        except (FileNotFoundError, NotADirectoryError):
            file.result.parent.mkdir(parents=True, exist_ok=True)
            draft.replace(file.result)
        self._append(Record(file.result_name, key, recording, _stamp(file.result), findings, file.real_name))
        self.drop_journals(file)

    def drop_journals(self, file: Input) -> None:
        if self._unfinished.exists():
            shutil.rmtree(self.journals(file), ignore_errors=True)

    def confirm(self, record: Record, *, recording: str) -> None:
        """Note that a result still holds, though other files of its recording have changed."""
        self._append(replace(record, recording=recording))

    def _append(self, record: Record) -> None:
        self._records[record.result] = record
        with self._path.open("a") as file:
            file.write(record.line())


@contextmanager
def open_manifest(job_files: JobFiles) -> Iterator[Manifest]:
    """Hold a job's work folder, once no other job does. The system frees the lock of a killed one.

    Beside a single result file, the folder stays only if it holds work to go on from.
    """
    out = job_files.out
    folder = out.with_name(f".{out.name[:200]}.tsad") if job_files.one_file else out / ".tsad"
    lock = _locked(folder, out)
    stays = not job_files.one_file and (folder / "manifest.jsonl").exists()
    try:
        manifest = Manifest(folder, is_named=job_files.one_file)
        for file in job_files.inputs:
            if not manifest.find(file):
                manifest.check_place(file)
        stays = not job_files.one_file  # a job that is refused leaves no trace
        yield manifest
    finally:
        shutil.rmtree(folder / "scratch", ignore_errors=True)
        with suppress(OSError):
            (folder / "unfinished").rmdir()
        if not stays and not (folder / "unfinished").exists():
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()


def _locked(folder: Path, out: Path) -> FileLock:
    lock, told = FileLock(folder / "lock"), False
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0.2)
        except (Timeout, FileNotFoundError):  # the other job may remove the folder as it ends
            if not told:
                log.info(f"Another job is writing to {out}; waiting for it to end")
            told = True
        else:
            return lock


def _is_cut_short(path: Path) -> bool:
    """Whether a file that cannot be read as Parquet begins as one does."""
    with suppress(OSError), path.open("rb") as file:
        return b"PAR1".startswith(file.read(4))
    return False


def _stamp(path: Path) -> list[int]:
    facts = path.stat()
    return [facts.st_size, facts.st_mtime_ns]
