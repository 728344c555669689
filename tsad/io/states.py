"""Text states, such as "idle", as numbers on which every file, worker and stream agrees."""

import hashlib
import unicodedata

import numpy as np

_FIRST_CODE = 2**52
"""From here to twice as much, a float64 holds exactly the whole numbers. Readings are far smaller."""


def state_code(text: str) -> float:
    """The number that stands for a state, whatever its case, Unicode form and the spaces around it."""
    word = unicodedata.normalize("NFKC", text).strip().casefold()
    digest = hashlib.blake2b(word.encode(errors="replace"), digest_size=8).digest()
    return float(_FIRST_CODE + int.from_bytes(digest, "big") % _FIRST_CODE)


def is_state(values: np.ndarray) -> np.ndarray:
    """True where a value is the code of a state. The values must still be float64."""
    return (values >= _FIRST_CODE) & (values < 2 * _FIRST_CODE)
