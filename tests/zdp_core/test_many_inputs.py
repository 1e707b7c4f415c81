"""A machine with twelve bounded inputs, against IPOPT."""

import casadi as ca
import numpy as np
import pytest

from tests.pipeline.systems.machines import GRAVITY, Multirotor
from zdp_core import SolverOptions, Status, solve

HORIZON = 8


def by_ipopt(machine):
    """The function from x0 to the optimal inputs and their cost, by multiple shooting."""

    def flow(x, u):
        lift, turn = GRAVITY + ca.sum1(u) / machine.mass_kg, ca.dot(ca.DM(machine.arms_m), u)
        up, across = lift * ca.cos(x[1]) - GRAVITY, -lift * ca.sin(x[1])
        return ca.vertcat(x[2], x[3], up, turn / machine.inertia_kg_m2, x[5], across)

    plan, h = ca.Opti(), machine.step_s
    xs, us = plan.variable(6, HORIZON + 1), plan.variable(machine.input_size, HORIZON)
    start, cost = plan.parameter(6), ca.bilin(ca.DM(machine.lqr.value), xs[:, -1], xs[:, -1])
    for k in range(HORIZON):
        x, u = xs[:, k], us[:, k]
        k1 = flow(x, u)
        k2 = flow(x + h / 2 * k1, u)
        k3 = flow(x + h / 2 * k2, u)
        plan.subject_to(xs[:, k + 1] == x + h / 6 * (k1 + 2 * k2 + 2 * k3 + flow(x + h * k3, u)))
        cost += ca.dot(ca.DM(machine.weights), x**2) + machine.effort * ca.sumsqr(u)
    plan.subject_to(
        [xs[:, 0] == start, plan.bounded(machine.bounds[0], ca.vec(us), machine.bounds[1])]
    )
    plan.minimize(cost)
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-10}
    plan.solver("ipopt", {"print_time": False, "expand": True, "error_on_fail": True}, quiet)
    return plan.to_function("optimum", [start], [us.T, cost])


@pytest.mark.long
def test_twelve_inputs_with_many_on_their_bounds_are_ipopts():
    machine = Multirotor(rotors=12)
    x0 = np.random.default_rng(0).uniform(-1, 1, (32, 6)) * [0.5, 0.3, 1.0, 2.0, 0.3, 0.3]
    ours = solve(machine, x0.astype(np.float32), SolverOptions(HORIZON, 100, tolerance=1e-4))
    optimum = by_ipopt(machine)
    inputs, costs = (np.array(each) for each in zip(*map(optimum, x0), strict=True))

    held = np.isclose(inputs[..., None], machine.bounds, atol=1e-6).any(axis=-1).sum(axis=2)
    assert ((held > 0) & (held < 12)).any(axis=1).mean() > 0.5
    assert (ours.status == Status.SOLVED).all()
    np.testing.assert_allclose(ours.inputs, inputs, atol=2e-3)
    np.testing.assert_allclose(ours.cost, costs.ravel(), rtol=1e-4)
