"""What the ensemble asks of a member."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from tsad import tuned
from tsad.errors import TsadError
from tsad.kernels.engine import Engine
from tsad.preprocessing.span import Span as Span
from tsad.schema import Schema

MAX_WINDOW = 16_384
Window = Annotated[int, Field(ge=1, le=MAX_WINDOW)]
NETWORK = "network."
"""What the names of a network's weights start with, among a member's tensors and in a checkpoint."""


class TooLittleData(TsadError):
    """A member does not fit the rows that there are. Training goes on without it, if another does."""


class NotNeeded(TooLittleData):
    """Other members leave this one nothing to do."""


@dataclass(frozen=True)
class Evidence:
    """A member's answer for each row of a span.

    Args:
        score: (rows,) float32, non-negative, and NaN where the member cannot score.
        shares: (rows, channels) float32, finite and non-negative. A row sums to 1, or to 0 if it names none.
        expected: (rows, channels): the values that the member expected, if it was asked and has an opinion.
        spread: (rows, channels): how far from those a normal value usually lies. With it, neither is NaN.
        unsettled: (rows,): the score against training alone, from a member that was given a baseline.
        credit: (channels,): how far its shares and expected values are to be believed, if not wholly.

    Example:
        >>> import torch
        >>> evidence = tsad.Evidence(torch.tensor([0.5, 9.0]), torch.tensor([[0.5, 0.5], [0.0, 1.0]]))
    """

    score: Tensor
    shares: Tensor
    expected: Tensor | None = None
    spread: Tensor | None = None
    unsettled: Tensor | None = None
    credit: Tensor | None = None

    def __getitem__(self, rows: slice) -> "Evidence":
        optional = self.expected, self.spread, self.unsettled
        expected, spread, unsettled = (None if each is None else each[rows] for each in optional)
        return Evidence(self.score[rows], self.shares[rows], expected, spread, unsettled, self.credit)


def joined(parts: Sequence[Evidence]) -> Evidence:
    """The evidence of consecutive spans as one."""
    score, shares = torch.cat([each.score for each in parts]), torch.cat([each.shares for each in parts])
    if all(each.expected is None for each in parts):
        return Evidence(score, shares)
    opinions = [each.shares * torch.nan if each.expected is None else each.expected for each in parts]
    return Evidence(score, shares, torch.cat(opinions))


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
    train_network: Callable[[Any], Any] | None = None
    """Returns a trained network. It is passed in so that scoring needs no Lightning."""
    resolution: Tensor | None = None
    """(channels,) on the CPU: the finest step of each channel, once scaled; infinite for a constant."""
    named_inputs: int = 0
    """How many of the spans' inputs the user named. They come first."""
    clock_inputs: int = 0
    """How many of the next ones tell the time."""
    slots: int = 0
    """How many slots the clock's cycles have in all."""
    step: float | None = None
    """Seconds from one row to the next."""
    marked: Sequence[tuple[Span, np.ndarray]] = ()
    """Every stretch, those for validation too, and which of its rows are held out."""
    of_inputs: "Member[Any] | None" = None
    """The conditional network of the view "inputs", if the user's inputs or the clock give it causes."""

    @property
    def explained(self) -> Tensor | None:
        """(channels,) on the CPU: True for those that it explains."""
        return None if self.of_inputs is None else self.of_inputs.tensors["explains"].cpu() > tuned.EXPLAINED


class Settings(Schema):
    """One `[[members]]` table of a recipe. Subclasses fix `kind` and bound every size."""

    kind: str
    name: str | None = Field(None, pattern=r"^[\w-]{1,40}$")
    weight: float = Field(1.0, ge=0, le=1)
    smooth: tuple[Window, ...] = Field((1,), min_length=1, max_length=8)
    """The widths, in rows, of the centred means of the member's score."""
    trailing: Window = 1
    """The width of a mean that looks only back, and that falls as soon as the latest rows are normal."""
    despike: bool = False
    """Keep a one-row spike from echoing in later rows: in that mean, a forecast or a causal search."""
    quantile: float = Field(0.99, gt=0.5, lt=1)
    """The quantile of normal rows that is put at 1 on the members' shared scale."""
    power: float = Field(1.0, ge=1, le=4)
    """Above 1, the member is almost silent below that quantile, and is heard alone well above it."""


S = TypeVar("S", bound=Settings)
T = TypeVar("T")


class Tensors(nn.Module):
    """Buffers under any names, which move with their module."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._groups: dict[str, Any] = {}
        self.update(tensors)

    def __getitem__(self, name: str) -> Tensor:
        tensor = self._buffers[_buffer_name(name)]
        assert tensor is not None
        return tensor

    def __setitem__(self, name: str, tensor: Tensor) -> None:
        self.register_buffer(_buffer_name(name), tensor)
        self._groups.clear()

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        self._groups.clear()
        return super()._apply(*arguments, **options)

    def grouped(self, name: str, group: Callable[[], T]) -> T:
        """Some of them as `group` gathers them, which it does anew once any is set or they move."""
        if name not in self._groups:
            self._groups[name] = group()
        found: T = self._groups[name]
        return found

    def get(self, name: str) -> Tensor | None:
        return self._buffers.get(_buffer_name(name))

    def __contains__(self, name: str) -> bool:
        return _buffer_name(name) in self._buffers

    def update(self, tensors: Mapping[str, Tensor]) -> None:
        for name, tensor in tensors.items():
            self[name] = tensor

    def items(self) -> Iterator[tuple[str, Tensor]]:
        for name, tensor in self.named_buffers(remove_duplicate=False):
            yield name[1:].replace(":", "."), tensor


def _buffer_name(name: str) -> str:
    """Torch allows no dot in one, nor the name of an attribute."""
    return ":" + name.replace(".", ":")


class Member(nn.Module, ABC, Generic[S]):
    """A fitted scorer: resolved settings and frozen tensors, which are all that a model file keeps of it.

    A row's score may depend only on the `look_back` rows before it, the `look_ahead` rows after it and
    its place in the stretch. A member may therefore treat the ends of a span as the ends of the stretch:
    the chunk loop supplies that many extra rows and drops their scores.

    Args:
        settings: Its table of the recipe, as an instance of `settings_type`.
        tensors: All that it learnt, by name. They are found in `self.tensors`, on the module's device.

    Example:
        >>> import torch
        >>> @tsad.register_member("reach")
        ... class Reach(tsad.Member):
        ...     @classmethod
        ...     def fit(cls, settings, normal, engine):
        ...         values = torch.cat([span.values for span in normal.train])
        ...         return cls(settings, {"largest": values.abs().amax(0)})
        ...
        ...     def forward(self, span, engine, *, expected=False):
        ...         parts = (span.values / self.tensors["largest"]).square() * span.mask
        ...         return tsad.Evidence(parts.sum(1), parts / parts.sum(1, keepdim=True).clamp(min=1e-9))
        >>> model = tsad.train("normal.csv", config={"members": [{"kind": "reach"}]})
    """

    settings_type: ClassVar[type[Settings]] = Settings
    unseen: Sequence[np.ndarray] | None = None
    """Just after `fit`, the scores of `normal.marked` as if unseen, if it has them without `refit`."""

    def __init__(self, settings: S, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.settings = settings
        self.tensors = Tensors(tensors)

    @classmethod
    @abstractmethod
    def fit(cls, settings: S, normal: Normal, engine: Engine) -> Self:
        """Learn from normal rows.

        Args:
            settings: Its table of the recipe.
            normal: The rows, as lists of spans in `normal.train` and `normal.held_out`.
            engine: Where to compute: `engine.device` is a torch device.

        Returns:
            The member, with settings that leave nothing to be detected.
        """

    def refit(self, normal: Normal, engine: Engine) -> Self:
        """Learn from a part of the normal rows, to score the others for a threshold. By default it is `fit`.

        Args:
            normal: That part.
            engine: Where to compute: `engine.device` is a torch device.

        Returns:
            The member as it would be with only these rows; or itself, if that costs too much.
        """
        return self.fit(self.settings, normal, engine)

    @abstractmethod
    def forward(self, span: Span, engine: Engine, *, expected: bool = False) -> Evidence:
        """Score every row of a span.

        Args:
            span: Consecutive rows: standardised `values` (rows, channels), a `mask` that is False where one
                is only a guess for a missing reading, and the inputs as `context`.
            engine: Where to compute: `engine.device` is a torch device.
            expected: Whether the values that it expected are wanted too.

        Returns:
            The `Evidence` for each row.
        """

    @property
    def look_back(self) -> int:
        """How many rows before it a row's score reads."""
        return 0

    @property
    def look_ahead(self) -> int:
        """How many rows after it a row's score reads."""
        return 0

    @property
    def reads_boundaries(self) -> bool:
        """Whether it can score several stretches in one call, keeping to `span.boundaries`."""
        return False

    @property
    def shortest_joined(self) -> int:
        """The fewest rows that each of those stretches must have."""
        return 1

    @property
    def allowance(self) -> float:
        """A score that is normal even if no training row reached it."""
        return 0.0

    @property
    def is_normalised(self) -> bool:
        """Whether its scores are on the shared scale already."""
        return False

    def saved_tensors(self) -> dict[str, Tensor]:
        """What a model file keeps.

        Returns:
            The tensors by name, which loading hands back to the constructor.
        """
        return dict(self.tensors.items())


class MemberWithNetwork(Member[S]):
    """A member whose saved tensors may include the weights of a plain module."""

    def __init__(self, settings: S, tensors: Mapping[str, Tensor]) -> None:
        super().__init__(settings, {key: value for key, value in tensors.items() if NETWORK not in key})
        self.network: Any = None
        """None where the member does as well without it."""

    @abstractmethod
    def new_network(self) -> nn.Module:
        """An untrained one."""

    def load_network(self, tensors: Mapping[str, Tensor]) -> None:
        """Call it once `new_network` has the sizes that it needs."""
        if weights := {key.removeprefix(NETWORK): value for key, value in tensors.items() if NETWORK in key}:
            with torch.device("meta"):  # nothing is allocated for sizes that the weights do not bear out
                network = self.new_network()
            network.load_state_dict(weights, assign=True)
            self.network = network.eval().requires_grad_(False)

    def saved_tensors(self) -> dict[str, Tensor]:
        weights = {} if self.network is None else self.network.state_dict(prefix=NETWORK)
        return super().saved_tensors() | weights
