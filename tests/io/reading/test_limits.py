"""Small files that claim to hold a great deal are refused, under caps on memory and CPU time."""

import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

from tsad.errors import TsadError
from tsad.training.recipe import load_recipe

INSPECT = """
import resource, sys, tsad
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
for path in sys.argv[1:]:
    try:
        print(tsad.inspect(path)["rows"])
    except tsad.TsadError as error:
        print(error)
"""


def repeated_text(folder):
    note = pa.DictionaryArray.from_arrays(np.zeros(20_000, "i4"), ["x" * (4 << 20)])
    table = pa.table({"flow": np.arange(20_000.0), "note": note})
    pq.write_table(table, folder / "a.parquet", store_schema=False, dictionary_pagesize_limit=1 << 24)
    with pa.ipc.new_file(folder / "a.feather", table.schema) as file:
        file.write_table(table)


def packed_text(folder):
    notes = pa.table({"flow": np.arange(200.0), "note": pa.repeat("x" * (1 << 20), 200)})
    zstd = pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_file(folder / "b.feather", notes.schema, options=zstd) as file:
        file.write_table(notes, max_chunksize=50)
    differences = {"note": "DELTA_BYTE_ARRAY"}
    pq.write_table(
        notes, folder / "b.parquet", use_dictionary=False, column_encoding=differences, compression="zstd"
    )
    savemat(folder / "a.mat", {"log": {"flow": np.zeros(20_000_000)}}, do_compression=True)


def empty_cells(folder):
    openpyxl.Workbook().save(folder / "blank.zip")
    wide = b"".join(b'<row r="%d"><c r="XFD%d"/></row>' % (row, row) for row in range(1, 2000))
    for name, rows in {"a.xlsx": b"<row>" + b"<c/>" * 5_000_000 + b"</row>", "b.xlsx": wide}.items():
        with zipfile.ZipFile(folder / "blank.zip") as blank, zipfile.ZipFile(folder / name, "w", 8) as book:
            for part in blank.namelist():
                book.writestr(part, blank.read(part).replace(b"</sheetData>", rows + b"</sheetData>"))


def unwritten_arrays(folder):
    with pytest.importorskip("h5py").File(folder / "a.h5", "w") as file:
        file.create_dataset("flow", (10**12,), "f8", chunks=(10**5,))
    with pytest.importorskip("h5py").File(folder / "b.h5", "w") as file:
        file.create_dataset("note", (10**5,), "S1000000", chunks=(10,))
    with pytest.importorskip("h5py").File(folder / "c.h5", "w") as file:
        file.create_dataset("record", (10**4,), [("samples", "f8", (10**6,))], chunks=(1,))


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
def test_files_that_expand_are_refused(tmp_path):
    for write in (repeated_text, packed_text, empty_cells, unwritten_arrays):
        write(tmp_path)
    paths = sorted(tmp_path.glob("?.*"))
    run = subprocess.run([sys.executable, "-c", INSPECT, *paths], capture_output=True, text=True, check=True)
    assert ["past the limit" in line for line in run.stdout.splitlines()] == [True] * 10, run.stdout


@pytest.mark.parametrize(
    "text",
    ["seed = " + "[" * depth + "]" * depth for depth in (30, 5000, 100_000)] + ["a." * 20_000 + "a = 1"],
    ids=len,
)
def test_a_nested_recipe_is_refused(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(TsadError, match="the limit of"):
        load_recipe("default", [tmp_path / "a.toml"])
