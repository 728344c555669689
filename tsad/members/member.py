"""What the ensemble asks of a member."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field
from torch import Tensor

from tsad.kernels.engine import Engine

MAX_WINDOW = 16_384


@dataclass(frozen=True)
class Span:
    """Consecutive prepared rows of one stretch, on the engine's device. It may be as short as one row."""

    values: Tensor
    """(rows, channels) float32, scaled and finite: missing values are filled with a plausible guess."""
    mask: Tensor
    """(rows, channels), False where a value was missing. Such a value is no evidence."""
    context: Tensor
    """(rows, switches) float32: on/off channels, which may explain the values but are not judged."""
    offset: int = 0
    """How many rows of the stretch came before. Window grids count from the stretch's first row."""
    lost: Tensor | None = None
    """(rows, channels), True in gaps too long to bridge, where the guess is poor. None if there is none."""
    origin: int | None = None
    """For training rows, the first one's place in the sample, so that they are not matched to themselves."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice) -> "Span":
        start = part.indices(len(self))[0]
        return Span(
            self.values[part],
            self.mask[part],
            self.context[part],
            self.offset + start,
            None if self.lost is None else self.lost[part],
            None if self.origin is None else self.origin + start,
        )


@dataclass(frozen=True)
class Evidence:
    """A member's answer for each row of a span."""

    score: Tensor
    """(rows,) float32, non-negative, and NaN where the member cannot score."""
    shares: Tensor
    """(rows, channels) float32, finite and non-negative. A row sums to 1, or to 0 if none is to blame."""
    expected: Tensor | None = None
    """(rows, channels): the values the member expected, if it was asked and has an opinion."""


@dataclass(frozen=True)
class Normal:
    """The normal rows a member learns from, split into blocks of time that share no row."""

    train: Sequence[Span]
    held_out: Sequence[Span]
    window: int
    """The detected period, or a fallback for data that has none."""
    seed: int
    whole: Sequence[Span] = ()
    """The training stretches before they were split, for a member that holds rows out by their `origin`."""
    train_network: Callable[[Any], None] | None = None
    """Trains a network member's weights in place. It is passed in so that scoring needs no Lightning."""


class Settings(BaseModel):
    """One `[[members]]` table of a recipe. Subclasses fix `kind` and bound every size."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    kind: str
    name: str | None = Field(None, pattern=r"^[\w-]{1,40}$")
    weight: float = Field(1.0, ge=0, le=1)
    smooth: tuple[Annotated[int, Field(ge=1, le=MAX_WINDOW)], ...] = Field((1,), min_length=1, max_length=8)
    """The widths, in rows, over which the member's score is averaged."""


S = TypeVar("S", bound=Settings)


class Member(ABC, Generic[S]):
    """A fitted scorer: resolved settings and frozen tensors, which are all that a model file keeps of it.

    A row's score may depend only on the `look_back` rows before it, the `look_ahead` rows after it and
    its place in the stretch. A member may therefore treat the ends of a span as the ends of the stretch:
    the chunk loop supplies that many extra rows and drops their scores.
    """

    settings_type: ClassVar[type[Settings]]

    def __init__(self, settings: S, tensors: dict[str, Tensor]) -> None:
        self.settings = settings
        self.tensors = tensors

    @classmethod
    @abstractmethod
    def fit(cls, settings: S, normal: Normal, engine: Engine) -> Self:
        """Learn from normal rows. The result's settings leave nothing to be detected."""

    @property
    @abstractmethod
    def look_back(self) -> int: ...

    @property
    @abstractmethod
    def look_ahead(self) -> int: ...

    @abstractmethod
    def score(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        """Score every row of the span, with `tensors` already on the engine's device."""
