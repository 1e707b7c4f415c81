"""The walker's model, against integrated motion and against SciPy's optimiser."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

from pipeline.robots.humanoid.control.pendulum import Pendulum, led
from pipeline.robots.humanoid.system import Walker
from zdp_core import SolverOptions, Status, solve
from zdp_core.goal import goal_of
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.pushes import Replanning

# With no ankle to speak of, the centre of pressure stays at the foot.
PENDULUM = Pendulum(3.78, 0.344, 0.2, 0.23, 0.12, 0.55, 0.62, 57.0, (1e-7, 1e-7))
WALKER = Walker(PENDULUM, 1.1, 0.33, 10.0, 6.0)
Z, ETA = np.float32([0.08, -0.03, 0.05, 0.02, 0.1, 0.7, 0.2]), np.float32([0.02, -0.01, -0.04])


def moved(after_s):
    """The capture point, foot and foot's velocity, this long after Z. Also the foothold."""
    p, gait, until_s = PENDULUM, PENDULUM.gait(Z[5:]), PENDULUM.step_s + ETA[2]
    capture, velocity = p.gait_capture(gait, Z[4]) + Z[:2], np.array([1.0, -0.4])
    foot = p.gait_foot(gait, Z[4]) + Z[2:4] - led(0, velocity, until_s - Z[4])
    foothold = gait.step + np.asarray(WALKER.to_state(ETA, Z))[:2]

    def rates(time_s, y):
        left_s = until_s - time_s + 1e-6
        swing = (6 * (foothold - y[2:4]) / left_s - 4 * y[4:]) / left_s
        return np.concatenate([p.rate * y[:2], y[4:], swing])

    start = np.concatenate([capture, foot, velocity])
    path = scipy.integrate.solve_ivp(rates, (Z[4], Z[4] + after_s), start, rtol=1e-8, atol=1e-10)
    return *path.y[:, -1].reshape(3, 2), foothold


def test_a_step_ends_where_the_integrated_pendulum_does():
    capture, foot, _, foothold = moved(PENDULUM.step_s + ETA[2] - Z[4])
    z, mirror = np.asarray(WALKER.next_unactuated(WALKER.to_state(ETA, Z))), np.array([1, -1])
    gait = PENDULUM.gait(z[5:])
    np.testing.assert_allclose(foot, foothold, atol=1e-5)
    np.testing.assert_allclose(gait.capture + z[:2], mirror * (capture - foothold), atol=1e-5)
    np.testing.assert_allclose(gait.foot + z[2:4], -mirror * foothold, atol=1e-5)
    np.testing.assert_array_equal(z[4:], [0, Z[5], -Z[6]])


def test_a_push_meets_the_integrated_step_and_moves_only_the_capture_point():
    x, push = WALKER.to_state(ETA, Z), np.float32([0.7, 0, 0, 0, 0])
    z, gait = np.asarray(WALKER.interrupted(x, push)), PENDULUM.gait(Z[5:])
    capture, foot, velocity, _ = moved(z[4] - Z[4])
    foot = led(foot, velocity, PENDULUM.step_s + ETA[2] - z[4])
    assert z[4] > Z[4] + 0.05
    np.testing.assert_allclose(PENDULUM.gait_capture(gait, z[4]) + z[:2], capture, atol=1e-5)
    np.testing.assert_allclose(PENDULUM.gait_foot(gait, z[4]) + z[2:4], foot, atol=1e-5)
    change = WALKER.interrupted(x, push + np.float32([0, 0, -1, 0, 0])) - z
    assert change[1] < -0.1 and not np.delete(change, 1).any()


def test_each_gait_is_a_goal():
    assert WALKER.lqr.commands == (5, 6) and WALKER.lqr.alternating == (6,)
    np.testing.assert_array_equal(goal_of(WALKER, Z), [0, 0, 0, 0, 0, *Z[5:]])


@pytest.mark.parametrize(
    ("changes", "limit"), [({"swing_m_s2": 35}, "swing"), ({"narrowest_m": 0.2}, "narrowest step")]
)
def test_a_command_whose_gait_breaks_a_limit_is_refused(changes, limit):
    with pytest.raises(ValueError, match=f"1.1 m/s forward .* is beyond the {limit}"):
        replace(WALKER, pendulum=replace(PENDULUM, **changes))


@dataclass(frozen=True, eq=False)
class Hasty(Walker):
    def planned(self, z, u):
        return super().planned(z, u).at[2].add(-1e-12)


def test_the_proof_needs_no_tracking_error_only_if_the_step_is_exactly_as_planned():
    assert ClosedStep(WALKER).region.size == 6
    assert ClosedStep(Hasty(PENDULUM, 1.1, 0.33, 10.0, 6.0)).region.size == 9


@pytest.mark.long
def test_scipy_finds_the_same_plan_for_the_rest_of_a_step():
    pushed = Z + np.float32([[0.1, 0.1], [-0.3, 0], [0, 0.2], [-0.1, -0.05]]) @ np.eye(2, 7)
    x0 = [np.append(WALKER.to_state(0 * ETA, z), 1) for z in pushed]
    options = SolverOptions(2, 100, 1e-3, "feedback", 4)
    plans = solve(Replanning(WALKER), np.float32(x0), options)
    assert (plans.status == Status.SOLVED).all()

    def total(inputs, z):
        first = WALKER.planned(z, inputs[:3])
        last = WALKER.step(first, inputs[3:])
        return WALKER.cost(first, inputs[3:]) + last @ WALKER.lqr.value @ last

    bounds = np.tile(np.transpose(WALKER.input_bounds(jnp.zeros(10))), (2, 1))
    with jax.enable_x64(True):
        slope = jax.jit(jax.value_and_grad(total))
        for z, found in zip(pushed, np.asarray(plans.first_input), strict=True):
            best = scipy.optimize.minimize(slope, np.zeros(6), (z,), jac=True, bounds=bounds)
            np.testing.assert_allclose(found, best.x[:3], atol=3e-3)
