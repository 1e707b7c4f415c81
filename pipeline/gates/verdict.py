"""What the gates say: each one's result, the advice after a refusal, and `gates.json`."""

import json
import math
import operator
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from pipeline.pages.tables import notebook_table, text_table
from robot.bundle import check_format
from robot.errors import BadInputError

GATES_FILE = "gates.json"
FORMAT_VERSION = 1

Kind = Literal["file", "model", "twin", "proof", "regression", "channel"]

# Records of earlier releases give no kind. A twin's other gates began with "twin_" there.
_KINDS_BY_NAME: dict[str, Kind] = {
    "jax_agreement": "file",
    "zero_at_origin": "file",
    "certificate": "proof",
    "cost_regression": "regression",
    "twin_regression": "regression",
    "skipped_twin_gates": "channel",
    "loosened_limits": "channel",
}
_HEADER = ("gate", "value", "limit", "verdict", "")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">=": operator.ge}


@dataclass(frozen=True)
class Gate:
    """One check of a policy: a measured value, and the limit that it must keep.

    Attributes:
        name: How tables and gates.json call it.
        value: What was measured.
        comparison: The gate passes if `value <comparison> limit`.
        limit: The limit, in the same unit.
        unit: The unit of both, or "".
        detail: A few words on how the value was measured.
        kind: What it tests: the "file" itself, the policy on its "model" or on the "twin", the
            "proof", a "regression" from the channel's policy, or the "channel"'s limits.
    """

    name: str
    value: float
    comparison: Literal["<", "<=", ">="]
    limit: float
    unit: str = ""
    detail: str = ""
    kind: Kind = field(default="model", kw_only=True)

    @property
    def passed(self) -> bool:
        """A value that is not finite never passes."""
        holds = _COMPARISONS[self.comparison](self.value, self.limit)
        return bool(math.isfinite(self.value) and holds)

    def to_dict(self) -> dict[str, Any]:
        """As a manifest and `gates.json` hold it."""
        value = float(self.value) if math.isfinite(self.value) else None
        own = {each.name: getattr(self, each.name) for each in fields(Gate)}
        return {**own, "value": value, "passed": self.passed}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> "Gate":
        """The inverse of `to_dict`. A value that was not finite comes back as NaN."""
        own = {each.name: record[each.name] for each in fields(Gate) if each.name in record}
        own["value"] = math.nan if record["value"] is None else record["value"]
        own["kind"] = _kind_of(record)
        return cls(**own)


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


def names_of_kind(records: Iterable[Mapping[str, Any]], *kinds: Kind) -> set[str]:
    """Of gates as a manifest or gates.json holds them, the names of those of these kinds."""
    return {str(record.get("name")) for record in records if _kind_of(record) in kinds}


def _kind_of(record: Mapping[str, Any]) -> Kind:
    name = str(record.get("name"))
    by_name = _KINDS_BY_NAME.get(name, "twin" if name.startswith("twin_") else "model")
    return record.get("kind") or by_name


def failed(gates: Sequence[Gate]) -> list[str]:
    """The names of the gates that refuse."""
    return [gate.name for gate in gates if not gate.passed]


def as_record(gates: Sequence[Gate], policy_sha256: str) -> dict[str, Any]:
    """The content of `gates.json`, before any promotion."""
    return {
        "format_version": FORMAT_VERSION,
        "passed": not failed(gates),
        "policy_sha256": policy_sha256,
        "gates": [gate.to_dict() for gate in gates],
        "promoted": None,
    }


def read_record(run_path: Path) -> dict[str, Any] | None:
    """A run's `gates.json`, or None if the run has not been gated."""
    path = run_path / GATES_FILE
    try:
        record = json.loads(path.read_bytes())
        check_format(record["format_version"], FORMAT_VERSION, str(path))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise BadInputError(f"cannot read {path}: {error!r}") from error
    return record


def as_table(gates: Sequence[Gate]) -> str:
    """Value, limit and verdict of each gate, in columns."""
    return text_table([_HEADER, *map(_row, gates)])


def as_notebook_table(gates: Sequence[Gate]) -> str:
    """The same as HTML, or nothing if there are no gates."""
    return notebook_table(map(_row, gates), _HEADER) if gates else ""


def _row(gate: Gate) -> tuple[str, ...]:
    value, limit = f"{gate.value:.4g} {gate.unit}".strip(), f"{gate.comparison} {gate.limit:g}"
    return gate.name, value, limit, "pass" if gate.passed else "FAIL", gate.detail
