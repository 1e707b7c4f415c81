"""The flags of `python -m robot run`."""

from __future__ import annotations

import argparse
import os
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Sequence

from robot.errors import BadInputError, ZdpError

_LAST_STANDARD_STREAM = 2
_ORDERS = (
    "While it runs, type arm, status, or help for the other orders. "
    "At a terminal Esc and the space bar stop the robot, and the arrow keys move the goal."
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit code 0 after a stop, 2 on bad input, 3 if the bundle is refused, and 1 otherwise."""
    _fill_closed_streams()
    flags = _parser().parse_args(arguments)
    try:
        _run(flags)
    except ZdpError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    except ModuleNotFoundError as error:
        requirements = Path(__file__).parents[1] / "requirements.txt"
        advice = f"Upgrade pip, and then install what {requirements} lists."
        print(f"error: {error}. {advice}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:  # while starting, before any command was sent
        return 1
    return 0


def _fill_closed_streams() -> None:
    """Else a socket or the log would get that descriptor, and be read as orders or printed to."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= _LAST_STANDARD_STREAM:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m robot", allow_abbrev=False)
    summary = "Fly the pulled bundle at 1 kHz. Starts disarmed."
    run = parser.add_subparsers(dest="command", required=True).add_parser(
        "run", help=summary, description=summary, epilog=_ORDERS, allow_abbrev=False
    )
    run.add_argument("settings", metavar="ROBOT.toml", help="the robot's settings")
    goals = run.add_mutually_exclusive_group().add_argument
    goals("--goal", nargs=2, type=float, metavar=("X", "Y"), help="default: where it is armed")
    goals("--waypoints", metavar="FILE", help="rows of time_s, x_m, y_m; time counts from arming")
    run.add_argument("--glide", action="store_true", help="move the goal evenly between waypoints")
    run.add_argument("--arm", action="store_true", help="arm, once, as soon as all is ready")
    run.add_argument("--gamepad", metavar="DEVICE", help="such as /dev/input/js0")
    run.add_argument("--json", action="store_true", help="print events as lines of JSON")
    run.add_argument("--lockstep", action="store_true", help="with zdp rehearse --lockstep")
    return parser


def _run(flags: argparse.Namespace) -> None:
    from robot.runtime.console import Console
    from robot.runtime.goals import read_waypoints, route_to
    from robot.runtime.loop import Runtime, lockstep, real_time
    from robot.runtime.settings import load_settings

    settings = load_settings(flags.settings)
    if flags.gamepad is not None:
        settings = replace(settings, gamepad=replace(settings.gamepad, device=flags.gamepad))
    if flags.lockstep and not settings.on_loopback:
        raise BadInputError("--lockstep is for a stand-in on loopback: a real robot does not wait")
    if flags.glide and flags.waypoints is None:
        raise BadInputError("--glide moves the goal between waypoints: give --waypoints FILE too")
    route, radius_m = None, settings.flight.arena_radius_m
    if flags.goal:
        route = route_to(flags.goal[0], flags.goal[1], radius_m)
    elif flags.waypoints is not None:
        route = replace(read_waypoints(flags.waypoints, radius_m), glide=flags.glide)
    with closing(Console(flags.json)) as console:
        runtime = Runtime(settings, console.tell, route, flags.arm)
        with closing(runtime), console.taking_orders(runtime.orders.append):
            for warning in console.warnings():
                runtime.report("stop_keys", warning)
            by_the_clock = real_time(settings.flight.busy_wait)
            runtime.run(lockstep(runtime.link) if flags.lockstep else by_the_clock)
    if runtime.recorder.problem:
        raise ZdpError(f"the log {runtime.recorder.path} is not whole: {runtime.recorder.problem}")
    if problem := runtime.supervisor.trim.file.problem:
        raise ZdpError(f"the trim was not kept: {problem}")
