"""A logged experiment: its samples, and what else the log tells."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pipeline.robots.archer.twin import Trace
from robot.elementwise import ARRAYS
from robot.rotations import from_lean, inverse, multiply


class HiddenTrimTrace(Trace):
    """A trace whose attitude and desired attitude have had an unknown trim taken out.

    Its leans are zero when the robot hops in place, whatever the robot's trim is.
    """


@dataclass(frozen=True, eq=False)
class Flight:
    """A log's trace, and what is known of how it was flown."""

    trace: Trace
    # The trim in force at the last sample. None if the log does not say, or if it has no "trim"
    # events and bundles with different trims flew in it.
    trim_rad: tuple[float, float] | None = None
    # False if the log holds no goal; `trace.goal_m` is then zero.
    has_goal: bool = False
    # The runtime's events in order, each with `time_s`, `event` and `message`.
    events: tuple[dict[str, Any], ...] = ()
    # What the log lacks, or was left out of the trace and why, in sentences to show to the user.
    notes: tuple[str, ...] = ()
    # The trim in force at each sample, [n, 2]. None if the log does not say.
    trims_rad: np.ndarray | None = None
    # The `controller.stance` of each bundle that flew. Empty if the log does not say.
    stances: frozenset[str] = frozenset()


def with_trim(trace: Trace, trims_rad: np.ndarray, take_out: bool = False) -> Trace:
    """The trace with a trim, [2] or [n, 2], put into both of its attitudes or taken out of them."""
    trim = from_lean(ARRAYS, tuple(trims_rad.T))
    turn = inverse(trim) if take_out else trim
    quat, desired = (
        np.column_stack(multiply(tuple(quats.T), turn))
        for quats in (trace.quat_wxyz, trace.desired_quat_wxyz)
    )
    return replace(trace, quat_wxyz=quat, desired_quat_wxyz=desired)
