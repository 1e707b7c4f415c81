"""Train a Zero Dynamics Policy, and get it safely onto a legged robot.

    import zdp
    run = zdp.train("cartpole", run_dir="runs/a", promote=False)
    psi = zdp.load_policy(run)

Each name is imported on first use, so `import zdp` loads neither JAX nor Ray.
"""

import importlib as _importlib
import typing as _typing

from zdp import _hidden

_hidden.check_nothing_is_hidden()

if _typing.TYPE_CHECKING:
    from pipeline.api.commands import certify, evaluate, promote, train
    from pipeline.api.laws import load_policy, simulate
    from pipeline.api.results import Evaluation, GatesRefusedError, Run
    from pipeline.config.gates import GatesConfig, TwinGatesConfig
    from pipeline.config.schema import RobotConfig
    from pipeline.config.section import Section
    from pipeline.proof.certificate import Certificate
    from pipeline.robots import Robot
    from pipeline.simulation import Simulation
    from pipeline.stored_policy import Policy
    from pipeline.twin import Conditions, Scenario, Twin
    from pipeline.twin.step_fit import Steps, fit_steps
    from pipeline.verdict import Gate
    from pipeline.version import __version__
    from robot.errors import BadInputError, RefusedError, ZdpError
    from zdp_core import Coordinate, MechanicalSystem, Region, System

__all__ = [
    "BadInputError",
    "Certificate",
    "Conditions",
    "Coordinate",
    "Evaluation",
    "Gate",
    "GatesConfig",
    "GatesRefusedError",
    "MechanicalSystem",
    "Policy",
    "RefusedError",
    "Region",
    "Robot",
    "RobotConfig",
    "Run",
    "Scenario",
    "Section",
    "Simulation",
    "Steps",
    "System",
    "Twin",
    "TwinGatesConfig",
    "ZdpError",
    "__version__",
    "certify",
    "evaluate",
    "fit_steps",
    "load_policy",
    "promote",
    "simulate",
    "train",
]

_NAMES_IN = {
    "pipeline.api.commands": ("certify", "evaluate", "promote", "train"),
    "pipeline.api.laws": ("load_policy", "simulate"),
    "pipeline.api.results": ("Evaluation", "GatesRefusedError", "Run"),
    "pipeline.config.gates": ("GatesConfig", "TwinGatesConfig"),
    "pipeline.config.schema": ("RobotConfig",),
    "pipeline.config.section": ("Section",),
    "pipeline.proof.certificate": ("Certificate",),
    "pipeline.robots": ("Robot",),
    "pipeline.simulation": ("Simulation",),
    "pipeline.stored_policy": ("Policy",),
    "pipeline.twin": ("Conditions", "Scenario", "Twin"),
    "pipeline.twin.step_fit": ("Steps", "fit_steps"),
    "pipeline.verdict": ("Gate",),
    "pipeline.version": ("__version__",),
    "robot.errors": ("BadInputError", "RefusedError", "ZdpError"),
    "zdp_core": ("Coordinate", "MechanicalSystem", "Region", "System"),
}


def __getattr__(name: str) -> _typing.Any:
    for module, names in _NAMES_IN.items():
        if name in names:
            _hidden.check_nothing_is_hidden()  # a notebook may have changed its folder since
            return getattr(_importlib.import_module(module), name)
    raise AttributeError(f"module 'zdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
