"""Columns that rate the readings beside them, such as WinCC's Validity and OPC's Quality."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from tsad.io.notes import Tally
from tsad.io.sample import Column
from tsad.io.source import Block, is_text
from tsad.io.text.numbers import NumberStyle, are_classes
from tsad.io.text.words import STATES, letters, plain, words_of

_OPC_GOOD, _OPC_UNCERTAIN, _OPC_UA_BAD = 192, 64, 2**31
_DWD_BEST = 10
_SWITCHES = {"valid", "validity", "good"}
_QUALITY = re.compile(
    r"(?i)(?<![a-z])(?:(?:data|opc|is)[ _]?)?"
    r"(?:quality|qual|q[acfn]?|flags?|q?status|sts|integrity|valid|validity|qualität|güte|qualité|calidad|code|cd)"
    r"(?:[ _]?(?:code|flag))?(?![a-z])|^f_|^good$|is[ _]?good$|品質情報|均質番号|現象なし情報"
)


@dataclass(frozen=True)
class Validity:
    """A column that marks readings as invalid. Words that start with "bad" or "invalid" always do."""

    column: int
    name: str
    lowest_valid: float
    """Of numbers: 1 in a column of 0 and 1, 64 for OPC's codes, and -inf where their meaning is unknown."""

    def applied(self, numbers: np.ndarray, block: Block, tally: Tally) -> np.ndarray:
        """The numbers, with NaN for those marked invalid."""
        cells = block[self.column]
        codes = NumberStyle(words=STATES).read(cells)[0]
        invalid = (codes < self.lowest_valid) | ((codes >= _OPC_UA_BAD) & (codes < 1.5 * _OPC_UA_BAD))
        if is_text(cells):
            is_bad = pc.match_substring_regex(cells, r"^\s*(?:bad|invalid)", ignore_case=True)
            invalid |= is_bad.fill_null(False).to_numpy(zero_copy_only=False)
        if not (invalid := invalid & ~np.isnan(numbers)).any():
            return numbers
        tally.add("invalid", invalid.sum(), f"--ignore {self.name!r} keeps them")
        return np.where(invalid, np.nan, numbers)


def subject_of(name: str) -> str | None:
    """What `Flow Quality` or `qc_flow` rates; empty text for a bare `Flag`, and None for any other name."""
    rest, count = _QUALITY.subn("", re.sub("(?<=[a-z])(?=[A-Z])", " ", name))
    return None if not count else _stem(rest) if words_of(rest) else ""


def holds_quality(column: Column, columns: Sequence[Column]) -> bool:
    """True of a few codes that are named after another column, or under a bare name that comes again."""
    if (subject := subject_of(column.name)) is None or not are_classes(column.numbers):
        return False
    is_mostly_good = 2 * np.count_nonzero(column.numbers == _OPC_GOOD) > len(column.numbers)
    if is_mostly_good and re.search("quality|integrity", column.phrase):
        return True
    if re.fullmatch(r"QN(?:_\d+)?", column.name) and column.numbers.max(initial=0) <= _DWD_BEST:
        return True
    if column.name == "q" and _is_switch(column):
        return True
    if subject:
        return any(_stem(other.name) == subject for other in columns if other is not column)
    is_numbered = re.search(r"(?<![.\d])\d", column.name)  # Q1 and Q2 are flows
    comes_again = sum(other.phrase == column.phrase for other in columns) > 1
    return not is_numbered and (comes_again or column.phrase in ("quality code", "quality flag"))


def find_validity(unused: Sequence[Column], readings: Sequence[Column]) -> dict[int, Validity]:
    """For each column of readings, the unused column that marks them, if there is one.

    It is named after them. Or it is one of several such, and stands right after them; or it is the only
    one, and has OPC's codes or no other readings to be about.
    """
    found: dict[int, Validity] = {}
    marks = [each for each in unused if subject_of(each.name) is not None and _has_meaning(each)]
    for column in marks:
        is_opc = _OPC_GOOD in column.numbers
        lowest_valid = 1 if _is_switch(column) else _OPC_UNCERTAIN if is_opc else -np.inf
        mark = Validity(column.index, column.name, lowest_valid)
        if subject := subject_of(column.name):
            owners = [each.index for each in readings if _stem(each.name) == subject]
        elif len(readings) == 1 or (is_opc and sum(_OPC_GOOD in each.numbers for each in marks) == 1):
            owners = [each.index for each in readings]
        else:
            owners = [each.index for each in readings if each.index == column.index - 1 and len(marks) > 1]
        found |= {owner: mark for owner in owners if owner not in found or mark.lowest_valid > 0}
    return found


def _has_meaning(mark: Column) -> bool:
    is_named = mark.phrase.endswith("status code") or _is_switch(mark)
    return is_named or is_text(mark.cells) or _OPC_GOOD in mark.numbers


def _is_switch(mark: Column) -> bool:
    """Whether false means invalid. A quality of 0 and 1 could mean either, and so must be spelt out."""
    is_spelt = any(plain(str(cell)) == "true" for cell in pc.unique(mark.cells).to_pylist())
    return not _SWITCHES.isdisjoint(mark.words) or (is_spelt and mark.words[-1:] in [("q",), ("quality",)])


def _stem(name: str) -> str:
    """A name without its unit, and without a last word `Value` or Kepware's `.v`."""
    return letters(re.sub(r"(?i)[(\[].*?[)\]]|value\W*$|\.v$", "", name))
