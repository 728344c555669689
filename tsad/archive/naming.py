"""Which files are scored, and where each one's result goes."""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from tsad.archive.snapshot import Stamp
from tsad.errors import TsadError, log
from tsad.io.files import COMPRESSED, InputFile, find_files, is_table
from tsad.io.output import PathLike, check_local, check_output, table_format
from tsad.io.results.files import is_result

_OTHER_FILES = (
    ".xls",
    ".ods",
    ".json",
    ".html",
    ".pdf",
    ".png",
    ".h5",
    ".hdf5",
    ".nc",
    ".mat",
    ".npz",
    ".pkl",
)

_COLUMNS = {
    "events": "start,end,peak,rows,score,",
    "health": "day,channel,value,expected,",
    "assets": "state,since,top_channel,",
}
"""By which each table that a job writes is known again."""


@dataclass(frozen=True, eq=False)
class Input:
    """One file of a job."""

    path: Path
    name: str
    """Its path below the folder that was named, which is unique in the job, as valid Unicode."""
    real_name: str
    result: Path
    result_name: str
    """The result's path below the folder that holds the job's records."""
    stamp: Stamp
    """From when the inputs were listed."""
    identity: str
    """Stands for the real name and the stamp."""

    @property
    def size(self) -> int:
        return self.stamp.size


@dataclass(frozen=True)
class JobFiles:
    """What a job reads and writes."""

    inputs: list[Input]
    out: Path
    one_file: bool
    """Whether `out` is the result itself, not a folder."""


def lay_out(
    given: PathLike | Iterable[PathLike], out: Path, tables: Mapping[str, Path], also_read: Sequence[PathLike]
) -> JobFiles:
    """Find the inputs, and refuse any output that would replace an input or another output."""
    check_local(out)
    found = find_files(given)
    others = {os.path.realpath(path) for path in also_read}
    stamps = {file.path: _stamp(file.path) for file in found}
    files = [file for file in found if file.real_name not in others and not is_result(file.path)]
    for name, table in tables.items():
        table_format(table)
        files = [file for file in files if not _is_earlier_table(file.path, name, table)]
    if not files:
        what = f"{found[0].path} is a result or a side file, not data" if found else "no input was given"
        raise TsadError(f"{what}; name the recordings to score")
    one_file = out.suffix.lower() in (".csv", ".parquet") and len(files) == 1
    if not one_file:
        _check_folder(out, len(files))
    folder, names = (out.parent, [Path(out.name)]) if one_file else (out, _result_names(files, out))
    inputs = [_input(file, stamps[file.path], folder, name) for file, name in zip(files, names, strict=True)]
    results = [file.result for file in inputs]
    _check_outputs([*results, *tables.values()], [*(file.path for file in files), *also_read])
    check_output(results[0])
    taken = dict.fromkeys(map(os.path.realpath, [out, *results]), "scores") if tables else {}
    for name, table in tables.items():
        check_output(table)
        if (other := taken.setdefault(os.path.realpath(table), name)) != name:
            raise TsadError(f"{table} would hold both {other} and {name}; give --{name} another name")
    return JobFiles(inputs, out, one_file)


def digest(*parts: object) -> str:
    """A short key that stands for these plain values."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:24]


def parquet_schema(path: Path) -> pa.Schema | None:
    """None unless the file is whole Parquet."""
    with suppress(OSError, ValueError, pa.ArrowException), path.open("rb") as file:
        return pq.read_schema(file)
    return None


def _stamp(path: Path) -> Stamp:
    try:
        return Stamp.of(path)
    except (OSError, TsadError):  # a dead link or a forbidden object, which is reported when it is read
        return Stamp(0, 0, 0)


def _input(file: InputFile, stamp: Stamp, folder: Path, result: Path) -> Input:
    identity = digest(file.real_name, stamp.size, (stamp.modified, stamp.changed))
    name = os.fsencode(file.relative.as_posix()).decode(errors="backslashreplace")
    return Input(file.path, name, file.real_name, folder / result, result.as_posix(), stamp, identity)


def _is_earlier_table(path: Path, name: str, table: Path) -> bool:
    """Whether a table's file, lying among the inputs, is such a table and so may be replaced."""
    if path.name != table.name or not table.is_file() or not path.samefile(table):
        return False
    if table_format(path) == "csv":
        with path.open("rb") as file:
            return _COLUMNS[name].encode() in file.readline(200)
    schema = parquet_schema(path)
    return schema is not None and _COLUMNS[name] in ",".join(schema.names)


def _check_folder(out: Path, inputs: int) -> None:
    if out.exists() and not out.is_dir():
        raise TsadError(f"{out} is a file, but the results need a folder; choose another --out")
    if out.suffix.lower() in (".csv", ".parquet"):
        log.info(f"There are {inputs:,} inputs, so {out} is a folder with a result for each")
    elif not out.exists() and (is_table(f"data{out.suffix}") or out.suffix.lower() in _OTHER_FILES):
        raise TsadError(
            f"{out}: results are not written as {out.suffix}; give --out a folder, or a .csv or .parquet file"
        )


def _check_outputs(outputs: Iterable[Path], inputs: Iterable[PathLike]) -> None:
    def inode(path: PathLike) -> tuple[int, int] | None:
        try:
            facts = os.stat(path)  # noqa: PTH116 (an object of a store must not be asked)
        except OSError:
            return None
        return facts.st_dev, facts.st_ino

    taken = set(map(inode, inputs)) - {None}
    for output in outputs:
        if inode(output) in taken:
            raise TsadError(f"{output} is an input, and would be overwritten; choose another output")


def _result_names(files: Iterable[InputFile], folder: Path) -> list[Path]:
    """Names that differ only in case collide too, as they do on many disks."""
    owners: dict[str, Path] = {}
    results = []
    for file in files:
        result = _result_name(file.relative)
        if (owner := owners.setdefault(str(result).casefold(), file.path)) != file.path:
            raise TsadError(
                f"{owner} and {file.path} would both be written to {folder / result}; "
                "rename one, name a folder above both, or score them into different folders"
            )
        results.append(result)
    return results


def _result_name(relative: Path) -> Path:
    if relative.suffix.lower() in COMPRESSED:
        relative = relative.with_suffix("")
    stem = relative.stem if is_table(f"data{relative.suffix}") else relative.name
    return relative.with_name(f"{stem}.parquet")
