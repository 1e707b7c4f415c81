"""What differs between the bundle that a run started from and its own."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.config.formats import PRESETS_KEY, migrated
from pipeline.config.tables import flattened
from pipeline.pages.tables import text_table

Changes = dict[str, list[dict[str, Any]]]
"""Under `model` and under `gates`: the `key`, `was` and `now` of each. None where there is none.

After a fit to logs, a twin's gate also has `parent_now`: the earlier policy on the new twin.
"""

_NOT_THE_MODEL = ("format_version", PRESETS_KEY, "train", "cluster", "policy", "solver", "gates")
_GATE_COLUMNS = {
    "was": "old policy, old robot",
    "parent_now": "old policy, new robot",
    "now": "new policy, new robot",
}


def changes_between(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> Changes:
    """From two manifests. Their configs hold the calibration and all derived settings."""
    models = _model_of(earlier), _model_of(later)
    gates = ({gate["name"]: gate["value"] for gate in each["gates"]} for each in (earlier, later))
    model = [each for each in _paired(*models) if each["was"] != each["now"]]
    model.sort(key=lambda each: each["key"])
    paired = _paired(*gates) if later["gates"] else []
    again = {gate["name"]: {"parent_now": gate["value"]} for gate in later.get("parent_gates", ())}
    paired = [each | again.get(each["key"], {}) for each in paired]
    return {"model": model, "gates": paired}


def changes_text(changes: Changes) -> str:
    parts = [] if changes["model"] else ["The model is unchanged."]
    tables = [text_table(table) for table in changes_tables(changes) if table[1:]]
    return "\n\n".join([*parts, *tables])


def changes_tables(changes: Changes) -> list[list[tuple[str, ...]]]:
    """Of the model and of the gates, each with its header.

    If the earlier policy was run again, only the gates that it faced are shown.
    """
    model = [(each["key"], *_cells(each["was"], each["now"])) for each in changes["model"]]
    shown = [key for key in _GATE_COLUMNS if any(key in each for each in changes["gates"])]
    gates = [
        (each["key"], *(_text(each[key]) for key in shown))
        for each in changes["gates"]
        if each.keys() >= set(shown)
    ]
    return [
        [("in the model", "was", "now"), *model],
        [("gate", *(_GATE_COLUMNS[key] for key in shown)), *gates],
    ]


def model_tables(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a config's tables that describe the robot, and not its training."""
    return {name: table for name, table in tables.items() if name not in _NOT_THE_MODEL}


def _model_of(manifest: Mapping[str, Any]) -> dict[str, Any]:
    tables = migrated(manifest["config"], manifest["config"].get("format_version", 1))
    return flattened(model_tables(tables))


def _paired(was: Mapping[str, Any], now: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [{"key": key, "was": was.get(key), "now": now.get(key)} for key in {**now, **was}]


def _cells(was: Any, now: Any) -> tuple[str, str]:
    """A table of coefficients is summed up by its largest change."""
    if not any(
        isinstance(each, list) and each and isinstance(each[0], list) for each in (was, now)
    ):
        return _text(was), _text(now)
    before, after = (np.array(each or [], float) for each in (was, now))
    if before.shape != after.shape:
        return f"{before.size} numbers", f"{after.size} numbers"
    return f"{before.size} numbers", f"changed by up to {abs(after - before).max():.3g}"


def _text(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
