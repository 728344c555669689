import pickle
from dataclasses import fields

import pytest

from tsad.errors import TsadError
from tsad.io.arguments import OPTIONS
from tsad.io.durations import describe_seconds, to_rows, to_seconds
from tsad.io.options import ReadOptions


def test_options_are_normalised_hashable_and_picklable():
    options = ReadOptions.of(columns="a,b", missing=-200, delimiter="tab", exclude=[(1, 2)], time=None)
    assert options == ReadOptions.of(
        columns=["a", "b"], missing=["-200"], delimiter="\t", exclude=[("1", "2")]
    )
    assert hash(pickle.loads(pickle.dumps(options))) == hash(options)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"colums": "a"}, "did you mean 'columns'"),
        ({"date_order": "day"}, "--date-order"),
        ({"resample": "5"}, "--resample"),
        ({"zone": "Mars/Olympus"}, "--zone"),
        ({"encoding": "hex"}, "--encoding"),
        ({"encoding": "idna"}, "--encoding"),
        ({"encoding": "punycode"}, "--encoding"),
        ({"time_format": "yyyy-MM-dd"}, "strptime pattern such as"),
        ({"time_format": "%Y %Q"}, "no strptime pattern"),
        ({"time_format": "%Y %Y"}, "no strptime pattern"),
        ({"continuous": "no"}, "--continuous"),
        ({"delimiter": "::"}, "--delimiter"),
        ({"header": -1}, "--header"),
        ({"exclude": "nowhere.csv"}, "nowhere.csv"),
    ],
)
def test_a_wrong_option_is_named(given, words):
    with pytest.raises(TsadError, match=words):
        ReadOptions.of(**given)


def test_every_keyword_has_a_normal_form():
    assert {field.name for field in fields(ReadOptions)} == {*OPTIONS, "hints"}


def test_lengths_are_rows_or_times():
    assert [to_rows(value, 60, "--window") for value in (90, "90", "15min", "1h30min", "1s", "0s")] == [
        90,
        90,
        15,
        90,
        1,
        0,
    ]
    for value, step in [("15min", None), ("-3", 60), ("1.5", 60), ("3 moons", 60), ("1M", 60)]:
        with pytest.raises(TsadError, match="--window"):
            to_rows(value, step, "--window")


@pytest.mark.parametrize("text", ["200ms", "1s", "90s", "15min", "36h", "7d"])
def test_a_described_time_reads_back(text):
    assert describe_seconds(to_seconds(text, "")) == text
