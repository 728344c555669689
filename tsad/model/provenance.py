"""What a model remembers of its making."""

from typing import Any, Literal, TypeAlias

from pydantic import Field

from tsad.schema import Schema

MOST_ANCESTORS, MOST_STEPS, MOST_FILES = 64, 32, 16

StepKind: TypeAlias = Literal["train", "calibrate", "update"]


class Step(Schema):
    """One command in a model's making, and the data that it was given."""

    kind: StepKind
    rows: int
    start: str | None = None
    end: str | None = None
    files: tuple[str, ...] = ()
    more_files: int = 0


class Provenance(Schema):
    """What a model remembers of its training."""

    rows: int = 0
    period: int | None = None
    step: float | None = None
    """Seconds from one row to the next."""
    reading: dict[str, str | tuple[str, ...]] = {}
    """The reading options that give the data its meaning, and so hold in scoring unless others are given."""
    hints: dict[Literal["time_format", "date_order", "tag", "ignore"], str | tuple[str, ...]] = {}
    """The reading options that say how the data was written, and so hold for the files that they suit."""
    units: dict[str, str] = {}
    zone_given: bool = False
    """Whether the user named the channels' zone, so that a bare offset is meant."""
    recipe: dict[str, Any] = {}
    """The keys that the preset and the user set, but for levels such as thresholds. `update` trains by it."""
    threshold_rule: str = ""
    tuned_on_labels: bool = False
    own_levels: tuple[str, ...] = ()
    """The series whose levels do not follow from the recipe: they were set by hand, or for another rate."""
    newcomer_margin: float | None = Field(None, ge=1)
    """A new asset's levels are the fleet's median ones times this. With None, such an asset is refused."""
    wander: tuple[float, ...] = ()
    """For each channel, in usual errors: how far its farthest week of training lay from what is expected."""
    origins: dict[str, int] = {}
    """Digests of a few training rows here and there, and their places in the sample."""
    history: tuple[Step, ...] = ()
    """Oldest first."""
    ancestors: tuple[str, ...] = ()
    """The digests of its parent, that one's parent, and so on."""
