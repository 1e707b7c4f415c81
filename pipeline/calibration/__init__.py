"""Fitting the hop model and the trim, to the twin or to flight logs."""

from pipeline.calibration.record import Calibration
from pipeline.calibration.sources import calibrate_logs, calibrate_twin, calibrated

__all__ = ["Calibration", "calibrate_logs", "calibrate_twin", "calibrated"]
