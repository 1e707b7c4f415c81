"""Keeping a user's robot.py or pipeline.py from hiding our packages on the workers.

Ray puts the driver's current folder first on each worker's path, even if the driver's own lacks it.
"""

import importlib.util
from importlib.machinery import PathFinder
from pathlib import Path

import ray
from ray.exceptions import GetTimeoutError, RayError

from cluster.errors import ClusterError, cause_of

_PACKAGES = ("zdp_core", "zdp", "cluster", "robot", "pipeline")
_ANSWER_S = 30.0


class HiddenPackageError(ClusterError):
    """The workers would import a file of the user's in place of one of our packages."""


def hides_nothing(folder: str) -> bool:
    """Whether our packages would still be found with this folder first on the path."""
    for name in _PACKAGES:
        spec, ours = PathFinder.find_spec(name, [folder]), Path(__file__).parents[1] / name
        if spec and spec.origin and not Path(spec.origin).resolve().is_relative_to(ours.resolve()):
            return False
    return True


def check_workers_find_us() -> None:
    """For a Ray that someone else has set up, ask a worker what it would import."""
    names, find_spec = _PACKAGES, importlib.util.find_spec

    def places() -> dict[str, str]:  # pickled by value, since the worker may lack this module
        specs = [spec for spec in map(find_spec, names) if spec]
        return {
            s.name: next(iter(s.submodule_search_locations or ()), s.origin) or "" for s in specs
        }

    answer = ray.remote(num_cpus=0)(places).remote()
    try:
        found = ray.get(answer, timeout=_ANSWER_S)
    except GetTimeoutError:
        # A node is installing packages, and the workers have a time limit of their own.
        return
    except RayError as error:
        raise ClusterError(f"this process's Ray cannot run a task: {cause_of(error)}") from error
    if missing := [name for name in _PACKAGES if name not in found]:
        raise ClusterError(f"Ray's workers cannot import {missing[0]}: install zdp on every node")
    root = Path(found[_PACKAGES[0]]).parent
    for name, place in found.items():
        if Path(place) != root / name:
            raise HiddenPackageError(
                f"on Ray's workers, {place} hides the package {name!r}, which is part of zdp. "
                f"Rename it, for example to my_{Path(place).name}, and start Ray again."
            )
