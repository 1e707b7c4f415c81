"""What differs between the bundle that a run started from and its own."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.config.formats import migrated
from pipeline.config.tables import flattened
from pipeline.pages.tables import text_table

Changes = dict[str, list[dict[str, Any]]]
"""Under `model` and under `gates`: the `key`, `was` and `now` of each. None where there is none."""

_NOT_THE_MODEL = ("format_version", "train", "cluster", "policy", "solver", "gates")


def changes_between(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> Changes:
    """From two manifests. Their configs hold the calibration and all derived settings."""
    models = _model_of(earlier), _model_of(later)
    gates = ({gate["name"]: gate["value"] for gate in each["gates"]} for each in (earlier, later))
    model = [each for each in _paired(*models) if each["was"] != each["now"]]
    return {"model": model, "gates": _paired(*gates) if later["gates"] else []}


def changes_text(changes: Changes) -> str:
    parts = [] if changes["model"] else ["The model is unchanged."]
    for name, title in ("model", "in the model"), ("gates", "gate"):
        rows = [(each["key"], *_cells(each["was"], each["now"])) for each in changes[name]]
        parts += [text_table([(title, "was", "now"), *rows])] if rows else []
    return "\n\n".join(parts)


def _model_of(manifest: Mapping[str, Any]) -> dict[str, Any]:
    tables = migrated(manifest["config"], manifest["config"].get("format_version", 1))
    return flattened({name: table for name, table in tables.items() if name not in _NOT_THE_MODEL})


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
