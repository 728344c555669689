"""No line is lost without a word."""

import logging
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from tests.io.reading.files import assert_reads_as, plant, read, refusal, written
from tsad.errors import TsadError
from tsad.io.notes import FEW_LOST_ROWS

FRAME = plant(1500)
HEAD = FRAME[:1200].to_csv(index=False)


@pytest.mark.parametrize("columns", [["time", "flow", "heat"], ["flow", "heat"]])
@pytest.mark.parametrize(
    ("before", "after"),
    [(",.", ";,"), (",.", ";."), (",.", "\t."), (";,", ",."), ("\t.", ";,"), (",.", " .")],
)
def test_a_change_of_delimiter_is_refused_at_its_line(tmp_path, columns, before, after):
    frame = FRAME[columns].assign(note="ok")
    text = frame[:1200].to_csv(index=False, sep=before[0], decimal=before[1])
    text += frame[1200:].to_csv(index=False, header=False, sep=after[0], decimal=after[1])
    assert "line 1,202 " in refusal(written(tmp_path, text))


@pytest.mark.parametrize("rows", [30, 400])
@pytest.mark.parametrize(("before", "after"), [(",.", ";,"), (";,", ",."), (",.", "\t.")])
def test_an_early_change_of_delimiter_is_refused_too(tmp_path, rows, before, after):
    text = FRAME[:rows].to_csv(index=False, sep=before[0], decimal=before[1])
    text += FRAME[rows:].to_csv(index=False, header=False, sep=after[0], decimal=after[1])
    assert re.search(rf"line (2|{rows + 2})\b", refusal(written(tmp_path, text)))


def as_csv(frame, **dialect):
    return frame.to_csv(index=False, header=False, **dialect)


DIALECTS = {
    "a column fewer": lambda frame: as_csv(frame.iloc[:, :-1], sep=";"),
    "in quotes": lambda frame: re.sub(".+", r'"\g<0>"', as_csv(frame)),
    "JSON": lambda frame: frame.to_json(orient="records", lines=True, date_format="iso"),
    "named fields": lambda frame: as_csv(frame.apply(lambda cells: cells.name + "=" + cells.astype(str))),
    **{mark: lambda frame, mark=mark: as_csv(frame).replace(",", mark) for mark in ":^~"},
}


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("is_timed", [True, False])
def test_a_change_to_any_dialect_is_refused_at_its_line(tmp_path, dialect, is_timed):
    frame = FRAME.assign(load=2.5).iloc[:, 1 - is_timed :]
    path = written(tmp_path, frame[:1200].to_csv(index=False) + DIALECTS[dialect](frame[1200:]))
    assert re.search("line 1,202 |row 1,200;", refusal(path))


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_few_lines_in_another_dialect_are_counted_once(tmp_path, caplog, dialect):
    assert len(read(written(tmp_path, HEAD + DIALECTS[dialect](FRAME[-4:])))) == 1200
    assert re.findall(r"(\d+) rows?", caplog.text) == ["4"]


def test_exports_may_be_joined_with_their_titles(tmp_path):
    title = "Logger 7 exported on 2024-04-{:02}\nSerial,4711,v2.1\n"
    parts = (title.format(day + 1) + FRAME[day * 50 :][:50].to_csv(index=False) for day in range(30))
    assert_reads_as(read(written(tmp_path, "".join(parts))), FRAME)


def test_another_delimiter_within_a_field_is_no_change(tmp_path):
    long = FRAME[:50].rename(columns={"heat": "hall|2|heat"}).melt("time", var_name="tag")
    table = read(written(tmp_path, long[["tag", "time", "value"]].to_csv(index=False)))
    assert table.channels == ("flow", "hall|2|heat")


def test_many_rows_with_words_for_a_time_are_refused(tmp_path):
    assert "'later' in column 'time', row 1,200" in refusal(written(tmp_path, HEAD + "later,1.5,2.5\n" * 40))


def test_any_number_of_totals_and_remarks_is_only_counted(tmp_path, caplog):
    lines = FRAME[:300].to_csv(index=False).splitlines(keepends=True)
    extras = "Total,1,2\n# 3 checked; 4; 5\npump 2 was restarted\n" + lines[0]
    text = lines[0] + "".join(line + extras * (number % 10 == 5) for number, line in enumerate(lines[1:]))
    assert_reads_as(read(written(tmp_path, text)), FRAME[:300])
    assert "skipped 120 rows" in caplog.text


@pytest.mark.parametrize("header", ["time,load,wear", "# time,load,wear", "time,load", "time,a,b,c"])
def test_a_second_section_with_other_columns_is_refused(tmp_path, header):
    row = "2024-03-14 06:00:00" + ",1" * header.count(",") + "\n"
    message = refusal(written(tmp_path, f"{HEAD}{header}\n{row * 5}"))
    assert "a second header" in message
    assert "row 1,200" in message


@pytest.mark.parametrize(
    ("header", "row", "second"),
    [
        ("time,flow,heat", "2024-03-14 06:{:02}:00,1.5,2.5", "timestamp,load,wear"),
        ("flow,heat", "{}.5,2.5", "load,wear"),
        ("05:59:00 user system", "06:{:02}:00 1.5 2.5", "05:59:00 queue blocked"),
    ],
)
def test_a_second_header_may_share_no_name_with_the_first(tmp_path, header, row, second):
    rows = "".join(row.format(number) + "\n" for number in range(50))
    assert "a second header" in refusal(written(tmp_path, f"{header}\n{rows}{second}\n{rows}"))


@pytest.mark.parametrize("first", ["time", ""])
@pytest.mark.parametrize(
    "second",
    [",load,wear", "t,load,offset", "Sample,a1,a2", "When,load", "Logged,a,b,c", "ts,A,V", "Logged at,x,y"],
)
def test_a_second_header_may_call_its_time_anything(tmp_path, first, second):
    row = "2024-03-16 06:00:00" + ",1" * second.count(",") + "\n"
    assert "a second header" in refusal(written(tmp_path, f"{first}{HEAD[4:]}\n{second}\n{row * 2}"))


@pytest.mark.parametrize(
    "lines", [",Sensor fault,Link lost", "pump restarted, see log", "Site,north,hall\ntime,flow,heat\n,l/s,C"]
)
def test_remarks_in_several_cells_are_no_header(tmp_path, lines):
    assert_reads_as(read(written(tmp_path, f"{HEAD}{lines}\n{as_csv(FRAME[1200:])}")), FRAME)


def test_complaints_are_no_header(tmp_path):
    rows = "1.5,2.5\n" * 50
    assert len(read(written(tmp_path, f"flow,heat\n{rows}Sensor fault,Link lost\n{rows}"))) == 101


def test_a_short_first_table_does_not_name_the_second(tmp_path, caplog):
    text = FRAME[:5].to_csv(index=False) + FRAME[5:99].to_csv(index=False, header=["time", "load", "wear"])
    assert read(written(tmp_path, text)).channels == ("load", "wear")
    assert "skipped 5 rows" in caplog.text


def test_a_header_with_repeated_names_may_come_again(tmp_path):
    header, rows = "time,disk,disk\n", FRAME[:50].to_csv(index=False, header=False).splitlines(keepends=True)
    text = header + "".join(rows[:20]) + header + "".join(rows[20:]) + header + "time,left,right\n"
    np.testing.assert_array_equal(read(written(tmp_path, text)).values, FRAME[:50].iloc[:, 1:])


def test_no_number_of_blank_rows_hides_the_data(tmp_path):
    header, rows = HEAD.split("\n", 1)
    assert_reads_as(read(written(tmp_path, header + "\n" + ",,\n" * 60_000 + rows)), FRAME[:1200])
    assert read(FRAME.astype({"time": str}).reindex(range(-2000, 1500))).plan.step == 60


def test_each_of_several_sentinels_is_pointed_out(caplog):
    frame = plant().assign(flow=[1.5, 99, 999, -999, 2.5] * 10, level=99)
    read(frame)
    assert set(re.findall(r"(\S+) occurs (\d+)", caplog.text)) == {
        ("99", "10"),
        ("999", "10"),
        ("-999", "10"),
    }


MUTATIONS = {
    "cut short": lambda line, mark: line[: len(line) // 3],
    "first field only": lambda line, mark: line.split(mark)[0],
    "one more field": lambda line, mark: line + mark + "7",
    "another delimiter": lambda line, mark: line.replace(mark, "|"),
    "an unknown delimiter": lambda line, mark: line.replace(mark, "^"),
    "in quotes": lambda line, mark: f'"{line}"',
    "named fields": lambda line, mark: "t=" + line.replace(mark, mark + "v="),
    "commented out": lambda line, mark: "# " + line,
    "first field blank": lambda line, mark: mark + line.partition(mark)[2],
    "first field garbled": lambda line, mark: "x" + line[3:],
    "a total": lambda line, mark: "Total" + mark + line.partition(mark)[2],
    "a remark": lambda line, mark: "pump restarted",
    "all missing": lambda line, mark: mark.join(["NA"] * len(line.split(mark))),
    "a stray quote": lambda line, mark: line.replace(mark, mark + '"', 1),
    "twice": lambda line, mark: f"{line}\n{line}",
    "and a blank line": lambda line, mark: line + "\n",
}


@settings(max_examples=200, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    rows=st.integers(30, 60),
    is_timed=st.booleans(),
    mark=st.sampled_from(",;\t"),
    changes=st.lists(
        st.tuples(st.integers(0, 59), st.integers(1, 14), st.sampled_from(list(MUTATIONS))), max_size=3
    ),
)
@example(rows=30, is_timed=True, mark=",", changes=[(0, 2, "first field garbled")])
@example(rows=60, is_timed=True, mark=",", changes=[(20, 12, "an unknown delimiter")])
@example(rows=60, is_timed=True, mark=";", changes=[(20, 12, "named fields")])
def test_every_line_is_a_row_or_is_counted_in_a_warning(caplog, rows, is_timed, mark, changes):
    header, *lines = FRAME.iloc[:rows, 1 - is_timed :].to_csv(index=False, sep=mark).splitlines()
    for start, count, name in changes:
        for at in range(rows)[start % rows :][: 1 + count // 12 * count]:
            lines[at] = MUTATIONS[name](lines[at], mark)
    text = "\n".join([header, *lines, ""])
    if (found := assert_every_line_is_accounted_for(text, mark, caplog)) is not None:
        unmarked = [line for line in text.splitlines() if re.match(r'(?!"?(?:#|Total)).*\d', line)]
        assert len(unmarked) - found <= FEW_LOST_ROWS, text


@pytest.mark.parametrize(
    "rows",
    [
        "1.5,2.5\n3.5,4.5\n5.5,6.5\n7.5\n8.5\n9.5\n1.5\n",  # a row is taken for the names
        "1.5,2.5\n3.5,4.5,7\n5.5,6.5,7\n7.5,8.5,7\n",
        "Total,NA\nTotal,2.5\n3.5,4.5\n5.5,6.5\n",
        "x.5\n,2.5\n|4.5\n5.5|6.5\n",  # no names fit the delimiter of most rows
        "pump restarted\npump restarted\npump restarted\n1.5 2.5\n",
        "NA,NA\nNA,NA,NA\n1.5,2.5,7\n3.5,4.5,7\n",
        "x,\n1.5,2.5\n3.5,4.5\n",
        "1.5,2.5\n" * 9 + '3.5,"4.5\n5.5\n',  # a quote that never closes
    ],
)
def test_a_tiny_damaged_table_with_no_time_loses_no_line(caplog, rows):
    assert_every_line_is_accounted_for("flow,heat\n" + rows, ",", caplog)


def assert_every_line_is_accounted_for(text, mark, caplog):
    """The number of rows, or None if the text is refused."""
    caplog.clear()
    with tempfile.TemporaryDirectory() as folder, caplog.at_level(logging.WARNING):
        try:
            found = len(read(written(Path(folder), text)))
        except TsadError as error:
            assert "\n" not in str(error)  # noqa: PT017 (either outcome is right)
            return None
    counted = sum(map(int, re.findall(r"(?:skipped|too many fields in) (\d+) row", caplog.text)))
    assert found + counted >= sum(bool(line.strip(mark + " ")) for line in text.splitlines()[1:]), text
    return found
