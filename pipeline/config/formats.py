"""The config's format version, and what the presets of earlier formats said.

Adding a key, or changing a default or a preset, makes a new format with entries here. Stored
configs then keep their meaning, and a run resumes under the presets that it was made with.
"""

from typing import Any

from pipeline.config.dotted_keys import merged, nested
from pipeline.config.robots import robot_name
from robot.errors import BadInputError

FORMAT_VERSION = 6
# In a run's config.toml: the format whose presets it was made with, if that is an earlier one.
PRESETS_KEY = "presets_of_format"
# Formats 2 and 3 changed nothing for a config that names a `robot`, and later ones only these.
_EVERY_ROBOTS_TABLES = ("train", "policy", "solver", "gates")
# By format: the keys that it lacked, as (table, key), with the values that keep its behaviour.
ADDED_AFTER: dict[int, dict[tuple[str, str], Any]] = {
    1: {("twin", "learn_trim"): False},
    2: {
        ("controller", "saturation"): "scaled",
        ("controller", "cruise_lean_s_m"): 0.0,
        ("hopper", "pace"): 1.0,
        ("hopper.map", "trials"): 0,
        ("hopper.map", "terms"): [],
        ("hopper.map", "carry"): 0.0,
        ("hopper.cost", "leaning"): 0.0,
        ("hopper.cost", "free_lean_rad"): 0.0,
        ("hopper.region", "beyond_m"): 0.0,
        ("gates", "mix_run_seed"): False,
        ("gates.twin", "randomise"): False,
        ("gates.twin", "drop_speed_m_s"): 1.0,
        ("gates.twin", "pushes"): 0,
        ("gates.twin", "push_n_s"): 3.0,
        ("gates.twin", "min_push_survival"): 0.8,
    },
    3: {
        ("controller", "spin_down_yaw_share"): 1.0,
        ("system", "parted_pair"): "next",
        ("policy", "hold_slope"): False,
        ("train", "price_error"): False,
    },
    4: {
        ("gates.certificate", "enabled"): False,
        ("train", "start_sha256"): "",
        ("train", "cycle_steps"): 200,
        ("train", "min_gain"): 0.15,
    },
    5: {("train", "warmup_steps"): 0, ("train", "adam_beta2"): 0.999, ("solver", "tries"): 1},
}
# By format: the defaults that the next format changed, as they were.
DEFAULTS_UP_TO: dict[int, dict[tuple[str, str], Any]] = {
    2: {
        ("train", "steps"): 1000,
        ("train", "decay_steps"): 1000,
        ("train", "batch_size"): 1024,
        ("train", "shard_size"): 256,
        ("controller", "stance"): "spin_down",
        ("hopper.bounds", "acceleration_rad_s2"): 18.0,
        ("hopper.cost", "velocity"): 0.05,
        ("hopper.cost", "lean"): 0.5,
        ("hopper.cost", "far_per_m"): 3.0,
        ("hopper.cost", "speeding"): 0.4,
        ("hopper.cost", "turning"): 31.0,
        ("hopper.cost", "free_turn_rad_s"): 0.81,
        ("hopper.region", "position_m"): 1.5,
        ("hopper.region", "velocity_m_s"): 1.3,
        ("hopper.region", "lean_error_rad"): 0.07,
    },
    # Format 4 changed these for all but ARCHER.
    3: {
        ("train", "steps"): 3000,
        ("train", "decay_steps"): 3000,
        ("train", "batch_size"): 256,
        ("train", "shard_size"): 128,
        ("train", "learning_rate"): 2e-3,
        ("policy", "hidden"): [256, 256],
        ("policy", "activation"): "relu",
        ("solver", "horizon"): 10,
        ("solver", "max_iterations"): 30,
        ("solver", "tolerance"): 2e-4,
        ("solver", "gradient"): "feedback",
        ("gates", "steps"): 40,
        ("gates", "max_jax_error"): 1e-5,
        ("gates", "max_invariance_error"): 0.005,
        ("gates", "max_unsolved_share"): 0.05,
    },
    5: {("train", "pretrain_steps"): 500, ("solver", "lanes"): 32},
}
# The same, for defaults in which other robots did not follow ARCHER.
_ARCHERS_UP_TO: dict[int, dict[tuple[str, str], Any]] = {
    5: {
        ("train", "steps"): 3000,
        ("train", "decay_steps"): 3000,
        ("train", "learning_rate"): 2e-3,
        ("solver", "horizon"): 10,
    },
}
# By format and preset: the values of that preset's own that the next format changed, as they were.
CHANGED_AFTER: dict[int, dict[str, dict[tuple[str, str], Any]]] = {}


def refuse_newer(what: object, version: int, newest: int) -> None:
    """Raise BadInputError for a stored file that a later zdp wrote."""
    if version > newest:
        raise BadInputError(
            f"{what} has format {version}, and this zdp reads up to {newest}. Upgrade zdp."
        )


def migrated(tables: dict[str, Any], version: int) -> dict[str, Any]:
    """The tables of that format in today's format. Whatever they set stays as it is."""
    own_robot = "robot" in tables
    for earlier in range(max(version, 3) if own_robot else version, FORMAT_VERSION):
        implied = ADDED_AFTER.get(earlier, {}) | DEFAULTS_UP_TO.get(earlier, {})
        if robot_name(tables) == "archer":
            implied |= _ARCHERS_UP_TO.get(earlier, {})
        for (table, key), value in implied.items():
            if not own_robot or table.partition(".")[0] in _EVERY_ROBOTS_TABLES:
                tables = merged(nested(f"{table}.{key}", value), tables)
    return tables


def preset_as_of(tables: dict[str, Any], preset: str, version: int) -> dict[str, Any]:
    """Today's preset, changed back so that it means what it did in that format."""
    for earlier in reversed(range(version, FORMAT_VERSION)):
        values = ADDED_AFTER.get(earlier, {}) | CHANGED_AFTER.get(earlier, {}).get(preset, {})
        for (table, key), value in values.items():
            tables = merged(tables, nested(f"{table}.{key}", value))
    return migrated(tables, version)


def added_since(version: int) -> dict[str, Any]:
    """The keys that this format lacked, by dotted name, with the values that it implied."""
    added = (ADDED_AFTER.get(earlier, {}) for earlier in range(version, FORMAT_VERSION))
    return {".".join(place): value for keys in added for place, value in keys.items()}
