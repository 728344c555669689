"""What --alarm-on says: in which direction each channel matters, and how far it may stay from normal."""

import re
from collections.abc import Sequence
from functools import lru_cache
from math import inf
from typing import NamedTuple

from tsad.errors import TsadError
from tsad.io.notes import listed
from tsad.io.text.words import find_name

_SIDES = {"high": 1, "+": 1, "low": -1, "-": -1}
_LIMIT = re.compile(r"(.+):\s*(?:(high|low)|([+-])\s*(\d{1,15}\.?\d*|\.\d+)\s*(%?))", re.IGNORECASE)


class Limit(NamedTuple):
    channel: int
    side: int
    """1 for above the expected value, and -1 for below."""
    size: float
    """Infinite if only the side was named."""
    is_share: bool
    """Whether the size is a share of the expected value, and not in the channel's unit."""


def split_limits(given: str | Sequence[str]) -> tuple[str, ...]:
    """Commas part them, but for those within a channel's name."""
    texts = [given] if isinstance(given, str) else given
    parts = (part for text in texts for part in re.findall(r"[^:]*:[^,]*(?::[^,]*)*|[^:]+", str(text)))
    return tuple(filter(None, (part.strip(" ,") for part in parts)))


@lru_cache(maxsize=16)
def limits_of(texts: tuple[str, ...], channels: tuple[str, ...]) -> tuple[Limit, ...]:
    """Of these channels, which are the scored ones."""
    return tuple(_limit(text, channels) for text in texts)


def harmless_sides(limits: Sequence[Limit]) -> dict[int, int]:
    """For each channel that matters on one side only, the other side."""
    sides = {(each.channel, each.side) for each in limits}
    return {channel: -side for channel, side in sorted(sides) if (channel, -side) not in sides}


def _limit(text: str, channels: Sequence[str]) -> Limit:
    if not (match := _LIMIT.fullmatch(text)):
        raise TsadError(
            f"--alarm-on: cannot use {text!r}; write it like flow:low, flow:high, bearing:+8 or power:-10%"
        )
    name, word, sign, number, percent = match.groups()
    if (channel := find_name(name.strip(), channels)) is None:
        raise TsadError(f"--alarm-on: {name!r} is none of the channels that are scored: {listed(channels)}")
    size = inf if word else float(number) / (100 if percent else 1)
    return Limit(channel, _SIDES[(word or sign).lower()], size, bool(percent))
