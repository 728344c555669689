"""Every kind of member, by the name that recipes and model files know it by."""

from typing import Annotated, Any, Union

from pydantic import Field

from tsad.detectors.camdats_member import CamdatsMember
from tsad.detectors.chart import ChartMember
from tsad.detectors.forecaster import ForecasterMember
from tsad.detectors.member import Member
from tsad.detectors.neighbours import NeighboursMember
from tsad.detectors.reconstructors import CredMember, EncoderDecoderMember
from tsad.detectors.seasonal import SeasonalMember
from tsad.detectors.zscore import ZScoreMember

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
