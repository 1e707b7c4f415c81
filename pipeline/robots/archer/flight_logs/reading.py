"""Reading a log: the MCAP of `python -m robot run`, or else the lab's CSV."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.robots.archer.flight_logs.flight import Flight
from pipeline.robots.archer.flight_logs.lab_csv import read_lab_csv
from pipeline.robots.archer.flight_logs.thinning import Rows, sizes_of
from pipeline.robots.archer.twin import Trace
from robot import limits
from robot.errors import BadInputError
from robot.flight_log import MAGIC, read_log
from robot.text import read_bytes


def read_flight(path: str | Path, thinned: bool = False) -> Flight:
    """A log's trace with its trim, events and notes. Raises BadInputError if it has no samples.

    With `thinned`, a long log keeps only the samples that a report needs.
    """
    start = read_bytes(path, len(MAGIC), limits.LOG)
    if not start:
        raise BadInputError(f"{path} is empty")
    if start == MAGIC:
        return _read_mcap(path, thinned)
    return replace(read_lab_csv(path, thinned), stances=frozenset({"by_velocity"}))


def read_flight_log(path: str | Path) -> Trace:
    """The samples of an MCAP log of ours, or of a CSV log of the lab's controller."""
    return read_flight(path).trace


def _read_mcap(path: str | Path, thinned: bool) -> Flight:
    """Ticks with stale poses are left out, so that no model is fitted to dead reckoning."""
    collectors: list[Rows] = []

    def collector() -> Rows:
        collectors.append(Rows(_for_thinning if thinned else None))
        return collectors[-1]

    log = read_log(path, collector)
    notes = max((each.notes for each in collectors), key=len)
    collectors.clear()
    ticks = log.ticks[log.ticks["tracked"]]
    if len(ticks) < 2:
        cause = "the robot was never armed" if log.complete else "it is cut short or damaged"
        raise BadInputError(f"{path} holds no flight: {cause}")
    if not log.complete:
        times_s = log.ticks["time_s"]
        notes.append(
            f"The log is cut short or damaged. What is whole of it ends at {times_s[-1]:.1f} s, "
            f"and its longest gap is {np.diff(times_s).max():.2f} s."
        )
    if log.joined > 1:
        notes.append(f"The file holds {log.joined} logs. Their times are set one after another.")
    if untracked := len(log.ticks) - len(ticks):
        notes.append(f"Samples left out because poses were stale: {untracked}.")
    columns = {field.name: ticks[field.name].astype(float) for field in fields(Trace)}
    trace = Trace(**{**columns, "contact": ticks["contact"].copy()})
    trim_rad, trims_rad = _trims(log.events, ticks)
    stances = {each["controller"].get("stance") for each in _bundles_flown(log.events, ticks)}
    known = frozenset(filter(None, stances))
    return Flight(trace, trim_rad, True, tuple(log.events), tuple(notes), trims_rad, known)


def _for_thinning(ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    flags = np.column_stack([ticks[name] for name in ("contact", "tracked", "version")])
    turning = ticks["quat_wxyz"][:, 1:], ticks["wheel_speeds_rad_s"], ticks["torques_nm"]
    return ticks["time_s"], flags, sizes_of(ticks["velocity_m_s"], *turning)


def _bundles_flown(events: list[dict[str, Any]], ticks: np.ndarray) -> list[dict[str, Any]]:
    flown = set(np.unique(ticks["version"]).tolist())
    return [event for event in events if event["event"] == "bundle" and event["version"] in flown]


def _trims(
    events: list[dict[str, Any]], ticks: np.ndarray
) -> tuple[tuple[float, float] | None, np.ndarray | None]:
    """`Flight.trim_rad` and `Flight.trims_rad`. With no "trim" event, the bundle's trim held."""
    learned = [(event["time_s"], event["trim_rad"]) for event in events if event["event"] == "trim"]
    changes = learned or [
        (event["time_s"], event["controller"]["trim_rad"])
        for event in _bundles_flown(events, ticks)
    ]
    if not changes:
        return None, None
    times_s, values = map(np.array, zip(*changes, strict=True))
    trims = values[np.maximum(np.searchsorted(times_s, ticks["time_s"], side="right") - 1, 0)]
    a, b = trims[-1].tolist()
    return (a, b) if learned or (values == values[0]).all() else None, trims
