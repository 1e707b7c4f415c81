"""Arming, and the safe response to each fault.

The leg hops by itself for as long as commands come, and without wheel torque the robot falls within
a few hops. So while the wheels can still help, the robot gives up its goal and hops in place. When
they cannot, or on the operator's word, the link falls silent, which stops both wheels and leg.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from robot.archer import FALLEN_TILT_RAD
from robot.errors import RefusedError
from robot.flight_log import pack_tick
from robot.rotations import up_axis
from robot.runtime.arena import Arena
from robot.runtime.bundles import Bundles
from robot.runtime.gamepad import CENTRED, Gamepad
from robot.runtime.goals import Route
from robot.runtime.link import OUTAGE_S, Link
from robot.runtime.mocap import Mocap
from robot.runtime.packets import NO_TORQUE
from robot.runtime.pilot import Pilot
from robot.runtime.recorder import Recorder, Report
from robot.runtime.tracking import Tracking
from robot.runtime.trimming import Trimming
from robot.state import RobotState

_UPRIGHT_COSINE = math.cos(FALLEN_TILT_RAD)
_ARMING_TILT_RAD = 0.3
# Of the torso, from standing on its foot to held overhead. A wrong up axis rarely gives these.
_ARMING_HEIGHTS_M = (0.2, 1.5)
_TELL_OUTAGES_EVERY_S = 1.0
# A robot whose goal is on the arena's edge has not left the arena by this much.
_OVERSHOOT_M = 0.1
# A leg that hops changes its reading more often than this.
_STILL_LEG_S = 0.6


@dataclass(eq=False)
class Supervisor:
    """Armed while it has a `pilot`. Orders that cannot be followed raise RefusedError.

    `route` is for the next arming, and for no later one.
    """

    link: Link
    mocap: Mocap
    gamepad: Gamepad
    tracking: Tracking
    bundles: Bundles
    trimming: Trimming
    recorder: Recorder
    report: Report
    arena: Arena
    route: Route

    def __post_init__(self) -> None:
        self.pilot: Pilot | None = None
        self.stopping = False
        self._torques_nm = NO_TORQUE
        self._blind = self._upright = self._gamepad_lost = self._outside = False
        self._killed = self._trying_the_pad = self._stop_is_open = False
        self._outage_told_s = -math.inf
        # The leg's last reading, and when it last changed: inf until the robot has landed.
        self._leg_m, self._leg_s = 0.0, math.inf

    def tick(self, now_s: float) -> None:
        """Sense, decide, and send one command, armed or not, unless the link is stopped."""
        link, tracking = self.link, self.tracking
        state = tracking.update(now_s, link.receive(now_s), self.mocap.receive(now_s))
        self._watch_link(now_s)
        if state is not None:
            self._watch_body(state)
        self.bundles.update(self.pilot is not None, state)
        if self.pilot and state is not None:
            self._fly(self.pilot, state)
            return
        link.send(self._torques_nm)
        if self._stop_is_open:
            self._see_the_stop_through()
        geometry = self.bundles.in_use.controller.geometry
        if not self.pilot and geometry != tracking.geometry:
            tracking.restart(geometry)

    def problems(self) -> list[str]:
        """All that stands in the way of arming."""
        problems = [self.link.problem(), self.bundles.problem(), self.trimming.problem()]
        problems.append(self.gamepad.why_it_cannot_stop())
        if self.gamepad.sticks != CENTRED:
            problems.append("the gamepad's sticks are not centred")
        state, (low_m, high_m) = self.tracking.state, _ARMING_HEIGHTS_M
        if self.link.stopped or self.link.silent_s > OUTAGE_S:
            problems.append(self.mocap.problem)  # all else that we know needs the board's states
        elif state is None or not self.tracking.tracked:
            problems.append(self._why_untracked())
        elif not up_axis(state.quat_wxyz)[2] > math.cos(_ARMING_TILT_RAD):
            problems.append(f"the robot leans more than {_ARMING_TILT_RAD} rad")
        elif not low_m <= state.position_m[2] <= high_m:
            problems.append(
                f"the torso is {state.position_m[2]:.2f} m above the floor, not {low_m} to "
                f"{high_m} m: check mocap.up_axis and Motive's ground plane"
            )
        else:
            problems.append(self.arena.why_too_far(math.hypot(*state.position_m[:2])))
        return [problem for problem in problems if problem]

    def arm(self) -> None:
        if self.pilot or self.stopping:
            raise RefusedError("the robot is armed already, or stopping")
        problems, state = self.problems(), self.tracking.state
        if problems or state is None:
            raise RefusedError("; ".join(problems))
        flyable, learner = self.bundles.in_use, self.trimming.begin_flight()
        self.pilot = Pilot(flyable, self.route, state, learner, self.arena)
        self.route, self._leg_m, self._leg_s = Route(), state.leg_m, math.inf
        self._blind = self._gamepad_lost = self._outside = False
        aims = "goal ({:.2f}, {:.2f}); trim ({:.4f}, {:.4f})"
        aims = aims.format(*self.pilot.goal_m, *learner.trim_rad)
        self.report("armed", f"armed with version {flyable.version}; {aims}")

    def disarm(self) -> None:
        """No more torque, but the link is kept."""
        self._end_flight()
        leg = "live again if the board was restarted" if self.link.stopped else "still live"
        message = f"disarmed, no torque. The leg is {leg}: the space bar or kill stops it"
        self.report("disarmed", message)

    def kill(self) -> None:
        """The operator's stop. A board may have been restarted, so it always sends its command."""
        # With no board yet, trying the gamepad's button leaves nothing to restart or to reset.
        is_a_try = self.gamepad.kill_presses == 1 and not (self._killed or self.link.stopped)
        self.stop("killed", "the operator has stopped the robot")
        self._killed, self._trying_the_pad = True, is_a_try

    def stop(self, event: str, cause: str) -> None:
        """Send one command of no torque and fall silent, which halts both boards."""
        self._end_flight()
        self.link.stop(cause)
        self._trying_the_pad, self._stop_is_open = False, True
        then = " Restart the board, which makes the leg live again, and then type reset."
        halts = f"{cause}. Commands end, which halts the wheels and the leg."
        self.report(event, halts if self.stopping else halts + then)

    @property
    def stays_stopped(self) -> bool:
        """Whether the link is silent until the operator types reset."""
        return bool(self.link.stopped) and (self.link.has_answered or not self._trying_the_pad)

    def reset(self) -> None:
        if self.pilot or self.stopping:
            raise RefusedError("the robot is armed, or stopping")
        self.link.reset()
        self.tracking.restart(self.tracking.geometry)
        self._upright = False

    def steerable(self) -> Pilot:
        """The pilot, if the robot may leave the spot."""
        if self.pilot is None:
            raise RefusedError("the robot is not armed")
        if self.pilot.failure or self._blind or self.stopping:
            raise RefusedError("the robot hops in place: no poses, a failed policy, or a stop")
        if cause := self.gamepad.why_it_cannot_stop():
            raise RefusedError(f"the robot hops in place: {cause}")
        return self.pilot

    def _end_flight(self) -> None:
        self.pilot, self.trimming.learner, self._torques_nm = None, None, NO_TORQUE

    def _see_the_stop_through(self) -> None:
        if self.link.stop_is_open:
            return
        self._stop_is_open = False
        if not self.stays_stopped:
            self.reset()
            found = "no board has answered yet, and one that has power may have a live leg"
            self.report("kill_button", f"the gamepad's kill button works; {found}")
        elif self.link.stop_unanswered:
            message = "no board answered the stop, so the leg may be live: switch the robot off"
            self.report("stop_unanswered", message)

    def _watch_link(self, now_s: float) -> None:
        link = self.link
        if link.fault and not link.stopped:
            self.stop(*link.fault)
        # A torque is a correction of one moment. Held blind, it would spin the body up.
        if link.silent_s > OUTAGE_S and self._torques_nm is not NO_TORQUE:
            self._torques_nm = NO_TORQUE
            if now_s - self._outage_told_s >= _TELL_OUTAGES_EVERY_S:
                self._outage_told_s = now_s
                self.report("board_silent", "no torque until the board sends new states")

    def _watch_body(self, state: RobotState) -> None:
        was_upright, self._upright = self._upright, up_axis(state.quat_wxyz)[2] > _UPRIGHT_COSINE
        if was_upright and not self._upright:
            self.stop("fall", "the robot has fallen")
        elif self.pilot:
            x_m, y_m, _ = state.position_m
            if (distance_m := math.hypot(x_m, y_m)) <= self.arena.radius_m:
                self._outside = False
            elif cause := self.arena.why_too_far(distance_m):
                self.stop("beyond_arena", cause)
            elif distance_m > self.arena.radius_m + _OVERSHOOT_M and not self._outside:
                self._outside = True
                message = f"outside the arena; {self.arena.margin_m:g} m beyond it, the robot stops"
                self.report("left_arena", message)

    def _hold_if_needed(self, pilot: Pilot, state: RobotState) -> None:
        tracked, gamepad_problem = self.tracking.tracked, self.gamepad.problem
        if self._blind and tracked:
            pilot.hold(state)
            pilot.keep_heading()
            self.report("poses_back", "poses are back; hopping in place until you type resume")
        elif not (self._blind or tracked):
            self.report("poses_stale", f"hopping in place on leg and IMU: {self._why_untracked()}")
        if gamepad_problem and not self._gamepad_lost:
            pilot.hold(state)
            self.report(
                "gamepad_lost", f"hopping in place until you type resume: {gamepad_problem}"
            )
        if state.leg_m != self._leg_m:
            self._leg_m = state.leg_m
            if state.contact or self._leg_s < math.inf:
                self._leg_s = state.time_s
        elif state.time_s - self._leg_s > _STILL_LEG_S:
            self._leg_s = math.inf
            pilot.hold(state)
            cause = "the leg's reading stands still, so the robot is held or the foot's board froze"
            self.report("leg_still", f"hopping in place until you type resume: {cause}")
        if not tracked or self.stopping:
            pilot.brake(state)
        self._blind, self._gamepad_lost = not tracked, bool(gamepad_problem)

    def _fly(self, pilot: Pilot, state: RobotState) -> None:
        self._hold_if_needed(pilot, state)
        if pilot.flyable is not self.bundles.in_use:
            pilot.swap(self.bundles.in_use)
        failed_before, tracked = pilot.failure, self.tracking.tracked
        command = pilot.step(state, self.gamepad.sticks, self.trimming.learning and tracked)
        if not math.isfinite(sum(command.torques_nm)):
            self.stop("disarmed", "the controller's torques are not finite")
            return
        self._torques_nm = command.torques_nm
        self.link.send(command.torques_nm)
        if pilot.failure and not failed_before:
            self.bundles.bar(pilot.failure)
            message = f"the policy failed, so a Raibert law hops in place: {pilot.failure}"
            self.report("policy_failed", message)
        self.trimming.follow(state.time_s)
        version = 0 if pilot.failure else pilot.flyable.version
        self.recorder.add_tick(pack_tick(state, command, pilot.goal_m, version, tracked))

    def _why_untracked(self) -> str:
        return self.mocap.problem or self.tracking.doubt or "poses are not coming steadily"
