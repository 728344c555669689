"""From the paths, folders and patterns that a user names to the files that they mean."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from tsad.errors import TsadError
from tsad.io.object_store import ObjectPath, as_path, real_name
from tsad.io.output import PathLike
from tsad.io.rows import BLANK_SERIES

COMPRESSED = (".gz", ".zst", ".zip", ".bz2", ".xz")
_TEXT = (".csv", ".tsv", ".tab", ".psv", ".txt", ".dat", ".jsonl", ".ndjson")
_BINARY = (".parquet", ".pq", ".feather", ".arrow", ".npy", ".xlsx", ".xlsm")
_SIGNALS = (".tdms", ".edf", ".hea", ".mat", ".nc", ".nc4", ".h5", ".hdf5")
_NULL_KEYS = ("", "__HIVE_DEFAULT_PARTITION__")
_PAPERWORK = re.compile(r"(readme|licen[cs]e|copying|changelog|notes)(\.\w+)?\.txt", re.IGNORECASE)


@dataclass(frozen=True)
class InputFile:
    """One file to read."""

    path: Path
    relative: Path
    """Its place below the folder that was named, or just its name. Never absolute, and free of `..`."""

    @cached_property
    def real_name(self) -> str:
        return real_name(self.path)

    def __fspath__(self) -> str:
        return str(self.path)


def find_files(inputs: PathLike | Iterable[PathLike]) -> list[InputFile]:
    """Each file once, in the order of the inputs and sorted within a folder or pattern.

    Folders are searched at any depth. Hidden files, those that are no tables, and folders whose names
    start with `.` or `_` are skipped there. In an object store, a prefix is a folder.
    """
    found: dict[str, InputFile] = {}
    for given in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        for file in [given] if isinstance(given, InputFile) else _expand(as_path(given).expanduser()):
            found.setdefault(file.real_name, file)
    return list(found.values())


def partition_keys(path: Path) -> dict[str, str]:
    """What folders such as `asset=pump-2` say of the file below them."""
    names = os.path.normpath(path.absolute()).split(os.sep)[:-1]  # noqa: PTH206 (many times faster)
    folders = (name.partition("=") for name in names)
    values = {unquote(key): unquote(value) for key, mark, value in folders if key and mark}
    return {key: BLANK_SERIES if value in _NULL_KEYS else value for key, value in values.items()}


def wfdb_header(path: Path) -> Path | None:
    """The .hea file, if this is one, or is a file of samples that one of its name describes."""
    if path.suffix in (".hea", ".dat", ".mat") and (header := path.with_suffix(".hea")).is_file():
        return header
    return None


def _expand(path: Path) -> list[InputFile]:
    if isinstance(path, ObjectPath):
        root, paths = _objects(path)
    elif path.is_dir():
        root, paths = path, _tables_in(path)
        if not paths:
            raise TsadError(
                f"{path}: this folder holds no data files, such as .csv or .parquet; name the files"
            )
    elif path.exists():
        if not path.is_file():
            raise TsadError(f"{path}: a pipe or device cannot be read twice; save it to a file first")
        root, paths = path.parent, [path]
    elif glob.has_magic(str(path)):
        root, paths = _above_wildcards(path), list(_matches(path))
        if not paths:
            raise TsadError(f"{path}: no data file matches; check the path")
    else:
        raise TsadError(f"{path}: no such file or folder; check the path")
    below = {each.parts[len(root.parts) :]: each for each in paths}
    return [
        InputFile(below[parts], Path(*(part for part in parts if part != "..")))
        for parts in sorted(below, key=_natural_order)
    ]


def _above_wildcards(pattern: Path) -> Path:
    return next(each for each in (pattern, *pattern.parents) if not glob.has_magic(str(each)))


def _names_a_suffix(pattern: Path) -> bool:
    return bool(pattern.suffix) and not glob.has_magic(pattern.suffix)


def _objects(path: ObjectPath) -> tuple[Path, list[Path]]:
    """The prefix that was named, and the objects meant. One listing serves for any depth."""
    root = ObjectPath(_above_wildcards(path))
    if len(root.parts) > 2 and path.is_file():
        return path.parent, [path]
    pattern = path.parts[len(root.parts) :]
    named: list[Path] = []
    in_folders: list[Path] = []
    for each in root.objects() if len(root.parts) > 1 else ():
        parts = each.parts[len(root.parts) :]
        if _fits(parts, pattern) and _names_a_suffix(path):
            named.append(each)
        elif _fits(parts, pattern) or _fits(parts, (*pattern, "**", "*")):
            in_folders.append(each)
    if not (found := named + _tables_among(in_folders)):
        path.check_bucket()
        raise TsadError(f"{path}: no such object, and no data file below it or matching it; check the path")
    return root, found


def _fits(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """As in `glob`. No wildcard matches a hidden name, or a folder that starts with `_`."""
    if not parts or not pattern:
        return not parts and not pattern
    is_hidden = parts[0].startswith((".", "_") if parts[1:] else ".") and parts[0][0] != pattern[0][0]
    if pattern[0] == "**":
        return _fits(parts, pattern[1:]) or (not is_hidden and _fits(parts[1:], pattern))
    return not is_hidden and fnmatchcase(parts[0], pattern[0]) and _fits(parts[1:], pattern[1:])


def _matches(pattern: Path) -> Iterator[Path]:
    asks_for_private = any(part.startswith("_") for part in pattern.parts)
    for match in map(Path, glob.glob(str(pattern), recursive=True)):  # noqa: PTH207 (may be absolute)
        folders = set(match.parts if match.is_dir() else match.parts[:-1]) - set(pattern.parts)
        if not asks_for_private and any(name.startswith("_") for name in folders):
            continue
        if match.is_dir():
            yield from _tables_in(match)
        elif match.is_file() and (_names_a_suffix(pattern) or is_table(match.name)):
            yield wfdb_header(match) or match


def _tables_in(folder: Path) -> list[Path]:
    return [path for path in _tables_among(list(_files_in(folder))) if path.is_file() or not path.exists()]


def _tables_among(files: list[Path]) -> list[Path]:
    """Files such as .mat and .h5 count only where there are no others, as they often hold something else."""
    tables = [path for path in files if is_table(path.name) and wfdb_header(path) is None]
    signals = (path for path in files if path.suffix.lower() in _SIGNALS and not path.name.startswith("."))
    return tables or [path for path in signals if wfdb_header(path) in (None, path)]


def _files_in(folder: Path) -> Iterator[Path]:
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        if real in seen:  # a link back to a folder above
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "_")))
        yield from map(Path(parent).joinpath, names)


def is_table(name: str) -> bool:
    """Whether a file found in a folder or archive is data, by its name."""
    if name.startswith((".", "~$")) or _PAPERWORK.fullmatch(name):
        return False
    stem, _, last = name.lower().rpartition(".")
    if f".{last}" in COMPRESSED:
        return stem.endswith(_TEXT) or "." not in stem
    return f".{last}" in _TEXT + _BINARY


def _natural_order(parts: Sequence[str]) -> list[list[str | int]]:
    """Puts day2 before day10."""
    pieces = (re.split("([0-9]+)", part) for part in parts)
    return [[int(piece) if index % 2 else piece for index, piece in enumerate(part)] for part in pieces]
