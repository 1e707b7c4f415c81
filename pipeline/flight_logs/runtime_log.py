"""The MCAP logs of `python -m robot run`."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from pipeline.flight_logs.flight import Flight
from pipeline.twin import Trace
from robot.errors import BadInputError
from robot.flight_log import read_log


def read_runtime_log(path: str | Path) -> Flight:
    """Ticks with stale poses are left out, so that no model is fitted to dead reckoning."""
    log = read_log(path)
    ticks = log.ticks[log.ticks["tracked"]]
    if len(ticks) < 2:
        cause = "the robot was never armed" if log.complete else "it is cut short or damaged"
        raise BadInputError(f"{path} holds no flight: {cause}")
    notes = []
    if not log.complete:
        notes.append(f"The log is cut short or damaged after {log.ticks['time_s'][-1]:.1f} s.")
    if untracked := len(log.ticks) - len(ticks):
        notes.append(f"Samples left out because poses were stale: {untracked}.")
    flown = set(np.unique(ticks["version"]).tolist())
    trims = {
        tuple(event["controller"]["trim_rad"])
        for event in log.events
        if event["event"] == "bundle" and event["version"] in flown
    }
    columns = {field.name: ticks[field.name].astype(float) for field in fields(Trace)}
    trace = Trace(**{**columns, "contact": ticks["contact"].copy()})
    trim_rad = trims.pop() if len(trims) == 1 else None
    return Flight(trace, trim_rad, True, tuple(log.events), tuple(notes))
