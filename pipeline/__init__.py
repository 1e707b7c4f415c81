"""The workflow: config, training, calibration, the twin, gates, publishing and reports."""
