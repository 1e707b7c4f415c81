"""Whether LQR holds a system at the origin, on which the solver and the paper's theorems rest."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from pipeline.config.user_code import naming_users_line
from pipeline.systems.probes import Probes
from robot.errors import BadInputError
from zdp_core import System
from zdp_core.lqr import constant_entries, linear_goals
from zdp_core.system import step_starts

# Rounding moves a repeated eigenvalue of 1, as of a free mass, by about the root of its size.
_MARGIN = 1e-6
_RANK = 1e-7


def check_linearisation(system: System, probes: Probes, cheapest: bool = True) -> None:
    """Hautus's tests, in the coordinates (eta, z) as shares of their regions.

    The system is left with an LQR that has this value of `Lqr.cheapest`.
    """
    n = system.state_size
    scale = np.concatenate([system.output_region.half_widths, system.region.half_widths])
    to_x = probes.derivatives["to_state"][0] * scale
    dynamics, hessian = probes.derivatives["step"][0], probes.cost_hessian[0]
    curvatures = np.linalg.eigvalsh(hessian)
    if curvatures[0] < -_MARGIN * np.abs(curvatures).max():
        raise BadInputError("cost has no minimum at the origin: it curves downward there")

    a, b = np.linalg.solve(to_x, dynamics[:, :n] @ to_x), np.linalg.solve(to_x, dynamics[:, n:])
    commands = _commands(system, probes)
    moving = [i for i in range(n) if i not in commands]
    names = np.array([each.name for each in (*system.actuated, *system.unactuated)])[moving]
    a, b, to_x = a[np.ix_(moving, moving)], b[moving], to_x[:, moving]
    if fault := _hidden_motion(names, a.T, b.T):
        raise BadInputError(f"it is not stabilisable: near the origin no input reaches {fault}")
    with naming_users_line("it has no LQR at the origin"):
        try:
            lqr = vars(system)["lqr"] = replace(system.lqr, cheapest=cheapest)
            radius = lqr.modes[0]
        except np.linalg.LinAlgError:
            radius = np.inf
    if not radius < 1 - _MARGIN:
        if fault := _hidden_motion(names, a, hessian[:n, :n] @ to_x):
            raise BadInputError(
                f"cost puts no weight on {fault}. Give it one. If it is an angle that nothing "
                "depends on, such as a wheel's, leave it out of the state instead: subclass "
                "zdp.System, and keep only its rate"
            )
        raise BadInputError("LQR does not stabilise it. Give every input a weight in the cost")
    try:
        _ = lqr.tracking_gain
    except ValueError as error:
        raise BadInputError(
            f"{error}. Weigh eta more or the input less, so that eta settles faster than z"
        ) from error


def _commands(system: System, probes: Probes) -> tuple[int, ...]:
    """The places in (eta, z) of the entries that a step keeps or negates. Each needs a goal."""
    n, to_x = system.state_size, probes.derivatives["to_state"][0]
    to_w = scipy.linalg.block_diag(to_x, np.eye(system.input_size))
    a, b = np.hsplit(np.linalg.solve(to_x, probes.derivatives["step"][0] @ to_w), [n])
    places = constant_entries(a, b, len(system.unactuated))
    names = " and ".join((*system.actuated, *system.unactuated)[i].name for i in places)
    fault = f"it is not stabilisable: near the origin no input reaches a motion of {names}"
    handed_on = np.sign(np.diag(a)) * probes.values["split"]
    changes = (probes.following - handed_on)[probes.values["covers"]][:, places]
    widths = system.region.half_widths[[i - len(system.actuated) for i in places]]
    if (np.abs(changes) > _MARGIN * widths).any():
        raise BadInputError(f"{fault}. If that is a command, `step` must hand it on unchanged")
    if not step_starts(system).half_widths[[i - len(system.actuated) for i in places]].all():
        raise BadInputError(f"step_region must have a width in each command: {names}")
    if places and linear_goals(a, b, to_w.T @ probes.cost_hessian[0] @ to_w, places) is None:
        raise BadInputError(
            f"{fault}. If that is a command, each of its values needs a state that the system can "
            "stay in at no cost: measure every term of the cost from that goal or gait"
        )
    return places


def _hidden_motion(names: np.ndarray, a: np.ndarray, seen: np.ndarray) -> str | None:
    """Describe a mode of `a` that does not decay and that `seen` maps to 0, if there is one."""
    seen = seen / (np.abs(seen).max() or 1)
    for rate in np.linalg.eigvals(a):
        if abs(rate) < 1 - _MARGIN:
            continue
        _, sizes, directions = np.linalg.svd(np.vstack([a - rate * np.eye(len(a)), seen]))
        if sizes[-1] < _RANK:
            shares = np.abs(directions[-1])
            moving = " and ".join(names[shares > 0.2 * shares.max()])
            return f"a motion of {moving}, which does not decay (times {abs(rate):.4g} a step)"
    return None
