"""A calibration as `zdp calibrate` shows it, and as the config that it writes."""

import os
from pathlib import Path
from typing import Any

import tomli_w

from pipeline.config import load_config
from pipeline.config.formats import FORMAT_VERSION
from pipeline.robots.archer.calibration.record import Calibration
from pipeline.robots.archer.config import ArcherConfig

QUANTITIES = {
    "travel_m": ("travel to the next touchdown", "m"),
    "velocity_m_s": ("velocity at the next touchdown", "m/s"),
    "flight_time_s": ("flight time", "s"),
    "liftoff_lean_rad": ("lean at lift-off", "rad"),
    "liftoff_rate_rad_s": ("lean rate at lift-off", "rad/s"),
}
_HEADER = """\
# Written by `zdp calibrate`. Keys that are left out are those of the archer preset.
# [hopper.model] and [hopper.map] stay as they are here, even if the twin's figures change.

"""


def coverage(calibration: Calibration) -> str:
    """Which hops the model rests on, in a few sentences."""
    text = (
        f"Of {calibration.hops} hops, {calibration.fitted_hops} steady ones were fitted and "
        f"{calibration.held_out_hops} held out, at speeds up to {calibration.fastest_m_s} m/s."
    )
    if fit := calibration.map:
        text += (
            f" The hop map was fitted to {fit.hops} hops of the twin, up to {fit.fastest_m_s} m/s."
            f" It misses the next velocity by {fit.velocity_error_m_s:.3f} m/s rms, and by"
            f" {fit.full_velocity_error_m_s:.3f} when it is told the hidden state."
        )
        text += f" {fit.logged_hops} logged hops then corrected it." if fit.logged_hops else ""
    return text


def error_rows(calibration: Calibration) -> list[tuple[str, str, str]]:
    """Each quantity's name, its held-out error and its own size."""
    error, size = dict(calibration.held_out_error), dict(calibration.held_out_size)
    return [
        (name, f"{error[key]:.3f} {unit}", f"{size[key]:.3f} {unit}")
        for key, (name, unit) in QUANTITIES.items()
    ]


def as_text(calibration: Calibration) -> str:
    model = calibration.model.model_dump(mode="json", exclude={"calibrate"})
    rows = [("held-out hops, rms", "error", "size"), *error_rows(calibration)]
    lines = [
        *(f"{key:<17}{value}" for key, value in model.items()),
        "",
        *(f"{name:<32}{error:<13}{size}" for name, error, size in rows),
        "",
        coverage(calibration),
    ]
    return "\n".join(lines)


def config_file(config: ArcherConfig, folder: Path) -> bytes:
    """TOML that gives this config when it is loaded from a file in that folder."""
    tables = config.model_dump(mode="json")
    changed = _changes(tables, load_config().model_dump(mode="json"))
    changed.setdefault("hopper", {})["model"] = tables["hopper"]["model"]
    if config.twin.mjcf and not os.path.isabs(config.twin.mjcf):
        changed["twin"]["mjcf"] = os.path.relpath(
            Path(config.twin.mjcf).resolve(), folder.resolve()
        )
    return (_HEADER + tomli_w.dumps({"format_version": FORMAT_VERSION, **changed})).encode()


def _changes(tables: dict[str, Any], base: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _changes(value, base.get(key, {})) if isinstance(value, dict) else value
        for key, value in tables.items()
        if value != base.get(key)
    }
