"""A gate's result, and the file and the table that list them."""

import json
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

from robot.bundle import check_format
from robot.errors import BadInputError

GATES_FILE = "gates.json"
FORMAT_VERSION = 1

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">=": operator.ge}


@dataclass(frozen=True)
class Gate:
    """One measured value against its limit."""

    name: str
    value: float
    comparison: Literal["<", "<=", ">="]
    limit: float
    unit: str = ""
    detail: str = ""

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
    rows = [("gate", "value", "limit", "verdict", "")] + [
        (
            gate.name,
            f"{gate.value:.4g} {gate.unit}".strip(),
            f"{gate.comparison} {gate.limit:g}",
            "pass" if gate.passed else "FAIL",
            gate.detail,
        )
        for gate in gates
    ]
    return in_columns(rows)


def in_columns(rows: Sequence[Sequence[str]]) -> str:
    """Plain text, with each column as wide as its longest cell."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
