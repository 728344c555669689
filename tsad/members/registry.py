"""Every kind of member, by the name that recipes and model files know it by."""

import inspect
import pickle
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, TypeVar

import torch
from pydantic import BeforeValidator, SerializeAsAny
from torch import Tensor, nn

from tsad.errors import TsadError
from tsad.kernels.engine import Engine
from tsad.members.camdats import CamdatsMember
from tsad.members.chart import ChartMember
from tsad.members.conditional.member import ConditionalMember
from tsad.members.conditional.recurrent import NETWORKS
from tsad.members.forecaster import ForecasterMember
from tsad.members.member import Member, Settings
from tsad.members.neighbours import NeighboursMember
from tsad.members.network_settings import NetworkSettings
from tsad.members.reconstructors import CredMember, EncoderDecoderMember, Reconstructor
from tsad.members.seasonal import SeasonalMember
from tsad.members.zscore import ZScoreMember

MEMBERS: dict[str, type[Member[Any]]] = {
    "stacked_lstm": ForecasterMember,
    "encoder_decoder": EncoderDecoderMember,
    "cred": CredMember,
    "neighbours": NeighboursMember,
    "chart": ChartMember,
    "seasonal": SeasonalMember,
    "zscore": ZScoreMember,
    "camdats": CamdatsMember,
}
REGISTERED: dict[str, type[nn.Module]] = {}
"""The classes that users have added, as they gave them."""

M = TypeVar("M", bound=type[nn.Module])


class UnknownKind(ValueError):
    def __init__(self, kind: object) -> None:
        super().__init__(f"kind must be one of {', '.join(MEMBERS)}")
        self.kind = kind


class _UsersNetwork(Reconstructor[NetworkSettings]):
    settings_type = NetworkSettings

    def new_network(self) -> nn.Module:
        network = REGISTERED[self.settings.kind]
        return network(self.channels + self.inputs, self.channels, self.settings.hidden)

    def _outputs(self, windows: Tensor, engine: Engine) -> Tensor:
        with torch.no_grad():
            return self.network(windows)


def register_member(kind: str) -> Callable[[M], M]:
    """A class decorator that adds a kind of member, for recipes to name and for model files to hold.

    A model file names only the kind, so the program that loads one must have run this too.

    Args:
        kind: The name for `kind` in a recipe's `[[members]]`.

    Returns:
        The decorator. It takes a subclass of `tsad.Member`, or a plain `torch.nn.Module` that is built as
        `Network(inputs, outputs, hidden)` and maps windows (batch, rows, inputs) to (batch, rows, outputs).
        It is trained to rebuild its windows, and scored by the Mahalanobis distance of its errors.

    Example:
        >>> from torch import nn
        >>> @tsad.register_member("bottleneck")
        ... class Bottleneck(nn.Sequential):
        ...     def __init__(self, inputs, outputs, hidden):
        ...         super().__init__(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, outputs))
        >>> model = tsad.train("normal.csv", config={"members": [{"kind": "bottleneck", "hidden": 2}]})
    """
    if not isinstance(kind, str) or not re.fullmatch(r"[\w-]{1,32}", kind):
        raise TsadError('a kind is a short word, given as in @tsad.register_member("my_kind")')
    if kind in MEMBERS and kind not in REGISTERED:
        raise TsadError(f"the kind {kind!r} is one of tsad's own; choose another name")

    def register(cls: M) -> M:
        if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
            raise TsadError(f"the kind {kind!r} needs a subclass of tsad.Member or of torch.nn.Module")
        if issubclass(cls, Member):
            MEMBERS[kind] = cls
            NETWORKS.pop(kind, None)
        else:
            try:
                inspect.signature(cls).bind(1, 1, 1)
            except TypeError:
                call = f"{cls.__name__}(inputs, outputs, hidden)"
                raise TsadError(f"the kind {kind!r} must be built as {call}") from None
            MEMBERS[kind] = _UsersNetwork
            NETWORKS[kind] = lambda reads, says, sizes: cls(reads, says, sizes.hidden)
        REGISTERED[kind] = cls
        return cls

    return register


def packed(kinds: Iterable[str]) -> bytes:
    """The user's classes among these kinds, for a worker of the same job. A script's own go by value."""
    if not (classes := {kind: REGISTERED[kind] for kind in kinds if kind in REGISTERED}):
        return b""
    import cloudpickle

    return pickle.dumps((sys.path, cloudpickle.dumps(classes)))


def register_packed(sent: bytes) -> None:
    """Register what `packed` made. It comes from the job's own process, and never from a file."""
    if sent:
        paths, classes = pickle.loads(sent)
        sys.path += [path for path in paths if path not in sys.path]
        for kind, cls in pickle.loads(classes).items():
            register_member(kind)(cls)


def type_of(table: Mapping[str, Any]) -> type[Member[Any]]:
    """The member that a table of a recipe describes. A network with a `view` is a conditional one."""
    return ConditionalMember if table["kind"] in NETWORKS and "view" in table else MEMBERS[table["kind"]]


def _of_its_kind(table: Any) -> Any:
    if isinstance(table, Settings):
        return table
    kind = table.get("kind") if isinstance(table, Mapping) else None
    if not isinstance(kind, str) or kind not in MEMBERS:
        raise UnknownKind(kind)
    return type_of(table).settings_type.model_validate(table)


AnySettings = Annotated[SerializeAsAny[Settings], BeforeValidator(_of_its_kind)]
"""The settings of whichever member a table's `kind` names."""
