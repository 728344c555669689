"""The base of whatever is read from a recipe or a stored file."""

from pydantic import BaseModel, ConfigDict


class Schema(BaseModel):
    """It refuses unknown keys and numbers that are not finite, and never changes."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
