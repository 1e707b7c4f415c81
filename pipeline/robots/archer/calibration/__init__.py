"""Fitting the hop model and the trim, to the twin or to flight logs."""

from pipeline.robots.archer.calibration.from_logs import calibrate_logs
from pipeline.robots.archer.calibration.from_twin import calibrate_twin, calibrated
from pipeline.robots.archer.calibration.record import Calibration

__all__ = ["Calibration", "calibrate_logs", "calibrate_twin", "calibrated"]
