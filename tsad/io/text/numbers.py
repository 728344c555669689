"""Cells to numbers: decimal marks, thousands separators, units, states and the many words for missing."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsad.io.notes import quoted
from tsad.io.source import Block, Source, SourceOptions, is_numeric, is_text
from tsad.io.text.units import conversion
from tsad.io.text.words import MISSING, STATES, plain

_FLOAT = pa.float64()
_TRUTHS = {"true": 1.0, "false": 0.0}
_OTHER = {".": ",", ",": "."}
_PLAIN = {mark: rf"[+-]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][+-]?\d+)?" for mark in _OTHER}
_GROUPED = {mark: rf"[+-]?[1-9]\d{{0,2}}(?:[{_OTHER[mark]}]\d{{3}})+(?:[{mark}]\d*)?" for mark in _OTHER}
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?", re.ASCII)
_NUMBER = re.compile("|".join([*_PLAIN.values(), *_GROUPED.values()]), re.ASCII)
_WITH_UNIT = re.compile(
    r"([+-]?[\d.,' ]*\d(?:[eE][+-]\d+)?) ?([%°$€£]\D{0,8}|(?<= )[^\W\d_][^\s]{0,8}|[^\W\d_]{1,4})"
)
# Numbers whose decimal mark is beyond doubt, unlike 1,234.
_PROVES = {
    mark: re.compile(
        rf"^[ (+−$€£-]*(?:\d*[{mark}](?:\d{{1,2}}|\d{{4,}})|(?:0|\d{{4,}})[{mark}]\d+"
        rf"|\d[{mark}]\d+(?=[eE][+-]?\d)"
        rf"|\d{{1,3}}(?:[{other}'’ \xa0\u202f]\d{{3}})+[{mark}]\d+|\d{{1,3}}(?:[{other}]\d{{3}}){{2,}})"
        r"(?:[eE][+-]?\d+)?[^\d.,:\n]{0,9}$",
        re.MULTILINE,
    )
    for mark, other in _OTHER.items()
}


@dataclass(frozen=True)
class NumberStyle:
    """How one column writes its numbers."""

    decimal: str = "."
    grouped: bool = False
    """Whether the other mark, as in 1,234, is known to separate thousands."""
    unit: str = ""
    words: Mapping[str, float] = field(default_factory=dict)
    """The texts that stand for a number, or for NaN."""

    def read(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, which may be read-only, and the positions of cells that hold unknown text."""
        nowhere = np.empty(0, np.intp)
        if is_text(cells):
            if (numbers := self.read_clean(cells)) is None:
                return self._read_untidy(cells)
            cells = numbers
        elif pa.types.is_duration(cells.type):
            return cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"), nowhere
        elif not (is_numeric(cells) or pa.types.is_boolean(cells.type)):
            return np.full(len(cells), np.nan), np.flatnonzero(cells.is_valid())
        floats = cells if cells.type == _FLOAT else cells.cast(_FLOAT, safe=False)
        return floats.to_numpy(zero_copy_only=False), nowhere

    def with_states(self) -> "NumberStyle":
        """One that also reads words such as on and off."""
        return replace(self, words={**STATES, **self.words})

    def present(self, cells: pa.Array) -> np.ndarray:
        """Only those cells that are numbers."""
        numbers = self.read(cells)[0]
        return numbers[np.isfinite(numbers)]

    def read_clean(self, text: pa.Array) -> pa.Array | None:
        """The numbers, if Arrow can read all of them unaided."""
        if self.decimal == ",":
            if _any_match(text, r"\."):
                return None
            text = pc.replace_substring(text, ",", ".")
        try:
            text[:16].cast(pa.float64())  # failing costs Arrow far more than succeeding, for every cell
            return text.cast(pa.float64())
        except pa.ArrowInvalid:
            return None

    def _read_untidy(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        text = pc.utf8_trim_whitespace(cells)
        usual = _PLAIN[self.decimal] + ("|" + _GROUPED[self.decimal] if self.grouped else "")
        is_usual = pc.match_substring_regex(text, f"^(?:{usual})$")
        digits = pc.replace_substring(pc.if_else(is_usual, text, None), _OTHER[self.decimal], "")
        digits = pc.utf8_ltrim(pc.replace_substring(digits, ",", "."), "+")
        numbers = digits.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
        odd = np.flatnonzero(pc.invert(is_usual).fill_null(False))
        coded = text.take(odd).dictionary_encode()
        meanings = [self._read_one(each) for each in coded.dictionary.to_pylist()]
        which = coded.indices.to_numpy()
        numbers[odd] = np.array(meanings, float)[which]
        return numbers, odd[np.array([meaning is None for meaning in meanings], bool)[which]]

    def _read_one(self, cell: str) -> float | None:
        text = plain(cell[:100])
        for word in (text, text.replace(" ", "")):
            if word in self.words:
                return self.words[word]
        if text in MISSING or set(text) <= set("#*,;"):
            return np.nan
        if self.unit and (found := _quantity(cell)) and (factor := conversion(found[2], self.unit)):
            number = self._read_number(found[1])
            return None if number is None else number * factor
        return self._read_number(text)

    def _read_number(self, text: str) -> float | None:
        text = _tidy(text)
        marks = self.decimal + _OTHER[self.decimal]
        for mark in marks:
            if re.fullmatch(_PLAIN[mark], text, re.ASCII):
                return float(text.replace(",", "."))
            if self.grouped and re.fullmatch(_GROUPED[mark], text, re.ASCII):
                break
        else:
            mark = next((mark for mark in marks if re.fullmatch(_GROUPED[mark], text, re.ASCII)), "")
        return float(text.replace(_OTHER[mark], "").replace(",", ".")) if mark else None


def are_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.rint(numbers)).all())


def are_classes(numbers: np.ndarray) -> bool:
    """True of a few whole numbers, such as labels and codes are."""
    return are_whole(numbers) and len(np.unique(numbers)) <= 30


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any style."""
    return bool(_NUMBER.fullmatch(cell[:100].strip()) or _NUMBER.fullmatch(_tidy(plain(cell[:100]))))


def is_quantity(cell: str) -> bool:
    """Whether a cell is a number and its unit."""
    return _quantity(cell) is not None


def _quantity(cell: str) -> re.Match[str] | None:
    """The number and the unit, in its own case, which tells mW from MW."""
    if len(cell) >= 40:
        return None
    return _WITH_UNIT.fullmatch(" ".join(unicodedata.normalize("NFKC", cell).replace("−", "-").split()))


def number_styles(source: Source, sample: Block, options: SourceOptions) -> dict[int, NumberStyle]:
    """A style for each column of `sample`. One whose own numbers prove no mark follows the others."""
    texts = {index: cells for index, cells in sample.items() if is_text(cells)}
    untidy = {
        index: pc.unique(cells).drop_null()[:50].to_pylist()
        for index, cells in texts.items()
        if not _starts_with_dates(cells) and NumberStyle().read_clean(cells) is None
    }
    marks: dict[int, str | None] = {}
    usual = options.decimal
    if usual is None and (untidy or source.delimiter != ","):
        marks = {index: _proven_mark(cells) for index, cells in texts.items()}
        votes = Counter(filter(None, marks.values())).most_common(1)
        usual = votes[0][0] if votes else _likely_mark(source, texts, options)
    missing = {plain(text): np.nan for text in options.missing}
    styles = {}
    of_typed = NumberStyle(usual or ".", usual is not None or source.delimiter == ",", "", _TRUTHS | missing)
    for index, cells in sample.items():
        if index not in texts and cells.null_count < len(cells):
            styles[index] = of_typed
            continue
        mark = marks.get(index) or usual
        distinct = untidy.get(index, [])
        has_numbers = any(map(is_number, distinct)) if index in untidy else cells.null_count < len(cells)
        words = _TRUTHS if has_numbers else STATES  # among readings, "Off" is not 0
        grouped = mark is not None or source.delimiter == ","
        unit, *others = _units(distinct) or [""]
        if others:
            options.notes.note(source.name, f"converted {quoted(source.columns[index])} to {unit} throughout")
        styles[index] = NumberStyle(mark or ".", grouped, unit, words | missing)
    return styles


def _starts_with_dates(text: pa.Array) -> bool:
    return len(text) > 0 and re.match(r"\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d\d", text[0].as_py() or "") is not None


def _tidy(text: str) -> str:
    text = text.replace("−", "-").replace("–", "-").strip("'\"=")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    text = re.sub(r"^([+-]?) *(?:[$€£] ?)?", r"\1", text)
    text = re.sub(r"(?<=\d)[dD](?=[+-]\d+$)", "e", text)  # Fortran's exponent
    return re.sub("[ '’]", "", text) if _SPACED.fullmatch(text) else text


def _units(cells: list[str]) -> list[str]:
    """The units after the numbers, the commonest first, if all measure the same thing."""
    counts = Counter(found[2] for found in map(_quantity, cells) if found)
    units = [unit for unit, _ in counts.most_common()]
    are_alike = all(conversion(unit, units[0]) for unit in units)
    return units if are_alike and counts.total() > len(cells) / 2 else []


def _any_match(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())


def _proven_mark(text: pa.Array) -> str | None:
    for part in (text[:24], text):  # the first few nearly always tell
        cells = "\n".join(cell for cell in pc.unique(part).drop_null().to_pylist() if len(cell) < 60)
        counts = {mark: len(_PROVES[mark].findall(cells)) if mark in cells else 0 for mark in _OTHER}
        if any(counts.values()):
            return max(counts, key=counts.__getitem__)
    return None


def _likely_mark(source: Source, texts: Block, options: SourceOptions) -> str | None:
    """The mark of a file whose every separator has three digits after it, or a refusal."""
    european = source.delimiter == ";"
    for index, cells in texts.items():
        for mark in ",." if european else ",":
            is_doubtful = pc.match_substring_regex(cells, rf"^\s*[+-]?\d{{1,3}}[{mark}]\d{{3}}\s*$")
            if not len(doubtful := cells.filter(is_doubtful)):
                continue
            has_hundreds = _any_match(cells, r"^\s*[+-]?\d{3}\s*$")  # 987 beside 1,023
            if has_hundreds == european:
                doubt = f"{quoted(doubtful[0])} in column {quoted(source.columns[index])}"
                raise source.refusal(
                    f"{doubt} could have decimals or thousands; pass --decimal , or --decimal ."
                )
            if mark == ".":
                options.notes.note(source.name, "points are read as decimal marks; --decimal , changes that")
            return mark if european else "."
    return None
