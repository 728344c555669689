"""Units, and how one converts to another: 950 kB to MB, or psi to bar."""

import re

_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_PREFIXES |= {"T": 1e12, "Ki": 2.0**10, "Mi": 2.0**20, "Gi": 2.0**30, "Ti": 2.0**40}
_PREFIXED = re.compile(rf"({'|'.join(_PREFIXES)})?((?:B|b|bit|bps|Bps|p|s|W|Wh|V|A|VA|Hz|Pa|J)(?:/s)?)")
_MULTIPLES = {"min": ("s", 60.0), "mins": ("s", 60.0), "hour": ("s", 3600.0), "hours": ("s", 3600.0)}
_MULTIPLES |= {"bar": ("Pa", 1e5), "mbar": ("Pa", 100.0), "hPa": ("Pa", 100.0), "psi": ("Pa", 6894.757)}
_DEGREES = re.compile(r"(?i)^(?:[°º]|deg(?:rees?)?)[ _.]*(?=[cfk]$)|(?<=^c)elsius$|(?<=^f)ahrenheit$")
_TO_CELSIUS = {"c": (1.0, 0.0), "f": (1 / 1.8, -32 / 1.8), "k": (1.0, -273.15)}


def conversion(unit: str, into: str) -> float | None:
    """What to multiply by, or None unless both are known to measure the same thing."""
    (base, size), (other_base, other_size) = _base_and_size(unit), _base_and_size(into)
    return size / other_size if base == other_base else None


def linear_map(unit: str, into: str) -> tuple[float, float] | None:
    """A factor and an offset. Degrees are taken for a temperature, and not for a difference of two."""
    if (factor := conversion(unit, into)) is not None:
        return factor, 0.0
    ours, theirs = (_TO_CELSIUS.get(_base_and_size(each)[0]) for each in (unit, into))
    return (ours[0] / theirs[0], (ours[1] - theirs[1]) / theirs[0]) if ours and theirs else None


def _base_and_size(unit: str) -> tuple[str, float]:
    if unit in _MULTIPLES:
        return _MULTIPLES[unit]
    found = _PREFIXED.fullmatch(unit)
    return (found[2], _PREFIXES.get(found[1], 1.0)) if found else (_DEGREES.sub("", unit).casefold(), 1.0)
