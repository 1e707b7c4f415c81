"""The full-body MuJoCo twin of ARCHER, flown through the robot's own controller."""

from pipeline.twin.config import ControllerConfig, TwinConfig
from pipeline.twin.flight import Outcome, fly
from pipeline.twin.hops import Hops, hops_of
from pipeline.twin.trace import Trace
from pipeline.twin.trial import Trial
from pipeline.twin.trim import measure_trim, trimmed_settings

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
