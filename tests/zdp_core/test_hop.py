"""The hop map, integrated and tabulated, against SciPy in the leg's own angles."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.integrate import solve_ivp

from tests.problems import problem
from tests.zdp_core.solver_cases import in_float64, states
from zdp_core import SolverOptions
from zdp_core.hopper.hop import Hop, integrate_hop
from zdp_core.hopper.system import Hopper, leg_vector
from zdp_core.ilqr.iteration import blank, iterate

G = 9.81
each_preset = pytest.mark.parametrize("preset", ["paper", "archer"])


def frame(a, b):
    """The leg's direction, and its derivatives by a and by b."""
    sa, ca, sb, cb = np.sin(a), np.cos(a), np.sin(b), np.cos(b)
    return np.array([[sa, ca * sb, ca * cb], [ca, -sa * sb, -sa * cb], [0, ca * cb, -ca * sb]])


def scipy_hop(model, x):
    """Lagrange's equations in (r, a, b), up to the event of lift-off."""
    mass, length, inertia = model.mass_kg, model.leg_length_m, model.inertia_kg_m2

    def rates(_, state):
        r, a, b, dr, da, db = state
        up, about_foot, cos2 = frame(a, b)[:, 2], mass * r * r + inertia, np.cos(a) ** 2
        spring = model.stiffness_n_m * (length - r) / mass
        return [
            *state[3:],
            r * (da**2 + cos2 * db**2) - G * up[0] + spring,
            -mass * r * (G * up[1] + 2 * dr * da) / about_foot - np.sin(2 * a) * db**2 / 2,
            -mass * r * (G * up[2] / cos2 + 2 * dr * db) / about_foot + 2 * np.tan(a) * da * db,
        ]

    def liftoff(_, state):
        return state[0] - length

    liftoff.terminal, liftoff.direction = True, 1
    before = frame(*x[:2])
    traded = 2 * G * length * (1 - before[0, 2]) - x[4:] @ x[4:]
    falling = np.sqrt((G * model.flight_time_s / 2) ** 2 + model.energy_coupling * traded)
    along, by_a, by_b = before @ [*x[4:], -falling]
    share = mass * length / (mass * length**2 + inertia)
    start = [length, *x[:2], along, share * by_a, share * by_b / np.cos(x[0]) ** 2]
    flown = solve_ivp(rates, (0, 1), start, "DOP853", events=liftoff, rtol=1e-9, atol=1e-11)
    r, a, b, dr, da, db = flown.y_events[0][0]
    after = frame(a, b)
    leg_rate = da * after[1] + db * after[2]
    velocity = dr * after[0] + r * leg_rate
    flight = 2 * velocity[2] / G
    travel = r * after[0] - length * before[0] + flight * velocity
    return Hop(travel[:2], velocity[:2], after[0, :2], leg_rate[:2], flight), [a, b], [da, db]


def errors(hop, expected):
    return {
        name: np.linalg.norm(np.atleast_2d(ours - theirs), axis=0).max()
        for name, ours, theirs in zip(Hop._fields, hop, expected, strict=True)
    }


@functools.cache
def reference(preset):
    """States from all over the region, its corners, and the rim of the table's domain."""
    system = problem(preset).system
    signs = np.array(list(itertools.product([-1, 0, 1], repeat=2)))
    corners = system.region.limit(np.hstack([signs, signs]) * system.region.half_widths)
    leg, velocity = system.table.domain.sample(60, seed=5)
    a = np.arcsin(leg[0])
    x = np.vstack(
        [
            states(system, 60),
            np.hstack([np.asarray(system.initial_policy(corners.T)).T, corners]),
            np.column_stack([a, np.arcsin(leg[1] / np.cos(a)), 0 * a, 0 * a, *velocity]),
        ]
    )
    hops, angles, rates = zip(*(scipy_hop(system.model, state) for state in x), strict=True)
    hop = Hop(*(np.array(part).T for part in zip(*hops, strict=True)))
    return x.T, hop, np.array(angles).T, np.array(rates).T


def test_one_preset_has_inertia_and_the_other_has_none():
    assert problem("paper").system.model.inertia_kg_m2 == 0
    assert problem("archer").system.model.inertia_kg_m2 > 0


@each_preset
@pytest.mark.parametrize("coupling", [None, 0.0])
def test_the_integrated_hop_and_its_bounds_match_scipy(preset, coupling):
    system = dataclasses.replace(problem(preset).system, table=None)
    x, expected, angle, rate = reference(preset)
    if coupling is not None:
        model = dataclasses.replace(system.model, energy_coupling=coupling)
        system, x = dataclasses.replace(system, model=model), x[:, :8]
        hops, angle, rate = zip(*(scipy_hop(model, state) for state in x.T), strict=True)
        expected = Hop(*(np.array(part).T for part in zip(*hops, strict=True)))
        angle, rate = np.transpose(angle), np.transpose(rate)
    hop, bounds = in_float64(lambda x: (system.hop(x), system.input_bounds(x)))(x)
    found = errors(hop, expected)
    print(found)
    assert max(found.values()) <= 2e-3
    assert found["velocity_m_s"] <= 1e-3
    np.testing.assert_allclose(bounds, system.bound(angle, rate, expected.flight_time_s), atol=2e-3)


@each_preset
def test_the_table_matches_scipy_within_its_stated_errors(preset):
    system = problem(preset).system
    x, expected, _, _ = reference(preset)
    hop, covered = in_float64(lambda x: (system.hop(x), system.covers(x)))(x)
    assert covered.all()
    for name, error in errors(hop, expected).items():
        assert error <= system.table.errors[name] + 1e-5, name


@each_preset
def test_the_tables_errors_hold_on_fresh_points_and_are_not_slack(preset):
    case = problem(preset)
    model, table = case.system.model, case.system.table
    leg, velocity = table.domain.sample(20_000, seed=1)
    whole_leg = np.vstack([leg, np.sqrt(1 - (leg**2).sum(axis=0))])
    expected = in_float64(lambda n, v: integrate_hop(model, n, v, 32))(whole_leg, velocity)
    found = errors(table(leg.astype(np.float32), velocity.astype(np.float32)), expected)
    print(len(table.scalars.terms), "terms", table.errors)
    for name, error in found.items():
        assert table.errors[name] / 4 <= error <= table.errors[name], name
    assert table.velocity_error_m_s <= case.config.hopper.table.tolerance_m_s


@pytest.mark.parametrize(
    "overrides", [(), pytest.param(("hopper.table.degree=0",), marks=pytest.mark.long)]
)
def test_the_paper_preset_has_the_authors_linearisation_and_gain(overrides):
    lqr = problem("paper", *overrides).system.lqr
    each_axis = functools.partial(np.kron, b=np.eye(2))
    a = each_axis([[0, 0, 0], [2.0304, 1, 0.6376], [5.2552, 0, 1.5559]])
    np.testing.assert_allclose(lqr.a, a, rtol=2e-3, atol=1e-9)
    np.testing.assert_allclose(lqr.b, each_axis([[1], [0], [0]]), atol=1e-9)
    gain = each_axis([[1.3459, 0.0683, 0.4010]])
    np.testing.assert_allclose(lqr.gain, gain, rtol=2e-3, atol=1e-9)


def test_the_legs_own_derivatives_match_finite_differences():
    with jax.enable_x64(True):
        check_grads(leg_vector, (jnp.array([[0.3, -0.1], [-0.5, 0.2]]),), order=2)


def test_a_hopper_that_is_prepared_for_one_state_still_steps_from_another():
    system = problem("archer").system
    here, there = jnp.asarray(states(system, 8)).reshape(2, 4, -1).mT
    prepared = system.prepared_for(here)
    for x in here, there:
        np.testing.assert_array_equal(prepared.step(x, x[:2]), system.step(x, x[:2]))


def test_the_solver_works_out_each_hop_once(monkeypatch):
    """Once in the rollout, and once for the derivatives."""
    system, hops, hop = problem("archer").system, [], Hopper.hop
    x0 = jnp.asarray(states(system, 4)).T
    assert system.raibert  # which needs hops of its own, the first time
    monkeypatch.setattr(Hopper, "hop", lambda self, x: hops.append(x.shape) or hop(self, x))
    jax.eval_shape(lambda: iterate(system, SolverOptions(horizon=3), x0, blank(system, 3, x0)))
    assert hops == [(6, 4), (6, 3 * 4)]
