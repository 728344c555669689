"""Every kind of member, by the name that recipes and model files know it by."""

from typing import Annotated, Any, Union

from pydantic import Field

from tsad.members.camdats import CamdatsMember
from tsad.members.chart import ChartMember
from tsad.members.forecaster import ForecasterMember
from tsad.members.member import Member
from tsad.members.neighbours import NeighboursMember
from tsad.members.reconstructors import CredMember, EncoderDecoderMember
from tsad.members.seasonal import SeasonalMember
from tsad.members.zscore import ZScoreMember

_TYPES: list[type[Member[Any]]] = [
    ForecasterMember,
    EncoderDecoderMember,
    CredMember,
    NeighboursMember,
    ChartMember,
    SeasonalMember,
    ZScoreMember,
    CamdatsMember,
]

MEMBERS = {member.settings_type.model_fields["kind"].default: member for member in _TYPES}

AnySettings: Any = Annotated[
    Union[*(member.settings_type for member in _TYPES)],
    Field(discriminator="kind"),
]
"""The settings of whichever member a table's `kind` names."""
