"""The 1 kHz loop that flies a pulled bundle: `python -m robot run`."""
