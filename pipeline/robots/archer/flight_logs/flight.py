"""A logged experiment: its samples, and what else the log tells."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pipeline.robots.archer.twin import Hops, Trace, hops_of
from robot.elementwise import ARRAYS
from robot.rotations import from_lean, inverse, multiply


class HiddenTrimTrace(Trace):
    """A trace whose attitude and desired attitude have had an unknown trim taken out.

    Its leans are zero when the robot hops in place, whatever the robot's trim is.
    """


@dataclass(frozen=True, eq=False, repr=False)
class Flight:
    """One logged experiment of ARCHER.

    Attributes:
        trace: Arrays with a row for each sample: `time_s`, `contact`, `position_m`,
            `velocity_m_s`, `quat_wxyz`, `desired_quat_wxyz`, `rate_rad_s`, `wheel_speeds_rad_s`,
            `torques_nm`, `goal_m` and `leg_m`.
        trim_rad: The trim in force at the last sample. None if the log does not say, or if it has
            no "trim" events and bundles with different trims flew in it.
        has_goal: False if the log holds no goal. `trace.goal_m` is then zero.
        events: The runtime's events in order, each with `time_s`, `event` and `message`.
        notes: What the log lacks, or what was left out of the trace and why.
        trims_rad: The trim in force at each sample, [n, 2]. None if the log does not say.
        stances: The `controller.stance` of each bundle that flew. Empty if the log does not say.
    """

    trace: Trace
    trim_rad: tuple[float, float] | None = None
    has_goal: bool = False
    events: tuple[dict[str, Any], ...] = ()
    notes: tuple[str, ...] = ()
    trims_rad: np.ndarray | None = None
    stances: frozenset[str] = frozenset()

    def hops(self) -> Hops:
        """Arrays with a row for each whole hop, such as `time_s`, `lean_rad` and `flight_s`.

        The leans are without the trim that was in force, if the log gives it.
        """
        trims, trace = self.trim_rad if self.trims_rad is None else self.trims_rad, self.trace
        return hops_of(trace if trims is None else with_trim(trace, np.array(trims), take_out=True))

    def __repr__(self) -> str:
        duration_s = self.trace.time_s[-1] - self.trace.time_s[0]
        return f"<Flight of {duration_s:.1f} s, with {len(self.hops())} hops>"

    @property
    def hops_hold_the_trim(self) -> bool:
        """Whether the attitudes include a trim that the log does not give."""
        unknown = self.trim_rad is None and self.trims_rad is None
        return unknown and not isinstance(self.trace, HiddenTrimTrace)


def with_trim(trace: Trace, trims_rad: np.ndarray, take_out: bool = False) -> Trace:
    """The trace with a trim, [2] or [n, 2], put into both of its attitudes or taken out of them."""
    trim = from_lean(ARRAYS, tuple(trims_rad.T))
    turn = inverse(trim) if take_out else trim
    quat, desired = (
        np.column_stack(multiply(tuple(quats.T), turn))
        for quats in (trace.quat_wxyz, trace.desired_quat_wxyz)
    )
    return replace(trace, quat_wxyz=quat, desired_quat_wxyz=desired)
