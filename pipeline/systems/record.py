"""A run's system.json, which holds the run to the system that it began with.

The config names a user's file but not what is in it. The record holds what the system computes,
not a hash of its text: so a new comment is no change, and a new constant in any module is one.
"""

import json
from pathlib import Path

import jax
import numpy as np

from pipeline.config.formats import refuse_newer
from pipeline.storage import Store
from pipeline.systems.probes import Probes
from robot.errors import BadInputError
from zdp_core import System

RECORD_FILE = "system.json"
FORMAT_VERSION = 1
# Room for another processor's rounding, also in constants that are computed in float32.
_TOLERANCE = 1e-5


def keep_or_compare(run_path: Path, source: str, system: System, probes: Probes) -> None:
    """Write the record if the run has none, else refuse a system that differs from it."""
    now, path = _figures(system, probes), run_path / RECORD_FILE
    if not path.exists():
        record = {"format_version": FORMAT_VERSION, "figures": now}
        Store(run_path).write(RECORD_FILE, (json.dumps(record) + "\n").encode())
        return
    then = _read(path)
    names = now | then
    if changed := [
        name for name in names if not _same(then.get(name), np.array(now.get(name, [])))
    ]:
        raise BadInputError(
            f"{source} has changed since this run began, in {', '.join(changed)}. "
            "Undo the change to use the run, or train anew with another --run-dir."
        )


def _figures(system: System, probes: Probes) -> dict[str, list[float]]:
    """The system's outputs that the weights depend on. `track` is left out, as they do not."""
    x, covered = probes.values["to_state"], probes.values["covers"]
    with jax.enable_x64(True):
        laws = jax.jit(jax.vmap(lambda x, z: (system.first_guess(x), system.initial_policy(z))))
        guess, initial = jax.device_get(laws(x, probes.z))
    values = probes.values | {"first_guess": guess, "initial_policy": initial}
    figures = {name: rows[covered] for name, rows in values.items()} | {"covers": covered}
    for name in ("region", "output_region", "error_region"):
        region = getattr(system, name)
        figures[name] = np.array(region.balls if region else [])
    figures.pop("input_for", None)  # rounding alone
    if system.step_region:
        figures["step_region"] = np.array(system.step_region.balls)
    if system.push_region:
        figures["push_region"] = np.append(system.push_region.balls, system.pushed_fraction)
    return {
        name: np.nan_to_num(rows.astype(float)).ravel().tolist() for name, rows in figures.items()
    }


def _same(then: np.ndarray | None, now: np.ndarray) -> bool:
    if then is None or then.shape != now.shape:
        return False
    return np.allclose(now, then, _TOLERANCE, _TOLERANCE * np.abs(then).mean() if then.size else 0)


def _read(path: Path) -> dict[str, np.ndarray]:
    try:
        record = json.loads(path.read_bytes())
        refuse_newer(RECORD_FILE, record["format_version"], FORMAT_VERSION)
        return {name: np.array(rows, float) for name, rows in record["figures"].items()}
    except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise BadInputError(
            f"the run's {RECORD_FILE} is damaged ({error!r}). "
            "If the system is as it was, delete that file."
        ) from error
