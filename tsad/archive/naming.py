"""Which files are scored, and where each one's result goes."""

from collections.abc import Iterable
from pathlib import Path

from tsad.data.files import COMPRESSED, InputFile, is_table
from tsad.errors import TsadError


def names_a_file(out: Path) -> bool:
    return out.suffix.lower() in (".csv", ".parquet")


def result_paths(files: Iterable[InputFile], folder: Path) -> list[Path]:
    """Each input's result. Names that differ only in case collide too, as they do on many disks."""
    owners: dict[str, Path] = {}
    results = []
    for file in files:
        result = folder / _result_name(file.relative)
        if (owner := owners.setdefault(str(result).casefold(), file.path)) != file.path:
            raise TsadError(
                f"{owner} and {file.path} would both be written to {result}; "
                "rename one, name a folder above both, or score them into different folders"
            )
        results.append(result)
    return results


def _result_name(relative: Path) -> Path:
    if relative.suffix.lower() in COMPRESSED:
        relative = relative.with_suffix("")
    stem = relative.stem if is_table(f"data{relative.suffix}") else relative.name
    return relative.with_name(f"{stem}.parquet")
