"""The hop, stated a second time in CasADi. It shares no code with `zdp_core`, only the config.

The body moves in Cartesian coordinates about the foot, integrated by Dormand and Prince's rule.
The stance's duration is an unknown, fixed by the leg being back at its rest length. Where the
config has a map that was fitted to the twin, or a table is given, that is evaluated instead.
"""

import math
from collections.abc import Mapping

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


def hop_function(config: HopperConfig, table: Table | None = None) -> ca.Function:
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
    following = ca.vertcat(u, hop_function(config, table)(x, 1)[0])
    cost, w = running_cost(config.model_dump(), x, u, ca.fmax), ca.vertcat(x, u)
    derivatives = ca.jacobian(following, w), *reversed(ca.hessian(cost, w))
    results = {"step": (following, cost), "derivatives": derivatives}
    return {name: ca.Function(name, [x, u], [*map(ca.densify, results[name])]) for name in results}
