"""Import paths that were released and have moved since. Each old one gives the new thing."""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ARCHER = "pipeline.robots.archer"
_TWIN_MODULES = "animation flight laws loop mjcf model plant scenarios sensors trace trial trim"
_TWIN_NAMES = (
    "ControllerConfig Hops Outcome Trace Trial TwinConfig fly hops_of measure_trim trimmed_settings"
)
# A package takes its modules along.
MODULES = {
    "pipeline.calibration": f"{_ARCHER}.calibration",
    "pipeline.flight_logs": f"{_ARCHER}.flight_logs",
    "pipeline.standin": f"{_ARCHER}.standin",
    "pipeline.config.hopper": f"{_ARCHER}.config.hopper",
    "pipeline.twin.config": f"{_ARCHER}.config.twin",
    "pipeline.twin.baselines": f"{_ARCHER}.baselines",
    "pipeline.twin.courses": f"{_ARCHER}.twin.scenarios",
    "pipeline.twin.hops": f"{_ARCHER}.twin.trace",
    "pipeline.twin.measures": f"{_ARCHER}.twin.metrics",
    "pipeline.twin.per_hop": f"{_ARCHER}.twin.loop",
    "pipeline.twin.survival": "pipeline.twin.scenario",
    "pipeline.twin.timers": "pipeline.twin.physics",
    "pipeline.verdict": "pipeline.gates.verdict",
    "pipeline.advice": "pipeline.gates.verdict",
    "pipeline.problem": "pipeline.robots.problem",
    "pipeline.training.config": "pipeline.config.training",
    **{f"pipeline.twin.{name}": f"{_ARCHER}.twin.{name}" for name in _TWIN_MODULES.split()},
}
NAMES = {
    "pipeline.training:ClusterConfig": "pipeline.config.training:ClusterConfig",
    "pipeline.training:TrainConfig": "pipeline.config.training:TrainConfig",
    "pipeline.training:FREE_ON_RESUME": "pipeline.runs.config:FREE_ON_RESUME",
    "pipeline.training:RunFolder": "pipeline.runs.folder:RunFolder",
    "pipeline.training:Trained": "pipeline.training.learner:Trained",
    "pipeline.training:train": "pipeline.training.learner:train",
    "pipeline.training:check_outlives_job": "pipeline.runs.layout:check_outlives_job",
    "pipeline.training:connected": "pipeline.training.workers:connected",
    "pipeline.training:start_workers": "pipeline.training.workers:start_workers",
    "pipeline.training:load_checkpoint": "pipeline.runs.checkpoints:load_checkpoint",
    "pipeline.training:stop_on_signals": "pipeline.runs.stopping:stop_on_signals",
    "pipeline.config:Config": f"{_ARCHER}.config:ArcherConfig",
    **{f"pipeline.twin:{name}": f"{_ARCHER}.twin:{name}" for name in _TWIN_NAMES.split()},
}


def moved_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that has lost some of `NAMES`."""

    def find(name: str) -> Any:
        if f"{module}:{name}" not in NAMES:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        place, _, new_name = NAMES[f"{module}:{name}"].partition(":")
        return getattr(importlib.import_module(place), new_name)

    return find


class MovedModules(MetaPathFinder, Loader):
    """Makes an old path another name for the module at the new one, and not a second copy."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        for old, new in MODULES.items():
            if f"{name}.".startswith(f"{old}."):
                return ModuleSpec(name, self, loader_state=new + name.removeprefix(old))
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)
