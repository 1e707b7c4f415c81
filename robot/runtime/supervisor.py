"""Arming, disarming and stopping the robot, and what is sent to it at each tick.

The leg hops by itself for as long as commands come, and without wheel torque the robot falls within
a few hops. So while the wheels can still help, the failsafes make it hop in place. When they
cannot, or on the operator's word, the link falls silent, which stops both wheels and leg.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from robot.archer import FALLEN_TILT_RAD
from robot.errors import RefusedError
from robot.estimator import EstimatorSettings
from robot.flight_log import pack_tick
from robot.rotations import up_axis
from robot.runtime.bundles import Bundles
from robot.runtime.failsafes import Failsafes, why_badly_placed
from robot.runtime.gamepad import CENTRED, Gamepad
from robot.runtime.goals import Arena, Route
from robot.runtime.guarded_estimator import GuardedEstimator
from robot.runtime.link import OUTAGE_S, Link
from robot.runtime.mocap import Mocap
from robot.runtime.packets import NO_TORQUE
from robot.runtime.pilot import Pilot
from robot.runtime.recorder import Recorder, Report
from robot.runtime.trim_keeper import TrimKeeper
from robot.state import RobotState

_UPRIGHT_COSINE = math.cos(FALLEN_TILT_RAD)
_TELL_OUTAGES_EVERY_S = 1.0


@dataclass(eq=False)
class Supervisor:
    """Armed while it has a `pilot`. Orders that cannot be followed raise RefusedError.

    `route` is for the next arming, and for no later one.
    """

    link: Link
    mocap: Mocap
    gamepad: Gamepad
    estimator: GuardedEstimator
    bundles: Bundles
    trim: TrimKeeper
    recorder: Recorder
    report: Report
    arena: Arena
    route: Route

    def __post_init__(self) -> None:
        self.pilot: Pilot | None = None
        self.stopping = False
        self._torques_nm = NO_TORQUE
        self._upright = self._killed = self._trying_the_pad = self._stop_is_open = False
        self._outage_told_s = -math.inf

    def tick(self, now_s: float) -> None:
        """Sense, decide, and send one command, armed or not, unless the link is stopped."""
        link, estimator = self.link, self.estimator
        state = estimator.update(now_s, link.receive(now_s), self.mocap.receive(now_s))
        self._watch_link(now_s)
        if state is not None:
            self._watch_body(state)
        self.bundles.update(self.pilot is not None, state)
        controller = self.bundles.in_use.controller
        estimator.retune(EstimatorSettings.of(controller))
        if self.pilot and state is not None:
            self._fly(self.pilot, state)
            return
        link.send(self._torques_nm)
        if self._stop_is_open:
            self._see_the_stop_through()
        if not self.pilot and controller.geometry != estimator.geometry:
            estimator.restart(controller.geometry)

    def problems(self) -> list[str]:
        """All that stands in the way of arming."""
        problems = [self.link.problem(), self.bundles.problem(), self.trim.problem()]
        problems.append(self.gamepad.why_it_cannot_stop())
        if self.gamepad.sticks != CENTRED:
            problems.append("the gamepad's sticks are not centred")
        state = self.estimator.state
        if self.link.stopped or self.link.silent_s > OUTAGE_S:
            problems.append(self.mocap.problem)  # all else that we know needs the board's states
        elif state is None or not self.estimator.tracked:
            problems.append(self._why_untracked())
        else:
            problems.append(why_badly_placed(state, self.arena))
        return [problem for problem in problems if problem]

    def arm(self) -> None:
        if self.pilot or self.stopping:
            raise RefusedError("the robot is armed already, or stopping")
        problems, state = self.problems(), self.estimator.state
        if problems or state is None:
            raise RefusedError("; ".join(problems))
        bundle, learner = self.bundles.in_use, self.trim.begin_flight()
        self.pilot = Pilot(bundle, self.route, state, learner, self.arena)
        self._failsafes = Failsafes(self.pilot, state, self.arena, self.report)
        self.route = Route()
        aims = "goal ({:.2f}, {:.2f}); trim ({:.4f}, {:.4f})"
        aims = aims.format(*self.pilot.goal_m, *learner.trim_rad)
        self.report("armed", f"armed with version {bundle.version}; {aims}")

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
        self.estimator.restart(self.estimator.geometry)
        self._upright = False

    def steerable(self) -> Pilot:
        """The pilot, if the robot may leave the spot."""
        if self.pilot is None:
            raise RefusedError("the robot is not armed")
        if self.pilot.failure or self._failsafes.blind or self.stopping:
            raise RefusedError("the robot hops in place: no poses, a failed policy, or a stop")
        if cause := self.gamepad.why_it_cannot_stop():
            raise RefusedError(f"the robot hops in place: {cause}")
        return self.pilot

    def _end_flight(self) -> None:
        self.pilot, self.trim.learner, self._torques_nm = None, None, NO_TORQUE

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
        elif self.pilot and (cause := self._failsafes.check_arena(state)):
            self.stop("beyond_arena", cause)

    def _fly(self, pilot: Pilot, state: RobotState) -> None:
        tracked = self.estimator.tracked
        why_untracked = "" if tracked else self._why_untracked()
        self._failsafes.hold_if_needed(state, why_untracked, self.gamepad.problem)
        if not tracked or self.stopping:
            pilot.brake(state)
        if pilot.bundle is not self.bundles.in_use:
            pilot.swap(self.bundles.in_use)
        failed_before = pilot.failure
        command = pilot.step(state, self.gamepad.sticks, self.trim.learning and tracked)
        if not math.isfinite(sum(command.torques_nm)):
            self.stop("disarmed", "the controller's torques are not finite")
            return
        self._torques_nm = command.torques_nm
        self.link.send(command.torques_nm)
        if pilot.failure and not failed_before:
            self.bundles.bar(pilot.failure)
            message = f"the policy failed, so a Raibert law hops in place: {pilot.failure}"
            self.report("policy_failed", message)
        self.trim.follow(state.time_s)
        version = 0 if pilot.failure else pilot.bundle.version
        self.recorder.add_tick(pack_tick(state, command, pilot.goal_m, version, tracked))

    def _why_untracked(self) -> str:
        return self.mocap.problem or self.estimator.doubt or "poses are not coming steadily"
