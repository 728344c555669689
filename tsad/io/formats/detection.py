"""Telling a file's format by its content, since names often mislead."""

import os
import re
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from tsad.errors import TsadError
from tsad.io.damage import refusing_damage
from tsad.io.files import wfdb_header
from tsad.io.formats.columnar import ArraySource, FrameSource, ParquetSource
from tsad.io.formats.delimited import DelimitedSource
from tsad.io.formats.edf import EdfSource
from tsad.io.formats.feather import FeatherSource
from tsad.io.formats.hdf5 import Hdf5Source
from tsad.io.formats.influx import InfluxSource, is_flux_answer
from tsad.io.formats.json_lines import JsonLinesSource, starts_like_json
from tsad.io.formats.matlab import MatlabSource, NewMatlabSource
from tsad.io.formats.netcdf import NetcdfSource
from tsad.io.formats.prometheus import PrometheusSource, is_range_answer
from tsad.io.formats.signals import SignalSource
from tsad.io.formats.tdms import TdmsSource
from tsad.io.formats.wfdb_records import WfdbSource
from tsad.io.object_store import ObjectPath, as_path
from tsad.io.source import Source, SourceOptions
from tsad.io.text.text_file import TextFile

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"%PDF": "a PDF file",
    b"SQLite": "a database",
    b"100,NEM1": "meter data in NEM12 or NEM13",
    b"FEA1": "in the first version of Feather",
    b"\x80\x04\x95": "a pickle, which could run code",
    b"\x80\x05\x95": "a pickle, which could run code",
}
_SIGNAL_FILES: dict[bytes, type[SignalSource]] = {
    b"TDSm": TdmsSource,
    b"MATLAB 7.3": NewMatlabSource,
    b"MATLAB 5": MatlabSource,
    b"CDF\x01": NetcdfSource,
    b"CDF\x02": NetcdfSource,
    b"CDF\x05": NetcdfSource,
    b"\x89HDF": Hdf5Source,
}
_EDF_START = re.compile(rb"0 {7}[^\r\n]{160}\d\d\.\d\d\.\w\w\d\d\.\d\d\.\d\d")


def open_source(item: Any, options: SourceOptions, name: str | None = None) -> Source:
    """A source for a path, or for a table in memory that messages will call `name`."""
    if isinstance(item, str | os.PathLike):
        return _open_file(as_path(item), options)
    if isinstance(item, Source):
        return item
    if isinstance(item, pd.Series):
        item = item.to_frame()
    elif hasattr(item, "to_pandas"):  # Arrow and Polars tables
        item = pd.DataFrame(item.to_pandas())
    if isinstance(item, pd.DataFrame):
        return FrameSource(item, name or "the DataFrame")
    if not isinstance(item, list | tuple | range) and not hasattr(item, "__array__"):
        raise TsadError(f"cannot read a {type(item).__name__} as data; give a path, a DataFrame or an array")
    try:
        array = item if isinstance(item, np.ma.MaskedArray) else np.asarray(item)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TsadError(f"cannot make an array of the data ({error}); give rows of equal length") from None
    return ArraySource(array, name or "the array")


def starts_like_model(magic: bytes) -> bool:
    """A safetensors file starts with the length of its JSON header, in eight bytes."""
    return magic[4:10] == b'\0\0\0\0{"'


def _open_file(path: Path, options: SourceOptions) -> Source:
    with refusing_damage(path), path.open("rb") as file:
        magic = file.read(4096)
        is_workbook = magic.startswith(b"PK") and _is_workbook(file, path.suffix)
    if magic.startswith(b"PAR1"):
        return ParquetSource(path)
    if magic.startswith(b"ARROW1"):
        return FeatherSource(path)
    if magic.startswith(b"\x93NUMPY"):
        return ArraySource(_on_disk(path), str(path))
    if is_workbook:
        from tsad.io.formats.workbook import open_workbook  # openpyxl is slow to import

        return open_workbook(path, options)
    if (header := wfdb_header(path)) is not None:
        return WfdbSource(_on_disk(header), options)
    if (adapter := _kind_of_signal_file(path, magic)) is not None:
        return adapter(_on_disk(path), options)
    if starts_like_model(magic):
        raise TsadError(f"{path}: this is a model file, not data; check the order of the arguments")
    for mark, kind in _FOREIGN.items():
        if magic.startswith(mark):
            raise TsadError(f"{path}: this is {kind}; export it as CSV, Parquet or xlsx")
    return _open_text(TextFile(path, magic, options.encoding), options)


def _on_disk(path: Path) -> Path:
    """For the formats whose libraries open or map the file themselves."""
    if isinstance(path, ObjectPath):
        raise TsadError(f"{path}: this format cannot be read in an object store; copy the file to a disk")
    return path


def _kind_of_signal_file(path: Path, start: bytes) -> type[SignalSource] | None:
    if _EDF_START.match(start):
        return EdfSource
    kind = next((kind for mark, kind in _SIGNAL_FILES.items() if start.startswith(mark)), None)
    is_netcdf = path.suffix.lower() in (".nc", ".nc4") or b"_NCProperties" in start
    return NetcdfSource if kind is Hdf5Source and is_netcdf else kind


def _open_text(file: TextFile, options: SourceOptions) -> Source:
    if is_range_answer(file.start):
        return PrometheusSource(file)
    if is_flux_answer(file.start):
        return InfluxSource(file)
    head, is_whole = file.head(200 + (options.header or 0))
    if not head.strip():
        raise TsadError(f"{file.path}: the file is empty; check the export that wrote it")
    if starts_like_json(head):
        return JsonLinesSource(file, options)
    if re.match(rb"\s*<(?:\?xml|!doctype|html)", head, re.IGNORECASE):
        raise TsadError(f"{file.path}: this is a web page or XML; export the table as CSV, Parquet or xlsx")
    return DelimitedSource(file, head, is_whole, options)


def _is_workbook(file: BinaryIO, suffix: str) -> bool:
    if not zipfile.is_zipfile(file) and suffix.lower() not in (".zip", ".xlsx", ".xlsm"):
        return False
    with zipfile.ZipFile(file) as archive:
        return "[Content_Types].xml" in archive.namelist()
