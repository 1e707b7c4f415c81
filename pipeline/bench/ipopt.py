"""The hopper's optimal control problem by multiple shooting, solved by IPOPT."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pipeline.bench.ipopt_hop import Table, hop_function
from pipeline.bench.peer_cost import running_cost
from pipeline.robots.archer.config.hopper import HopperConfig

_STRATEGY = {"max_iter": 50, "mu_strategy": "adaptive"}
_ACTIVE_RAD = 1e-5
# These only keep IPOPT's iterates among hops: a stance of no duration also ends at rest length.
_DURATIONS = (0.7, 1.8)
_WIDEST_LEAN_RAD = 0.9


class Optimum(NamedTuple):
    """One plan. `active` says, for each knot, whether an input rests on a bound."""

    solved: bool
    inputs: np.ndarray
    cost: float
    active: np.ndarray


def _cost_to_go(hop: ca.Function, cost: ca.Function) -> tuple[np.ndarray, float]:
    """LQR's value matrix by value iteration, and the duration of a stance in place."""
    x, duration = ca.SX.sym("x", 6), ca.SX.sym("duration")
    outputs = ca.vertcat(*hop(x, duration)[:2])
    linear = ca.Function(
        "linear", [x, duration], [outputs, ca.jacobian(outputs, ca.vertcat(x, duration))]
    )
    in_place = 1.0
    for _ in range(10):
        values, slopes = map(np.array, linear(np.zeros(6), in_place))
        in_place -= values[4, 0] / slopes[4, 6]
    dynamics = np.zeros((6, 8))
    dynamics[:2, 6:] = np.eye(2)
    dynamics[2:, :6] = slopes[:4, :6] - np.outer(slopes[:4, 6], slopes[4, :6]) / slopes[4, 6]

    w = ca.SX.sym("w", 8)
    hessian = ca.Function("hessian", [w], [ca.hessian(cost(w[:6], w[6:]), w)[0]])
    weights, value = np.array(hessian(np.zeros(8))) / 2, np.eye(6)
    for _ in range(2000):
        q = weights + dynamics.T @ (value + value.T) @ dynamics / 2
        value = q[:6, :6] - q[:6, 6:] @ np.linalg.solve(q[6:, 6:], q[6:, :6])
    return value, in_place


class IpoptSolver:
    """Each knot has seven unknowns: the next state, whose lean is the input, and the duration."""

    def __init__(
        self,
        config: HopperConfig,
        horizon: int,
        tolerance: float = 1e-7,
        table: Table | None = None,
    ) -> None:
        x, u = ca.SX.sym("x", 6), ca.SX.sym("u", 2)
        cost = ca.Function("cost", [x, u], [running_cost(config.model_dump(), x, u, ca.fmax)])
        hop = hop_function(config, table)
        value, self._duration = _cost_to_go(hop, cost)

        start, knots = ca.MX.sym("start", 6), ca.MX.sym("knots", 7, horizon)
        states, inputs = ca.horzcat(start, knots[:6, :-1]), knots[:2, :]
        following, stretch, lowest, highest = hop.map(horizon)(states, knots[6, :])
        gaps = ca.vertcat(knots[2:6, :] - following, stretch, inputs - lowest, highest - inputs)
        total = ca.sum2(cost.map(horizon)(states, inputs)) + ca.bilin(value, knots[:6, -1])
        program: Any = {"x": ca.vec(knots), "p": start, "f": total, "g": ca.vec(gaps)}
        settings: Any = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        settings["ipopt"] = {"print_level": 0, "sb": "yes", "tol": tolerance} | _STRATEGY
        self._solver = ca.nlpsol("hopper", "ipopt", program, settings)
        bounds, self._horizon = config.bounds, horizon
        self._lean = bounds.max_lean_rad if bounds.rule == "reach" else _WIDEST_LEAN_RAD

    def __call__(self, x0: np.ndarray) -> Optimum:
        """Solve from a guess of hopping in place where x0 is, which owes nothing to iLQR."""
        widest = np.array([self._lean] * 2 + [np.inf] * 4)
        result = self._solver(
            x0=np.tile([0, 0, *x0[2:4], 0, 0, self._duration], self._horizon),
            p=x0,
            lbx=np.tile([*-widest, _DURATIONS[0]], self._horizon),
            ubx=np.tile([*widest, _DURATIONS[1]], self._horizon),
            lbg=0,
            ubg=np.tile([0] * 5 + [np.inf] * 4, self._horizon),
        )
        inputs = np.reshape(result["x"].full(), (-1, 7))[:, :2]
        room = np.hstack([np.reshape(result["g"].full(), (-1, 9))[:, 5:], self._lean - abs(inputs)])
        solved = self._solver.stats()["return_status"] == "Solve_Succeeded"
        return Optimum(solved, inputs, float(result["f"]), room.min(axis=1) < _ACTIVE_RAD)
