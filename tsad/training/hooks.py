"""A user's additions to Lightning's trainer."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Hooks(NamedTuple):
    callbacks: Sequence[Any] = ()
    logger: Any = None
    """None keeps the run folder's own."""
    weights: Mapping[str, Mapping[str, Any]] = {}
    """Weights for networks to start from, by member. Any of another shape are passed over."""
