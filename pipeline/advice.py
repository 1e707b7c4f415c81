"""What to try after a refusal, or after a run that ends unsolved."""

import json
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Advice:
    """A likely cause in a sentence or two, and the config keys to change for it.

    Attributes:
        asks_less: Whether the changes loosen gates, and leave the policy as it is.
        same_run: Whether the changes leave the policy as it is, though they loosen nothing.
    """

    cause: str
    changes: Mapping[str, Any] = field(default_factory=dict)
    asks_less: bool = False
    same_run: bool = False

    @property
    def flags(self) -> str:
        """The changes as a command takes them."""
        sets = (("--set", f"{key}={json.dumps(value)}") for key, value in self.changes.items())
        return shlex.join(word for pair in sets for word in pair)

    def as_json(self) -> dict[str, Any]:
        return {"cause": self.cause, "set": dict(self.changes), "asks_less": self.asks_less}

    def __str__(self) -> str:
        if not self.changes:
            return self.cause
        if self.asks_less:
            return f"{self.cause} If that is enough for you, loosen the gates with:\n  {self.flags}"
        action = "Gate the run again" if self.same_run else "Train a new run"
        return f"{self.cause} {action} with:\n  {self.flags}"
