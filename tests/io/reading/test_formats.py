import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from tests.io.reading.files import assert_reads_as, plant, read, refusal, written
from tsad.errors import TsadError
from tsad.io import damage


def zstd(frame, path):
    with pa.CompressedOutputStream(str(path), "zstd") as stream:
        stream.write(frame.to_csv(index=False).encode())


WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "indexed.csv": lambda frame, path: frame.to_csv(path),
    "a.tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    **{
        f"a.csv.{end}": lambda frame, path: frame.to_csv(path, index=False)
        for end in ("gz", "zip", "bz2", "xz")
    },
    "a.csv.zst": zstd,
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "indexed.parquet": lambda frame, path: frame.set_index("time").to_parquet(path),
    "filtered.parquet": lambda frame, path: frame.set_axis(np.arange(len(frame)) ** 2).to_parquet(path),
    "parquet_by_another_name.csv": lambda frame, path: frame.to_parquet(path),
    "a.feather": lambda frame, path: frame.to_feather(path),
    "packed.feather": lambda frame, path: frame.to_feather(path, compression="zstd", chunksize=20),
    "a.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True, date_format="iso"),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "a.txt": lambda frame, path: path.write_text(frame.to_string(index=False)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table(tmp_path, name):
    WRITERS[name](plant(), tmp_path / name)
    assert_reads_as(read(tmp_path / name), plant())


@pytest.mark.parametrize("name", WRITERS)
def test_a_mutated_file_gives_a_result_or_one_clear_line(tmp_path, name):
    WRITERS[name](plant(), tmp_path / name)
    original, rng, outcomes = (tmp_path / name).read_bytes(), np.random.default_rng(1), 0
    for _ in range(25):
        data = bytearray(original)
        for at in rng.integers(0, len(data), rng.integers(1, 6)):
            data[at : at + rng.integers(0, 3)] = rng.choice(
                [b'"', b"\n", b",", b"-", b"9", rng.bytes(1)]
            ).tobytes()
        path = written(tmp_path, bytes(data[: rng.integers(len(data)) if rng.random() < 0.2 else None]), name)
        try:
            outcomes += not np.isinf(read(path).values).any()
        except TsadError as error:
            outcomes += name in str(error) and "\n" not in str(error)
    assert outcomes == 25


def test_arrays_lists_and_series(tmp_path):
    values = np.arange(12.0).reshape(6, 2)
    np.save(tmp_path / "a.npy", values.astype(">f4"))
    for data in (
        values,
        values.tolist(),
        tmp_path / "a.npy",
        pd.DataFrame(values),
        np.asfortranarray(values),
    ):
        table = read(data)
        assert (table.channels, table.time, table.plan.named) == (("0", "1"), None, False)
        np.testing.assert_array_equal(table.values, values)
    np.testing.assert_array_equal(read([1, None, 2.5, np.inf]).values[:, 0], [1, np.nan, 2.5, np.nan])
    assert_reads_as(read(plant().set_index("time")["flow"]), plant()[["time", "flow"]])
    assert "shape (2, 2, 2, 2)" in refusal(np.zeros((2, 2, 2, 2)))


def test_the_callers_data_is_not_shared():
    values = np.ones((5, 1))
    read(values).chunks[0].values[:] = 0
    assert values.all()


def test_frames_of_any_column_type():
    frame = pd.DataFrame(
        {
            "count32": pd.array([1, None, 7], "Int32"),
            "valve": [True, False, True],
            "mixed": [1.234, "Bad Data", "2.5"],
            "level": pd.Categorical([3, 4, 3]),
            "things": [[1], [2], [3]],
        }
    )
    table = read(frame)
    np.testing.assert_array_equal(table.values, [[1, 1, 1.234, 3], [np.nan, 0, np.nan, 4], [7, 1, 2.5, 3]])
    assert table.plan.left_out == {"things": "text"}


def test_nested_json_with_keys_that_come_and_go(tmp_path):
    lines = '{"ts": 1700000000, "motor": {"amps": 1}}\n{"ts": 1700000001, "heat": "2.5"}\n{"ts": 17'
    table = read(written(tmp_path, lines, "a.jsonl"))
    assert table.channels == ("motor.amps", "heat")
    np.testing.assert_array_equal(table.values, [[1, np.nan], [np.nan, 2.5]])


def test_the_sheet_with_the_data_is_found(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Log")
    for row in [list(plant()), *plant().itertuples(index=False)]:
        sheet.append(list(row))
    book.save(tmp_path / "a.xlsx")
    assert_reads_as(read(tmp_path / "a.xlsx"), plant())
    assert "'Log'" in refusal(tmp_path / "a.xlsx", sheet="Data")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"time,flow\n", "no rows"),
        (b"name,place\nAda,Leeds\n", "no column holds measurements"),
        (bytes(range(256)) * 8, "not a table"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "Excel"),
        (b"<html><body>Please log in", "web page"),
        (b'[{\n"a": 1\n}, {\n"a": 2\n}]', "JSON Lines"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 99)[:-12], "cut short"),
        (b"1," * 10_001 + b"1\n", "limit of 10,000"),
        (b"a\n" + b"1" * (5 << 20), "limit of 4 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_is_refused(tmp_path, content, words):
    assert words in refusal(written(tmp_path, content))


def test_archives_that_unpack_absurdly_or_hold_many_tables_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(damage, "EXPANSION", (500, 1 << 20))
    assert "500 times" in refusal(written(tmp_path, gzip.compress(b"0,0\n" * 2_000_000), "a.csv.gz"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "1\n2\n")
        archive.writestr("b.csv", "1\n2\n")
    assert "one table" in refusal(tmp_path / "a.zip")


def test_an_array_of_objects_is_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]), allow_pickle=True)
    assert "a.npy" in refusal(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "shape", "start", "missing"),
    [
        ("AirQualityUCI.csv", (3566, 13), "2004-03-10T18:00", 5194),
        ("household_power_consumption.txt", (4553, 7), "2006-12-19", 14),
        ("toa5_compass_ClimaVue50_15min.dat", (701, 23), "2023-08-06", 0),
        ("smard_generation_hourly_dst.csv", (2169, 12), "2022-09-08", 0),
        ("grafana_long_format.csv", (1501, 4), "2020-05-04T13:29:37", 50),
        ("pi_historian_bad_data.csv", (10054, 1), "2013-07-06T23:39", 60),
        ("aquasensr_sonde.xlsx", (927, 7), "2024-08-14T13:56:33", 0),
        ("alsoenergy_pv_multiheader.csv", (1440, 19), "1990-10-09", 16),
    ],
)
def test_public_exports(public_data, name, shape, start, missing):
    table = read(public_data / "exports" / name, missing=-200 if name.startswith("Air") else None)
    assert (table.values.shape, table.time[0], np.isnan(table.values).sum()) == (
        shape,
        np.datetime64(start),
        missing,
    )


def test_a_json_line_may_end_in_a_comma(tmp_path):
    table = read(written(tmp_path, '{"flow": 1.5,}\n{"flow": 2.5, }\n{"flow": 4.0}\n', "log.jsonl"))
    assert table.values[:, 0].tolist() == [1.5, 2.5, 4.0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["Größe", "Débit (m³/h) €", "µS/cm", "°C"])
def test_the_manuals_encodings_need_no_flag(tmp_path, encoding, name):
    frame = plant().rename(columns={"flow": name})
    assert_reads_as(read(written(tmp_path, frame.to_csv(index=False).encode(encoding))), frame)


@pytest.mark.parametrize(
    ("names", "encoding"), [(["圧力", "流量"], "cp932"), (["Напор", "Температура"], "cp1251")]
)
def test_another_encoding_must_be_named(tmp_path, names, encoding):
    frame = plant(3000).set_axis(["time", *names], axis=1)
    path = written(tmp_path, frame.to_csv(index=False).encode(encoding))
    assert "--encoding" in refusal(path)
    assert_reads_as(read(path, encoding=encoding), frame)


def test_the_first_accent_may_come_late_but_the_encoding_may_not_change(tmp_path):
    north, south = (plant(2000).assign(site=site).to_csv(index=False) for site in ("Nord", "Süd"))
    path = written(tmp_path, (north + south).encode("cp1252"))
    assert [chunk.series for chunk in read(path, series="site").chunks] == ["Nord", "Süd"]
    assert "--encoding" in refusal(written(tmp_path, south.encode() + south.encode("cp1252")))


@pytest.mark.parametrize(
    "content",
    [
        b"\x03|\x03\x0e" + (b"Value" + bytes(6) + b"N\x11" + bytes(19)) * 4 + b"\r" + b" 20240314 1.5" * 300,
        np.random.default_rng(0).normal(size=999).tobytes(),
        np.arange(2000, dtype="<i2").tobytes(),
        b"LOGGER v2 channels=2\r\n" * 40 + np.random.default_rng(0).normal(size=999).tobytes(),
    ],
    ids=["dBase", "floats", "integers", "below a title"],
)
def test_a_binary_file_is_called_so_and_not_shown(tmp_path, content):
    assert refusal(written(tmp_path, content)).endswith(
        "data.csv: a binary file, not a table that tsad can read; export it as CSV, Parquet or xlsx"
    )


def test_a_parquet_page_that_fails_its_checksum_is_refused(tmp_path):
    plain = {"write_page_checksum": True, "use_dictionary": False, "compression": None}
    data = bytearray(plant().to_parquet(**plain))
    data[data.find(plant()["flow"][20].tobytes())] ^= 1
    assert "checksum" in refusal(written(tmp_path, bytes(data), "a.parquet"))


def test_a_json_key_may_first_appear_late(tmp_path, monkeypatch):
    monkeypatch.setattr("tsad.io.formats.json_lines._HEAD_LINES", 10)
    table = read(written(tmp_path, '{"flow": 1.5}\n' * 30_000 + '{"flow": 2.5, "heat": 7}\n'))
    assert (table.channels, table.values[-1].tolist()) == (("flow", "heat"), [2.5, 7])


def test_more_than_a_few_broken_json_lines_are_refused(tmp_path):
    assert "not a JSON object" in refusal(written(tmp_path, ('{"flow": 1.5}\n' * 50 + '{"flow": 2\n') * 11))


def workbook(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


@pytest.mark.parametrize(("marks", "split_at"), [(",.", "\n"), (";,", "\n"), (";,", ","), ("\t.", "\n")])
def test_whole_lines_in_one_column_of_a_sheet_are_read_as_text(tmp_path, marks, split_at):
    lines = plant().to_csv(index=False, sep=marks[0], decimal=marks[1]).splitlines()
    assert_reads_as(read(workbook(tmp_path, data=[line.split(split_at) for line in lines])), plant())


def test_whole_lines_may_stand_in_any_column_or_before_empty_ones(tmp_path):
    lines = plant().to_csv(index=False).splitlines()
    assert_reads_as(read(workbook(tmp_path, data=[[None, line] for line in lines])), plant())
    for form in ("{};;\n", '"{}";;\n', '"{}",\n'):
        assert_reads_as(read(written(tmp_path, "".join(map(form.format, lines)))), plant())


def test_of_two_full_sheets_one_must_be_named(tmp_path):
    rows = [list(plant()), *plant().itertuples(index=False)]
    path = workbook(tmp_path, March=rows, April=rows)
    assert "'March', 'April'; name one with --sheet" in refusal(path)
    assert_reads_as(read(path, sheet="april"), plant())
