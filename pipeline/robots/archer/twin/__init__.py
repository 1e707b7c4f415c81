"""The full-body MuJoCo twin of ARCHER, run through the robot's own controller."""

from pipeline.robots.archer.config.twin import ControllerConfig, TwinConfig
from pipeline.robots.archer.twin.flight import Outcome, fly
from pipeline.robots.archer.twin.trace import Hops, Trace, hops_of
from pipeline.robots.archer.twin.trial import Trial
from pipeline.robots.archer.twin.trim import measure_trim, trimmed_settings

__all__ = [
    "ControllerConfig",
    "Hops",
    "Outcome",
    "Trace",
    "Trial",
    "TwinConfig",
    "fly",
    "hops_of",
    "measure_trim",
    "trimmed_settings",
]
