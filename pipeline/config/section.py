"""The base of every table in a config."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """One table of the config, as a pydantic model. Each field of a subclass is a key.

    It cannot be changed once it is made, and refuses unknown keys, NaN and infinity.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
