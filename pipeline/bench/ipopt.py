"""The hopper's optimal control problem, stated a second time in CasADi and solved by IPOPT.

It shares no code with `zdp_core`, only the config, and is solved by multiple shooting. The body
moves in Cartesian coordinates about the foot, integrated by Dormand and Prince's rule. The stance's
duration is an unknown, fixed by the leg being back at its rest length. Where the config has a map
that was fitted to the twin, or a table is given, that is evaluated instead.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import RK45

from pipeline.bench.peer_cost import GRAVITY_M_S2, running_cost
from pipeline.robots.archer.config.hopper import HopperConfig, ModelConfig

Table = Mapping[tuple[int, ...], np.ndarray]
"""Nine coefficients for each power of |leg|^2, leg.velocity and |velocity|^2."""

_MAP_POWERS = (0, 0, 0), (0, 0, 1), (0, 1, 0), (1, 0, 0)
_STANCE_STEPS = 8
# Travel, next velocity, the body's place and velocity at lift-off, flight time, the leg's stretch.
_Hop = tuple[ca.SX, ca.SX, ca.SX, ca.SX, ca.SX, ca.SX]
_STRATEGY = {"max_iter": 50, "mu_strategy": "adaptive"}
_ACTIVE_RAD = 1e-5
# These only keep IPOPT's iterates among hops: a stance of no duration also ends at rest length.
_DURATIONS = (0.7, 1.8)
_WIDEST_LEAN_RAD = 0.9


def _rates(model: ModelConfig, state: ca.SX) -> ca.SX:
    """Newton and Euler. Besides the spring, the foot pushes across the leg to turn the body."""
    p, v = state[:3], state[3:]
    squared, outward, inertia = ca.sumsqr(p), ca.dot(p, v), model.inertia_kg_m2 / model.mass_kg
    along = model.stiffness_n_m / model.mass_kg * (model.leg_length_m / ca.sqrt(squared) - 1)
    free = ca.vertcat(0, 0, -GRAVITY_M_S2)
    if not inertia:
        return ca.vertcat(v, free + along * p)
    turning = inertia / (squared + inertia) * (free - 2 * outward / squared * v)
    return ca.vertcat(v, free - turning + (along + ca.dot(turning, p) / squared) * p)


def _dormand_prince(model: ModelConfig, state: ca.SX, dt: ca.SX) -> ca.SX:
    changes: list[ca.SX] = []
    for row in RK45.A:
        probe = state + sum(a * k for a, k in zip(row, changes, strict=False))
        changes.append(dt * _rates(model, probe))
    return state + sum(b * k for b, k in zip(RK45.B, changes, strict=True))


def _integrated(model: ModelConfig, leg: ca.SX, velocity: ca.SX, duration: ca.SX) -> _Hop:
    length = model.leg_length_m
    touchdown = length * leg
    spare_energy = GRAVITY_M_S2 * (length - touchdown[2]) - ca.sumsqr(velocity) / 2
    in_place = GRAVITY_M_S2 * model.flight_time_s / 2
    falling = ca.sqrt(in_place**2 + 2 * model.energy_coupling * spare_energy)

    # The body arrives without turning, and the impact sets it turning at the cost of speed.
    incoming = ca.vertcat(velocity, -falling)
    across = incoming - touchdown * ca.dot(touchdown, incoming) / length**2
    lost = model.inertia_kg_m2 / (model.inertia_kg_m2 + model.mass_kg * length**2)
    state = ca.vertcat(touchdown, incoming - lost * across)
    dt = duration * np.pi * np.sqrt(model.mass_kg / model.stiffness_n_m) / _STANCE_STEPS
    for _ in range(_STANCE_STEPS):
        state = _dormand_prince(model, state, dt)
    p, v = state[:3], state[3:]
    flight = 2 * v[2] / GRAVITY_M_S2
    return (p - touchdown + flight * v)[:2], v[:2], p, v, flight, ca.norm_2(p) / length - 1


def _tabulated(table: Table, leg: ca.SX, velocity: ca.SX, duration: ca.SX) -> _Hop:
    """A table has no use for the duration, which is held at 1."""
    level = leg[:2]
    products = ca.sumsqr(level), ca.dot(level, velocity), ca.sumsqr(velocity)
    monomials = (math.prod(map(pow, products, powers)) for powers in table)
    weights = np.transpose([*table.values()]) @ ca.vertcat(*monomials)
    travel, following, p, v = (weights[i] * level + weights[4 + i] * velocity for i in range(4))
    height = ca.sqrt(1 - ca.sumsqr(p))
    liftoff = ca.vertcat(p, height), ca.vertcat(v, -ca.dot(p, v) / height)
    return travel, following, *liftoff, weights[8], duration - 1


def _hop_function(config: HopperConfig, table: Table | None = None) -> ca.Function:
    """(x, duration) -> (next z, leg's stretch at lift-off, lowest lean, highest lean).

    The duration is in half periods of the spring. `max_lean_rad` is left to the caller.
    """
    model, bounds = config.model, config.bounds
    x, duration = ca.SX.sym("x", 6), ca.SX.sym("duration")
    a, b = x[0], x[1]
    leg = ca.vertcat(ca.sin(a), ca.cos(a) * ca.sin(b), ca.cos(a) * ca.cos(b))
    if table is None and config.map.terms and config.table.degree:
        table = dict(zip(_MAP_POWERS, np.array(config.map.terms), strict=True))
    start = leg, x[4:], duration
    hop = _tabulated(table, *start) if table else _integrated(model, *start)
    travel, velocity, p, v, flight, stretch = hop
    following = ca.vertcat(x[2:4] + travel, velocity)

    q = ca.SX.sym("q", 3)
    lean = ca.vertcat(ca.atan2(q[0], ca.norm_2(q[1:])), ca.atan2(q[1], q[2]))
    angle, slope = ca.Function("lean", [q], [lean, ca.jacobian(lean, q)])(p)
    rate = slope @ v
    if bounds.rule == "pd_torque":
        ends = [angle + (bounds.pd_kd * rate + s * bounds.pd_limit) / bounds.pd_kp for s in (-1, 1)]
    else:
        # Full acceleration until the switch, and the opposite from there to rest at touchdown.
        ends = []
        for push in (-bounds.acceleration_rad_s2, bounds.acceleration_rad_s2):
            switch = (flight - rate / push) / 2
            ends.append(angle + rate * switch + push * (switch**2 + (flight - switch) ** 2) / 2)
    return ca.Function("hop", [x, duration], [following, stretch, *ends])


def knot_functions(config: HopperConfig, table: Table) -> dict[str, ca.Function]:
    """Of (x, u): the next state and the cost, and their derivatives as dense matrices."""
    x, u = ca.SX.sym("x", 6), ca.SX.sym("u", 2)
    following = ca.vertcat(u, _hop_function(config, table)(x, 1)[0])
    cost, w = running_cost(config.model_dump(), x, u, ca.fmax), ca.vertcat(x, u)
    derivatives = ca.jacobian(following, w), *reversed(ca.hessian(cost, w))
    results = {"step": (following, cost), "derivatives": derivatives}
    return {name: ca.Function(name, [x, u], [*map(ca.densify, results[name])]) for name in results}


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
        hop = _hop_function(config, table)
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
