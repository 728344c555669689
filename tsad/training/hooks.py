"""A user's additions to Lightning's trainer."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Hooks(NamedTuple):
    callbacks: Sequence[Any] = ()
    logger: Any = None
    """None keeps the run folder's own."""
