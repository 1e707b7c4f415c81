"""What the operator can type."""

from __future__ import annotations

from typing import Any

from robot.elementwise import FLOATS
from robot.errors import BadInputError, RefusedError
from robot.rotations import lean_of, yaw_of
from robot.runtime.goals import route_to
from robot.runtime.recorder import Report
from robot.runtime.supervisor import Supervisor

_ORDERS = "the orders are arm, disarm, goal X Y, move DX DY, hold, resume, status, reset, quit"


def obey(order: str, supervisor: Supervisor, arena_radius_m: float, report: Report) -> None:
    """Any order but `quit`, which is the loop's. Raises ZdpError if it cannot be followed."""
    word, *rest = order.split()
    if word in ("goal", "move"):
        x_m, y_m = _pair(word, rest)
        pilot = supervisor.steerable() if supervisor.pilot or word == "move" else None
        if pilot and word == "move":
            x_m, y_m = x_m + pilot.goal_m[0], y_m + pilot.goal_m[1]
        supervisor.route = route_to(x_m, y_m, arena_radius_m)
        if pilot:
            pilot.follow(supervisor.route)
        report("goal", f"the goal is ({x_m:.2f}, {y_m:.2f})", goal_m=[x_m, y_m])
    elif order == "arm":
        supervisor.arm()
    elif word == "disarm":
        supervisor.disarm("on the operator's order")
    elif order == "hold":
        supervisor.steerable().hold()
        report("hold", "hopping in place until you type resume")
    elif order == "resume":
        supervisor.steerable().holding = False
        report("resume", "following the goal again")
    elif order == "reset":
        if supervisor.pilot:
            raise RefusedError("the robot is armed")
        supervisor.link.reset()
        report("reset", "the board is taken to have been restarted")
    elif order == "help":
        report("help", _ORDERS)
    elif order == "status":
        status = _status(supervisor)
        report("status", _describe(status), **status)
    else:
        raise BadInputError(_ORDERS)


def _pair(word: str, cells: list[str]) -> tuple[float, float]:
    try:
        x_m, y_m = map(float, cells)
    except ValueError:
        raise BadInputError(f"give two numbers in metres, as in: {word} 0.5 -1") from None
    return x_m, y_m


def _status(supervisor: Supervisor) -> dict[str, Any]:
    pilot, state, link = supervisor.pilot, supervisor.tracking.state, supervisor.link
    status: dict[str, Any] = {
        "mode": "disarmed" if pilot is None else "holding" if pilot.holding else "flying",
        "version": supervisor.bundles.in_use.version,
        "problems": [] if pilot else supervisor.problems(),
        "malformed_packets": link.malformed,
        "foreign_packets": link.foreign,
        "longest_period_s": link.longest_period_s,
    }
    if state is not None:
        status.update(contact=state.contact, lean_rad=lean_of(FLOATS, state.quat_wxyz))
        if supervisor.tracking.tracked:
            status.update(position_m=state.position_m, yaw_rad=yaw_of(FLOATS, state.quat_wxyz))
    if pilot:
        status["goal_m"] = pilot.goal_m
    return status


def _describe(status: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, tuple):
            return f"({', '.join(map(text, value))})"
        return f"{value:.3f}" if isinstance(value, float) else str(value)

    facts = [f"{key} {text(value)}" for key, value in status.items() if key != "problems"]
    return "\n  ".join([", ".join(facts), *(f"cannot arm: {why}" for why in status["problems"])])
