"""What holds of every plan, whatever the state."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.problems import problem
from tests.zdp_core.solver_cases import BATCH, RULES, plans, room, states, tight
from zdp_core import Status, solve
from zdp_core.ilqr.iteration import RUNNING, blank, iterate
from zdp_core.xla import compiled

seeds = st.integers(0, 2**31)
few = settings(max_examples=5)
each_rule = pytest.mark.parametrize(
    "rule",
    [pytest.param(rule, marks=() if rule == "reach" else pytest.mark.long) for rule in RULES],
)


@each_rule
@few
@given(seed=seeds)
def test_plans_keep_their_bounds_and_follow_the_dynamics(rule, seed):
    case = tight(rule)
    x0 = states(case.system, seed=seed)
    plan = plans(case, x0)
    solved = plan.status == Status.SOLVED
    assert solved.mean() > 0.7
    assert room(case.system, plan)[:, solved].min() >= -1e-5
    np.testing.assert_allclose(plan.states[:, 0], x0, atol=1e-6)
    x, u = plan.states[solved], plan.inputs[solved]
    following = compiled(case.system.step)(plan.states[:, 1].T, plan.inputs[:, 1].T)
    np.testing.assert_allclose(np.asarray(following).T[solved], x[:, 2], atol=1e-5)
    np.testing.assert_array_equal(x[:, 1:, :2], u)


@pytest.mark.long
def test_no_iteration_raises_the_cost():
    case = tight("reach")
    advance = functools.partial(iterate, case.system, case.solver)
    advance = compiled(advance)
    for seed in range(3):
        x0 = states(case.system, seed=seed).T.astype(np.float32)
        progress, fell = advance(x0, blank(case.system, case.solver.horizon, x0)), 0
        for _ in range(10):
            before, progress = jax.device_get(progress), advance(x0, progress)
            counted = before.plan.covered & (before.status == RUNNING)
            ratio = np.asarray(progress.plan.cost)[counted] / before.plan.cost[counted]
            assert (ratio <= 1 + 2e-6).all()
            fell += (ratio < 0.99).sum()
        assert fell > BATCH / 4


@each_rule
@few
@given(seed=seeds, signs=st.sampled_from([(-1, 1), (1, -1), (-1, -1)]))
def test_a_mirrored_state_has_the_mirrored_plan(rule, seed, signs):
    case = tight(rule)
    x0 = states(case.system, seed=seed)
    plan, mirrored = plans(case, x0), plans(case, x0 * np.tile(signs, 3))
    np.testing.assert_array_equal(plan.status, mirrored.status)
    solved = plan.status == Status.SOLVED
    np.testing.assert_allclose(mirrored.inputs[solved], plan.inputs[solved] * signs, atol=1e-3)
    np.testing.assert_allclose(mirrored.cost[solved], plan.cost[solved], rtol=1e-4)


def turned(pairs, angle):
    """(a, b) and any further horizontal pairs, after the world turns about the vertical."""
    a, b = pairs[:, 0], pairs[:, 1]
    turn = np.exp(1j * angle)
    leg = (np.sin(a) + 1j * np.cos(a) * np.sin(b)) * turn
    rest = (pairs[:, 2::2] + 1j * pairs[:, 3::2]) * turn
    lean = [np.arcsin(leg.real), np.arctan2(leg.imag, np.cos(a) * np.cos(b))]
    return np.column_stack([*lean, *(part for pair in rest.T for part in (pair.real, pair.imag))])


@each_rule
@few
@given(seed=seeds, angle=st.floats(0.1, 6.2))
def test_a_turned_state_has_the_turned_plan_where_no_bound_is_active(rule, seed, angle):
    """Bounds hold for each axis, so they do not turn. a^2 + b^2 turns up to its fourth order."""
    case = tight(rule)
    x0 = 0.4 * states(case.system, seed=seed)
    pair = plans(case, x0), plans(case, turned(x0, angle))
    free = np.all([room(case.system, plan).min(axis=(0, 2, 3)) > 1e-3 for plan in pair], axis=0)
    assert free.mean() > 0.3
    expected = turned(pair[0].first_input, angle)
    np.testing.assert_allclose(pair[1].first_input[free], expected[free], atol=1e-3)
    np.testing.assert_allclose(pair[1].cost[free], pair[0].cost[free], rtol=2e-3)


@each_rule
def test_a_sample_does_not_depend_on_its_place_or_its_neighbours(rule):
    case = tight(rule)
    x0 = states(case.system)
    order = np.random.default_rng(0).permutation(BATCH)
    shuffled = x0[order]
    shuffled[1::4], shuffled[2::4], shuffled[3::4, 4] = np.nan, np.inf, 1e30
    for alone, among in zip(plans(case, x0), plans(case, shuffled), strict=True):
        np.testing.assert_array_equal(among[::4], alone[order][::4])
        assert np.isfinite(among).all()


def test_a_first_guess_that_leaves_the_table_is_followed_by_more_careful_ones():
    case = tight("reach")
    system, x0 = case.system, states(case.system).astype(np.float32)

    @compiled
    def guess(x):
        u = jnp.clip(system.first_guess(x), *system.input_bounds(x))
        return system.step(x, u), system.covers(x)

    x, lost = x0.T, np.zeros(BATCH, bool)
    for _ in range(case.solver.horizon):
        x, covered = guess(x)
        lost |= ~np.asarray(covered)
    assert (plans(case, x0).status[lost] == Status.SOLVED).sum() >= 10


@pytest.mark.long
def test_integrating_every_hop_gives_the_same_plans():
    case = tight("reach")
    x0 = states(case.system, 16).astype(np.float32)
    system = problem(*RULES["reach"], "hopper.table.degree=0", version=2).system
    integrated = solve(system, x0, dataclasses.replace(case.solver, lanes=16))
    tabulated = plans(case, x0)
    solved = tabulated.status == Status.SOLVED
    assert solved.sum() >= 10
    assert (np.asarray(integrated.status)[solved] == Status.SOLVED).all()
    difference = np.abs(integrated.first_input - tabulated.first_input)
    assert difference[solved].max() <= 1e-3
