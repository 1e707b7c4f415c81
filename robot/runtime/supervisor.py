"""Arming, and the safe response to each fault.

The leg hops by itself, and this PC cannot stop it. With no wheel torque the robot falls within a
few hops. So torque is cut only when it cannot help: with no attitude to act on, after a fall, or on
the operator's word. For every other fault the robot gives up its goal and hops in place.
"""

from __future__ import annotations

import math

from robot.archer import FALLEN_TILT_RAD
from robot.errors import RefusedError
from robot.flight_log import pack_tick
from robot.rotations import up_axis
from robot.runtime.bundles import Bundles
from robot.runtime.goals import Route
from robot.runtime.link import OUTAGE_S, Link
from robot.runtime.mocap import Mocap
from robot.runtime.packets import NO_TORQUE
from robot.runtime.pilot import Pilot
from robot.runtime.recorder import Recorder, Report
from robot.runtime.tracking import Tracking
from robot.state import State

_UPRIGHT_COSINE = math.cos(FALLEN_TILT_RAD)
_ARMING_TILT_RAD = 0.3
# Of the torso, from standing on its foot to held overhead. A wrong up axis rarely gives these.
_ARMING_HEIGHTS_M = (0.2, 1.5)
_TELL_OUTAGES_EVERY_S = 1.0


class Supervisor:
    """Armed while it has a `pilot`. Orders that cannot be followed raise RefusedError."""

    def __init__(
        self,
        link: Link,
        mocap: Mocap,
        tracking: Tracking,
        bundles: Bundles,
        recorder: Recorder,
        report: Report,
    ) -> None:
        self.link, self.tracking, self.bundles = link, tracking, bundles
        self.pilot: Pilot | None = None
        self.route = Route()
        self.stop_at_s: float | None = None
        self._mocap, self._recorder, self._report = mocap, recorder, report
        self._torques_nm = NO_TORQUE
        self._cut_off = self._blind = False
        self._outage_told_s = -math.inf

    def tick(self, now_s: float) -> None:
        """Sense, decide, and send one command, armed or not."""
        link = self.link
        reading, pose = link.receive(now_s), self._mocap.receive(now_s)
        state = None if reading is None else self.tracking.update(now_s, reading, pose)
        self._watch_link(now_s)
        if self.stop_at_s is not None and now_s >= self.stop_at_s:
            self.disarm("stopping")
        if state is not None and self.pilot and not up_axis(state.quat_wxyz)[2] > _UPRIGHT_COSINE:
            self.disarm("the robot has fallen", "fall")
        self.bundles.update(self.pilot is not None, state)
        if self.pilot and state is not None:
            self._fly(self.pilot, state)
        else:
            link.send(self._torques_nm)

    def problems(self) -> list[str]:
        """All that stands in the way of arming."""
        problems = [self.link.problem(), self.bundles.problem()]
        state, (low_m, high_m) = self.tracking.state, _ARMING_HEIGHTS_M
        if state is None or not self.tracking.tracked:
            problems.append(self._why_untracked())
        elif not up_axis(state.quat_wxyz)[2] > math.cos(_ARMING_TILT_RAD):
            problems.append(f"the robot leans more than {_ARMING_TILT_RAD} rad")
        elif not low_m <= state.position_m[2] <= high_m:
            problems.append(
                f"the torso is {state.position_m[2]:.2f} m above the floor, not {low_m} to "
                f"{high_m} m: check mocap.up_axis and Motive's ground plane"
            )
        return [problem for problem in problems if problem]

    def arm(self) -> None:
        if self.pilot or self.stop_at_s is not None:
            raise RefusedError("the robot is armed already, or stopping")
        problems, state = self.problems(), self.tracking.state
        if problems or state is None:
            raise RefusedError("; ".join(problems))
        self.pilot, self._blind = Pilot(self.bundles.in_use, self.route, state), False
        goal = "({:.2f}, {:.2f})".format(*self.pilot.goal_m)
        self._report("armed", f"armed with version {self.bundles.in_use.version}; goal {goal}")

    def disarm(self, cause: str, event: str = "disarmed") -> None:
        self._torques_nm = NO_TORQUE
        if self.pilot:
            self.pilot = None
            self._report(event, f"disarmed, no torque: {cause}")

    def steerable(self) -> Pilot:
        """The pilot, if the robot may leave the spot."""
        if self.pilot is None:
            raise RefusedError("the robot is not armed")
        if self.pilot.failure or self._blind or self.stop_at_s is not None:
            raise RefusedError("the robot hops in place: no poses, a failed policy, or a stop")
        return self.pilot

    def _watch_link(self, now_s: float) -> None:
        link = self.link
        if link.cut_off and not self._cut_off:
            cause = "100 ms passed with no command answered, so the board may have cut its motors"
            self.disarm("the link was lost")
            self._report("cut_off", f"{cause}. Restart the board, then type reset.")
        self._cut_off = link.cut_off
        # A torque is a correction of one moment. Held blind, it would spin the body up.
        if link.silent_s > OUTAGE_S and self._torques_nm is not NO_TORQUE:
            self._torques_nm = NO_TORQUE
            if now_s - self._outage_told_s >= _TELL_OUTAGES_EVERY_S:
                self._outage_told_s = now_s
                self._report("board_silent", f"no torque until states return: {link.problem()}")

    def _fly(self, pilot: Pilot, state: State) -> None:
        tracked = self.tracking.tracked
        if self._blind or not tracked or self.stop_at_s is not None:
            pilot.hold(state)  # with no position error, the law only brakes
        if self._blind and tracked:
            self._report("poses_back", "poses are back; hopping in place until you type resume")
        elif not (self._blind or tracked):
            self._report("poses_stale", f"hopping in place on leg and IMU: {self._why_untracked()}")
        self._blind = not tracked
        if pilot.flyable is not self.bundles.in_use:
            pilot.swap(self.bundles.in_use)

        failed_before = pilot.failure
        command = pilot.step(state)
        if not math.isfinite(sum(command.torques_nm)):
            self.disarm("the controller's torques are not finite")
            self.link.send(NO_TORQUE)
            return
        self._torques_nm = command.torques_nm
        self.link.send(command.torques_nm)
        if pilot.failure and not failed_before:
            self.bundles.bar(pilot.failure)
            message = f"the policy failed, so a Raibert law hops in place: {pilot.failure}"
            self._report("policy_failed", message)
        version = 0 if pilot.failure else pilot.flyable.version
        self._recorder.add_tick(pack_tick(state, command, pilot.goal_m, version, tracked))

    def _why_untracked(self) -> str:
        return self._mocap.problem or self.tracking.doubt or "poses are not coming steadily"
