"""Columns that mark readings as invalid, such as WinCC's Validity and OPC's Quality."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from tsad.io.notes import Tally
from tsad.io.source import Block, Source, is_text
from tsad.io.text.numbers import NumberStyle
from tsad.io.text.words import STATES, letters, phrase, words_of

OPC_GOOD = 192
_OPC_UNCERTAIN = 64
_MARK = re.compile(r"(?:is |data |opc )?(valid|validity|good|quality|status)(?: code| flag)?$")
_QUALITY = re.compile(
    r"(?i)(?<![a-z])(?:(?:data|opc)[ _]?)?(?:quality|qual|q[acfn]?|flags?|status|valid|validity|qualität|güte"
    r"|qualité|calidad|code|cd)(?:[ _]?(?:code|flag))?(?![a-z])|^f_|品質情報|均質番号|現象なし情報"
)


def names_quality(name: str, names: Sequence[str]) -> bool:
    """True of `Flow Quality` or `qc_flow` beside `Flow (l/s)`, and of a bare `Flag` that comes again."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", name)
    if not _QUALITY.search(spaced):
        return False
    if not words_of(about := _QUALITY.sub("", spaced)):
        is_bare = not re.search(r"(?<![.\d])\d", name)  # Q1 and Q2 are flows
        return is_bare and sum(phrase(other) == phrase(name) for other in names) > 1
    return _stem(about) in {_stem(other) for other in names if other != name}


def _stem(name: str) -> str:
    """A name without its unit, and without a last word `Value`."""
    return letters(re.sub(r"(?i)[(\[].*?[)\]]|value\W*$", "", name))


@dataclass(frozen=True)
class Validity:
    """One such column. Words that start with "bad" or "invalid" always mark a reading."""

    column: int
    name: str
    lowest_valid: float
    """Of numbers: 1 in a column of 0 and 1, 64 for OPC's codes, and -inf where their meaning is unknown."""

    def applied(self, numbers: np.ndarray, block: Block, tally: Tally) -> np.ndarray:
        """The numbers, with NaN for those marked invalid."""
        cells = block[self.column]
        invalid = NumberStyle(words=STATES).read(cells)[0] < self.lowest_valid
        if is_text(cells):
            is_bad = pc.match_substring_regex(cells, r"^\s*(?:bad|invalid)", ignore_case=True)
            invalid |= is_bad.fill_null(False).to_numpy(zero_copy_only=False)
        if not (invalid := invalid & ~np.isnan(numbers)).any():
            return numbers
        tally.add("invalid", invalid.sum(), f"--ignore {self.name!r} keeps them")
        return np.where(invalid, np.nan, numbers)


def find_validity(
    source: Source, sample: Block, unused: Sequence[int], readings: Collection[int], is_long: bool
) -> dict[int, Validity]:
    """For each column of readings, the unused column that marks them, if there is one.

    It is named after them, as `Flow Quality` is; or else it stands right after them, and is one of
    several such or has no other readings to be about.
    """
    found: dict[int, Validity] = {}
    marks = {index: match for index in unused if (match := _MARK.search(phrase(source.columns[index])))}
    for index, match in marks.items():
        name, is_bare = source.columns[index], match.start() == 0
        if is_bare and is_long:
            owners = list(readings)
        elif is_bare:
            owners = [index - 1] if index - 1 in readings and len(marks) >= min(2, len(readings)) else []
        else:
            owners = [at for at in readings if _MARK.fullmatch(_after(source.columns[at], name))]
        if match[1] in ("quality", "status"):
            is_opc = OPC_GOOD in NumberStyle().present(sample[index])
            mark = Validity(index, name, _OPC_UNCERTAIN if is_opc else -np.inf)
        else:
            mark = Validity(index, name, 1)
        if is_text(sample[index]) or mark.lowest_valid > 0:
            found |= {owner: mark for owner in owners if owner not in found or mark.lowest_valid > 0}
    return found


def _after(channel: str, name: str) -> str:
    """The words of a name that follow a channel's."""
    stem = re.sub(r"(?i)[\W_]*value$|\s*[(\[].*[)\]]$", "", channel)
    return phrase(name[len(stem) :]) if stem and letters(name[: len(stem)]) == letters(stem) else ""
