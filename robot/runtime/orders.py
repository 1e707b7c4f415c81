"""What the operator can type."""

from __future__ import annotations

from typing import Any

from robot.elementwise import FLOATS
from robot.errors import BadInputError
from robot.rotations import lean_of, yaw_of
from robot.runtime.goals import route_to
from robot.runtime.link import OUTAGE_S
from robot.runtime.supervisor import Supervisor

# The operator has gone. It is a `quit`, but does not hurry one that is under way.
HANG_UP = "hang up"
_ORDERS = (
    "the orders are arm, kill, disarm, goal X Y, move DX DY, hold, resume, trim A B, nudge DA DB, "
    "learn on, learn off, status, reset, quit"
)


def obey(order: str, supervisor: Supervisor) -> None:
    """Any order but those that end the run. Raises ZdpError if it cannot be followed."""
    (word, *rest), report = order.split(), supervisor.report
    if word == "kill":
        supervisor.kill()
    elif word == "disarm":
        supervisor.disarm()
    elif word in ("goal", "move"):
        _set_goal(supervisor, *_pair(rest, f"metres, as in: {word} 0.5 -1"), word == "move")
    elif word in ("trim", "nudge"):
        a, b = _pair(rest, f"radians, as in: {word} 0.002 -0.001")
        from_a, from_b = supervisor.trim.trim_rad if word == "nudge" else (0.0, 0.0)
        trim_rad = (from_a + a, from_b + b)
        supervisor.trim.set(trim_rad)
        report("trim", f"the trim is {_text(trim_rad)}", trim_rad=trim_rad)
    elif order in ("learn on", "learn off"):
        supervisor.trim.learning = learning = rest == ["on"]
        report("learn", "learning the trim" if learning else "the trim stays as it is")
    elif order == "arm":
        supervisor.arm()
    elif order == "hold":
        supervisor.steerable().hold()
        report("hold", "hopping in place until you type resume")
    elif order == "resume":
        supervisor.steerable().holding = False
        report("resume", "following the goal again")
    elif order == "reset":
        supervisor.reset()
        report("reset", "the board is taken to have been restarted, and the leg is live")
    elif order == "help":
        report("help", _ORDERS)
    elif order == "status":
        status = _status(supervisor)
        facts = [f"{key} {_text(value)}" for key, value in status.items() if key != "problems"]
        lines = [", ".join(facts), *(f"cannot arm: {why}" for why in status["problems"])]
        report("status", "\n  ".join(lines), **status)
    else:
        raise BadInputError(_ORDERS)


def _pair(cells: list[str], unit_and_example: str) -> tuple[float, float]:
    try:
        first, second = map(float, cells)
    except ValueError:
        raise BadInputError(f"give two numbers in {unit_and_example}") from None
    return first, second


def _set_goal(supervisor: Supervisor, x_m: float, y_m: float, relative: bool) -> None:
    pilot = supervisor.steerable() if supervisor.pilot or relative else None
    if pilot and relative:
        x_m, y_m = x_m + pilot.place_m[0], y_m + pilot.place_m[1]
    route = route_to(x_m, y_m, supervisor.arena.radius_m)
    if pilot:
        pilot.follow(route)
    else:
        supervisor.route = route
    supervisor.report("goal", f"the goal is ({x_m:.2f}, {y_m:.2f})", goal_m=[x_m, y_m])


def _status(supervisor: Supervisor) -> dict[str, Any]:
    pilot, link, trim = supervisor.pilot, supervisor.link, supervisor.trim
    status: dict[str, Any] = {
        "mode": "disarmed" if pilot is None else "holding" if pilot.holding else "flying",
        # Never "stopped": while we are silent, the board may be restarted, and then it is live.
        "leg": "unknown" if link.stopped or link.silent_s > OUTAGE_S else "live",
        "version": supervisor.bundles.in_use.version,
        "problems": [] if pilot else supervisor.problems(),
        "malformed_packets": link.malformed,
        "foreign_packets": link.foreign,
        "longest_period_s": link.longest_period_s,
        "trim_rad": trim.trim_rad,
        "learning": trim.learning,
    }
    if trim.learner:
        status["steady_lean_rad"] = trim.learner.steady_rad
    if (state := supervisor.estimator.state) and not link.stopped:
        status.update(contact=state.contact, lean_rad=lean_of(FLOATS, state.quat_wxyz))
        if supervisor.estimator.tracked:
            status.update(position_m=state.position_m, yaw_rad=yaw_of(FLOATS, state.quat_wxyz))
    if pilot:
        status["goal_m"] = pilot.goal_m
    if supervisor.gamepad.device:
        status["sticks"] = supervisor.gamepad.problem or tuple(supervisor.gamepad.sticks)
    return status


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    return f"{value:.4f}" if isinstance(value, float) else str(value)
