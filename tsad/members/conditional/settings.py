"""A conditional network's table of the recipe."""

from typing import Literal, Self, TypeAlias

from pydantic import Field, model_validator

from tsad import tuned
from tsad.members.member import Settings

View: TypeAlias = Literal["past", "others", "inputs"]


class ConditionalSettings(Settings):
    """`kind` names the recurrent part: one of the three LSTMs, or a user's network."""

    view: View
    """Beside the inputs and the clock, what predicts a channel: the rows before, the others, or nothing."""
    features: int = Field(tuned.FEATURES, ge=1, le=64)
    """How many columns a channel reads, at most."""
    width: int = Field(tuned.WIDTH, ge=0, le=256)
    """Of the two hidden layers of each channel's curve. With 0 it has only its line."""
    hidden: int = Field(16, ge=0, le=1024)
    """Of the recurrent part. With 0 there is none."""
    window: int = Field(16, ge=1, le=1024)
    """The rows that the recurrent part reads at once."""
    layers: int = Field(1, ge=1, le=8)
    code: int = Field(8, ge=1, le=1024)
    power: float = Field(4.0, ge=1, le=4)

    @model_validator(mode="after")
    def _sees_no_answer(self) -> Self:
        if self.view == "past" and self.kind != "stacked_lstm":
            raise ValueError('only stacked_lstm can take the view "past", since the others read ahead')
        return self
