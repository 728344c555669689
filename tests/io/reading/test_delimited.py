import numpy as np
import pandas as pd
import pytest

from tests.io.reading.files import assert_reads_as, plant, read, refusal, written
from tsad.io.formats import delimited
from tsad.io.opening import open_recordings
from tsad.io.options import ReadOptions

NAN = np.nan
ROWS = "".join(f"2024-03-14 06:0{minute}:00,{minute}.5,7\n" for minute in range(6))


@pytest.mark.parametrize(
    "above",
    [
        "Plant report\n\ntime,flow,heat\n",
        "Exported,2024-03-15 10:00\nInterval,60\nSite,North\n\ntime,flow,heat\n",
        "2024-03-15,,\n,,\ntime,flow,heat\n",
        "time,flow,heat\n,m3/h,°C\n",
        "time,flow,heat\n[UTC],[1],[K]\n",
        ",Pump,\ntime,flow,heat\n",
        "Group A,Group B,Group C\ntime,flow,heat\n",
        '"TOA5","Site","CR1000"\n"TIMESTAMP","flow","heat"\n"TS","",""\n"","Avg","Smp"\n',
        "lat,lon,height\n52.5,13.4,38\n\ntime,flow,heat\n",
        "# made by a logger, version 2\n# time,flow,heat\n",
        "sep=,\n time , flow , heat \n",
        'A 5" pipe\n"time","flow","heat",,\n',
        ",flow,heat\ntime,,\n",
        "".join(f"setting {number},{number}\n" for number in range(4)) + "time,flow,heat\n",
    ],
)
def test_the_names_are_found_among_other_rows(tmp_path, above):
    table = read(written(tmp_path, above + ROWS))
    assert (table.channels, table.values[0].tolist(), len(table)) == (("flow", "heat"), [0.5, 7], 6)


@pytest.mark.parametrize(
    "below",
    [
        "Total,18,42\n",
        ",,\n,,\n",
        "\nEnd of report\n",
        "Exported 2024-03-15,,\n",
        ",18,42\n",
        "\0\0\0",
        "\x1a",
    ],
)
def test_what_stands_below_the_table_is_no_data(tmp_path, below):
    assert len(read(written(tmp_path, "time,flow,heat\n" + ROWS + below))) == 6


@pytest.mark.parametrize(
    ("text", "channels", "values"),
    [
        ("1.5\n2.5\n", ("0",), [[1.5], [2.5]]),
        ("heat\n1,5\n2,5\n3\n", ("heat",), [[1.5], [2.5], [3]]),
        ("Flow rate\n1\n \n2\n", ("Flow rate",), [[1], [2]]),
        ("5,1\n3,2\n", ("0", "1"), [[5, 1], [3, 2]]),
        ("  1,5   2,5\n  0,5  -3,5\n", ("0", "1"), [[1.5, 2.5], [0.5, -3.5]]),
        ("# a b\n1e0 2e0\n0e0 4e0\n", ("a", "b"), [[1, 2], [0, 4]]),
        ("Flow (l/s) Heat (K)\n5 2\n3 4\n", ("Flow (l/s)", "Heat (K)"), [[5, 2], [3, 4]]),
        ("0,1\n0.5,1.5\n0.25,3.5\n", ("0", "1"), [[0.5, 1.5], [0.25, 3.5]]),
        (",0,1\n0,5,1\n1,3,2\n", ("0", "1"), [[5, 1], [3, 2]]),
        ('"a","b"\n"1",5,1\n"2",3,2\n', ("a", "b"), [[5, 1], [3, 2]]),
        ("a|b\n5|1|\n3|2|\n", ("a", "b"), [[5, 1], [3, 2]]),
        ("a,a\n5,1\n3,2\n", ("a", "a.1"), [[5, 1], [3, 2]]),
        ("P1,,P2,\nin,out,in,out\n5,1,2,3\n", ("P1 in", "P1 out", "P2 in", "P2 out"), [[5, 1, 2, 3]]),
        ("a,b\n5,1\n,\n3\n4,4\n", ("a", "b"), [[5, 1], [NAN, NAN], [3, NAN], [4, 4]]),
        ("a,b\n,\n5,1\n4,4\n", ("a", "b"), [[NAN, NAN], [5, 1], [4, 4]]),
        ("a,b\nn/a,2\n3,2\n", ("a", "b"), [[NAN, 2], [3, 2]]),
        ("a,b\n-,kW\n5,1\n3,2\n", ("a", "b"), [[5, 1], [3, 2]]),
        ("'Elapsed time','II'\n'm:ss.mmm','mV'\n'0:00.000',1\n'0:00.003',2\n", ("II",), [[1], [2]]),
        ("a,b\nBad Data,1\n3,2\n4,4\n", ("a", "b"), [[NAN, 1], [3, 2], [4, 4]]),
        ("a\n5\n6\nStuck\n3\n4\n", ("a",), [[5], [6], [NAN], [3], [4]]),
        (
            "a,b\n5,1\n6,1\n7,1\na,b\n3,2\n4,4\nTotal,9\n",
            ("a", "b"),
            [[5, 1], [6, 1], [7, 1], [3, 2], [4, 4]],
        ),
        ('a,note\n5,"two\nlines"\n3,"x, y"\n', ("a",), [[5], [3]]),
        ('a,note\n5,"open\n3,x\n4,y\n2,z\n', ("a",), [[5], [3], [4], [2]]),
        ('a, b\n"5", "1.5"\n"3", "2.5"\n', ("a", "b"), [[5, 1.5], [3, 2.5]]),
        ('a,b\n"1,234.5",1\n"987",2\n', ("a", "b"), [[1234.5, 1], [987, 2]]),
        ('a,b\n"1,234",1\n987,2\n', ("a", "b"), [[1234, 1], [987, 2]]),
        ("a;b\n1.234;0,5\n987;2\n", ("a", "b"), [[1234, 0.5], [987, 2]]),
        ("a;b\n1\u00a0234,5;1'000\n−2,5;(3)\n4,5-;+2\n", ("a", "b"), [[1234.5, 1000], [-2.5, -3], [-4.5, 2]]),
        ("a,b\n21.5 °C,45%\n22 °C,46%\n", ("a", "b"), [[21.5, 45], [22, 46]]),
        ("a,b\n1.5,ON\nOff,off\n2,True\n", ("a", "b"), [[1.5, 1], [NAN, 0], [2, 1]]),
        (
            "a,b\n1000000000.25,inf\n?,-Infinity\n#DIV/0!,1\n",
            ("a", "b"),
            [[1e9 + 0.25, NAN], [NAN, NAN], [NAN, 1]],
        ),
    ],
)
def test_small_files(tmp_path, text, channels, values):
    table = read(written(tmp_path, text))
    assert table.channels == channels
    np.testing.assert_array_equal(table.values, values)


@pytest.mark.parametrize("text", ["a\tb\n1,234\t1\n2,345\t2\n", "a;b\n1.234;1\n987;2\n"])
def test_a_mark_that_could_be_either_is_asked_about(tmp_path, text):
    path = written(tmp_path, text)
    assert "--decimal" in refusal(path)
    assert {read(path, decimal=mark).values[0, 0] for mark in ".,"} == {1.234, 1234}


def test_a_long_preamble_is_passed_over(tmp_path):
    preamble = "".join(f"setting {number},{number}\n" for number in range(70))
    assert_reads_as(read(written(tmp_path, preamble + plant(300).to_csv(index=False))), plant(300))


def test_flags_overrule_the_guesses(tmp_path):
    path = written(tmp_path, "101:102\n5:1\n3:2\n")
    assert read(path, delimiter=":", header=1).channels == ("101", "102")
    assert len(read(path, delimiter=":", header=0)) == 3
    assert read(written(tmp_path, "Напор\n1\n2\n".encode("cp1251")), encoding="cp1251").channels == ("Напор",)


def test_lines_with_too_many_fields_are_not_misread(tmp_path, caplog):
    table = read(written(tmp_path, "time,flow,heat\n" + ROWS.replace("3.5", "3,5")))
    assert np.isnan(table.values).all(axis=1).tolist() == [False, False, False, True, False, False]
    assert "too many fields in 1 row" in caplog.text
    assert "more than the table's 2" in refusal(written(tmp_path, "a,b\n" + "1,2\n" * 30 + "1,2,3\n" * 9))


def test_what_appears_only_late_is_read_rightly(tmp_path, caplog):
    early = "5;;Sensor off\n" * 3000
    table = read(written(tmp_path, "a;b;c\n" + early + "2,5;1;3\nKaputt;2;4\n"))
    np.testing.assert_array_equal(table.values[-2:], [[2.5, 1, 3], [NAN, 2, 4]])
    assert "read text as missing" in caplog.text


def random_dialect(rng, frame):
    """The frame as text in a dialect drawn at random, written without pandas or the reader's code."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    delimiter, quote_all, decimal, grouped = pick(*",;\t|"), pick(0, 0, 1), pick(*".,"), pick(0, 1)
    form = pick(
        "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M:%S"
    )
    form = pick(form, form, "%d/%m/%Y~%H:%M:%S", "%Y%m%d%H%M%S")

    def number(value):
        if np.isnan(value):
            return pick("", "NaN", "null", "?", "Bad Data")
        text = f"{value:,.2f}" if grouped else f"{value:.2f}"
        return text.translate(str.maketrans(".,", ",.")) if decimal == "," else text

    rows = [
        [*time.strftime(form).split("~"), *map(number, rest)] for time, *rest in frame.itertuples(index=False)
    ]
    rows = rows[:: pick(1, 1, -1)]
    clock = ["Date", "Time"] if "~" in form else ["Time"]
    above = [*pick([], [["Export of plant 7"], []]), [*clock, *frame.columns[1:]]]
    above += pick([], [[""] * len(clock) + ["°C"] * (frame.shape[1] - 1)])
    trailing, end = pick("", "", delimiter), pick("\n", "\r\n", "\r")
    lines = [
        delimiter.join(f'"{cell}"' if quote_all or delimiter in cell else cell for cell in row) + trailing
        for row in above + rows
    ]
    lines.insert(rng.integers(len(above), len(lines)), "")
    return (end.join(lines) + pick("", end)).encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))


@pytest.mark.parametrize("seed", range(80))
def test_random_dialects_read_back_at_any_chunk_size(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(0, 2000, (rng.integers(20, 150), rng.integers(1, 5))).round(2)
    values[rng.random(values.shape) < 0.05] = NAN
    frame = pd.DataFrame(values).add_prefix("Größe ")
    frame.insert(0, "time", plant(len(frame), step="47min")["time"])
    path = written(tmp_path, random_dialect(rng, frame))
    monkeypatch.setattr(delimited, "_PIECE_BYTES", int(rng.integers(500, 5000)))
    assert_reads_as(read(path), frame)
    size = int(rng.integers(1, 60))
    chunks = list(open_recordings(path, ReadOptions())[0].chunks(size))
    assert max(map(len, chunks)) <= size
    assert [chunk.offset for chunk in chunks] == [0, *np.cumsum([len(chunk) for chunk in chunks[:-1]])]
    np.testing.assert_array_equal(np.concatenate([chunk.values for chunk in chunks]), values)
