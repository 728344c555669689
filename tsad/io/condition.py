"""What --running takes: a column, or a comparison such as "wind_speed > 3"."""

import operator
import re
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from tsad.errors import TsadError
from tsad.io.source import as_strings, mapped
from tsad.io.text.words import plain

_COMPARISON = re.compile(r"(.+?)\s*(>=|<=|==|!=|>|<|=)\s*(.+)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_TESTS = {
    ">": operator.gt,
    ">=": operator.ge,
    "<": operator.lt,
    "<=": operator.le,
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
}


class Condition(NamedTuple):
    """Its tests give 1 where it holds, 0 where it does not, and NaN for a blank."""

    name: str
    sign: str
    limit: float | str

    @classmethod
    def of(cls, text: str) -> Self | None:
        """None for text that compares nothing."""
        if not (match := _COMPARISON.fullmatch(text.strip())):
            return None
        name, sign, limit = (part.strip("'\"") for part in match.groups())
        if _NUMBER.fullmatch(limit):
            return cls(name, sign, float(limit))
        if "=" not in sign or sign in (">=", "<=") or _COMPARISON.fullmatch(limit):
            raise TsadError(f'--running: cannot use {text!r}; write one comparison, such as "speed > 3"')
        return cls(name, sign, plain(limit))

    def of_numbers(self, numbers: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(numbers), np.nan, _TESTS[self.sign](numbers, self.limit))

    def of_text(self, cells: pa.Array) -> np.ndarray:
        holds = mapped(as_strings(cells), lambda text: _TESTS[self.sign](plain(text), self.limit), float)
        return np.where(mapped(as_strings(cells), lambda text: bool(plain(text)), bool), holds, np.nan)
