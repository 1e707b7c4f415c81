"""The exact gradient against central differences in float64, and the loss's likewise.

The feedback gradient, which training uses, against a Gauss-Newton gain that is computed apart.
"""

import functools
import itertools

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from tests.zdp_core.gauss_newton import next_state_by_first
from tests.zdp_core.solver_cases import (
    RULES,
    case_of,
    differentiated,
    each_case,
    in_float64,
    plans,
    precise,
    room,
    states,
    tight,
)
from zdp_core import GradientTask, PolicyNetwork, Status, invariance_loss
from zdp_core.sampling import Stream, draw
from zdp_core.xla import compiled

COUNT = 128
STEP = 3e-6
STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}


def active(system, solution, within=1e-8):
    return np.moveaxis(room(system, solution) < within, 0, -1)


def steady(system, *solutions):
    """The samples that are solved, with one active set, in all of these."""
    sets = [active(system, solution) for solution in solutions]
    same = np.all([(other == sets[0]).all(axis=(1, 2, 3)) for other in sets], axis=0)
    return same & np.all([solution.status == Status.SOLVED for solution in solutions], axis=0)


def rounded_visibly(*solutions):
    """The samples whose five solutions lie on no cubic, so that their differences are no reference.

    An ill-conditioned plan is found only to about 1e-8, in a way that differs between processors.
    """
    with np.errstate(all="ignore"):
        fourth = np.diff([solution.inputs for solution in solutions], 4, axis=0)[0]
    return np.abs(fourth).max(axis=(1, 2)) > 1e-4 * STEP


@each_case("reach", long=["pd_torque", "default"])
def test_the_exact_gradient_matches_central_differences(name):
    """Each sample moves in a random direction of its own."""
    system, solver = case_of(name).system, differentiated(name)
    x0, dx = states(system, COUNT), np.random.default_rng(0).normal(size=(COUNT, 6))
    dx /= np.linalg.norm(dx, axis=1, keepdims=True)
    at, slope = solver(x0, dx)
    around = [solver(x0 + steps * STEP * dx, dx)[0] for steps in STENCIL]
    kept = steady(system, at, *around)
    rough = kept & rounded_visibly(*around[:2], at, *around[2:])
    assert rough.sum() <= 1
    kept &= ~rough
    assert kept.sum() >= 0.7 * COUNT
    if name in RULES:
        on_bound = active(system, at)[kept].any(axis=(2, 3))
        assert on_bound[:, 0].sum() >= 3
        assert (on_bound[:, 1:].any(axis=1) & ~on_bound[:, 0]).sum() >= 3
    worst = 0.0
    for field in ("first_input", "states", "inputs", "cost"):
        values = np.array([getattr(solution, field)[kept] for solution in around])
        expected = np.tensordot(list(STENCIL.values()), values, 1) / STEP
        error = np.abs(getattr(slope, field)[kept] - expected) / np.maximum(np.abs(expected), 1)
        worst = max(worst, error.max())
    print(f"largest error {worst:.1e}")
    assert worst <= 1e-4


@each_case("reach", long=["pd_torque"])
def test_float32_plans_agree_with_float64(name):
    x0 = states(tight(name).system, COUNT)
    single, (double, _) = plans(tight(name), x0), differentiated(name)(x0, x0)
    solved = single.status == Status.SOLVED
    assert solved.sum() >= (double.status == Status.SOLVED).sum() - 1
    np.testing.assert_allclose(single.first_input[solved], double.first_input[solved], atol=6e-4)
    np.testing.assert_allclose(single.cost[solved], double.cost[solved], rtol=1e-4)


def test_awkward_states_get_a_status_and_finite_gradients_and_spoil_no_other():
    system, solver = tight("reach").system, differentiated("reach")
    ordinary = states(system, COUNT)
    corners = np.array(list(itertools.product([-1, 1], repeat=4))) * system.region.half_widths
    corners /= np.sqrt(2)
    origin, too_fast, spinning = np.zeros(6), [0.4, 0, 0, 0, 3, 0], [0.03, 0, 0, 0, 1.0, 0]
    lower, upper = jax.jit(system.input_bounds)(np.array(spinning))
    assert lower[0] > upper[0]
    x0, ones = ordinary.copy(), np.ones_like(ordinary)
    x0[:4] = origin, too_fast, spinning, [0, np.nan, np.inf, 0, 0, 0]
    x0[4:20] = np.hstack([-system.table.domain.stopping_lean_s_m * corners[:, 2:], corners])

    (solution, slope), (usual, usual_slope) = solver(x0, ones), solver(ordinary, ones)
    expected = [Status.SOLVED, Status.BEYOND_RECOVERY, Status.NON_FINITE]
    assert solution.status[[0, 1, 3]].tolist() == expected
    assert solution.status[2] in (Status.EMPTY_BOUNDS, Status.BEYOND_RECOVERY)
    assert (solution.status[4:20] == Status.SOLVED).all()
    assert not solution.inputs[0].any()
    np.testing.assert_allclose(slope.first_input[0], -system.lqr.gain.sum(axis=1), rtol=1e-6)
    for value, derivative in zip(solution[:4], slope[:4], strict=True):
        assert np.isfinite(value).all() and np.isfinite(derivative).all()
        assert not derivative[1:4].any()
    np.testing.assert_array_equal(solution.inputs[20:], usual.inputs[20:])
    np.testing.assert_array_equal(slope.inputs[20:], usual_slope.inputs[20:])


class SmallPolicy:
    """A small smooth network of flat weights, and the samples of step 3 under seed 7."""

    def __init__(self, name):
        self.case = case = case_of(name)
        self.system = system = case.system
        self.network = PolicyNetwork.for_system(system, (8,), "tanh")
        # Close to the lean that stops the hopper, so that most samples can be solved.
        gain = 0.24 * self.network.input_scale[2] / self.network.output_scale[0] / 0.3
        layers = {"kernel": 0.3 * np.eye(4, 8)}, {"kernel": -gain * np.eye(8, 2, -2)}
        weights = {"layer_0": layers[0] | {"bias": np.zeros(8)}, "layer_1": layers[1]}
        _, self.unravel = ravel_pytree(weights)
        flat = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(weights)])
        flat += 0.03 * np.random.default_rng(0).normal(size=flat.size)
        self.weights = flat.astype(np.float32).astype(float)
        drawn = compiled(draw, 0, 2)(system, 7, Stream.TRAINING, 3, np.arange(COUNT))
        self.z, self.error = (np.asarray(part, float) for part in drawn)
        self.psi = in_float64(self.apply)
        self.with_exact_gradient = in_float64(jax.value_and_grad(self.total, has_aux=True))

    def apply(self, flat, z):
        return self.network.apply(self.unravel(flat), z)

    def start(self, weights):
        return np.hstack([self.psi(weights, self.z) + self.error, self.z])

    def total(self, flat, z, counted):
        psi = functools.partial(self.apply, flat)
        loss, status = invariance_loss(self.system, precise(self.case), psi, z, self.error)
        return (loss * counted).sum(), status


small_policy = functools.cache(SmallPolicy)


def test_the_loss_gradient_is_the_sum_of_three_paths_that_all_matter():
    f, solver = small_policy("reach"), differentiated("reach")
    step = in_float64(f.system.step)

    @functools.cache
    def solved(*weights):
        x0 = f.start(np.array(weights))
        return solver(x0, x0)[0]

    def by_definition(for_state, for_input, for_next):
        solution = solved(*for_input)
        x1 = step(f.start(for_state).T, solution.first_input.T).T
        return np.sum((x1[:, :2] - f.psi(for_next, x1[:, 2:])) ** 2, axis=1), solution

    found, by_path = [], []
    for direction in np.random.default_rng(1).normal(size=(2, f.weights.size)):
        paths, solutions = [], []
        for moved in np.eye(3):
            change = STEP * moved[:, None] * direction
            losses, around = zip(
                *(by_definition(*(f.weights + steps * change)) for steps in STENCIL), strict=True
            )
            paths.append(np.dot(list(STENCIL.values()), losses) / STEP)
            solutions += around
        kept = steady(f.system, *solutions)
        assert kept.sum() >= 0.7 * COUNT
        assert active(f.system, solutions[0])[kept].any(axis=(1, 2, 3)).sum() >= 5
        by_path.append(np.array(paths)[:, kept].sum(axis=1))
        found.append(f.with_exact_gradient(f.weights, f.z, kept)[1] @ direction)
    expected = np.sum(by_path, axis=1)
    fractions = np.linalg.norm(by_path, axis=0) / np.linalg.norm(expected)
    print(f"error {relative(found, expected):.1e}, size of each path {fractions.round(2)}")
    assert relative(found, expected) <= 1e-4
    assert fractions.min() > 0.05


def test_unsolved_samples_add_nothing_to_the_loss_or_its_gradient():
    f = small_policy("reach")
    z, others = f.z.copy(), np.arange(COUNT) >= 3
    z[0], z[1, 2], z[2, 3] = np.nan, 50.0, np.inf
    (value, status), gradient = f.with_exact_gradient(f.weights, z, np.ones(COUNT, bool))
    (expected, _), expected_gradient = f.with_exact_gradient(f.weights, f.z, others)
    assert status[:3].tolist() == [Status.NON_FINITE, Status.BEYOND_RECOVERY, Status.NON_FINITE]
    assert value == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-9, atol=1e-12)


def relative(value, reference):
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


def by_gauss_newton(f):
    """The plans, and each sample's loss and gradient where x_1 follows x_0 with that gain."""
    x0 = f.start(f.weights)
    plan = plans(f.case, x0)
    solved, slopes = plan.status == Status.SOLVED, np.zeros((COUNT, 6, 6))
    optimal = jax.tree.map(lambda a: a[solved], plan)
    slopes[solved] = next_state_by_first(f.system, optimal, active(f.system, optimal, 1e-6))

    def losses(flat):
        moved = f.apply(flat, f.z) + f.error - x0[:, :2]
        x1 = plan.states[:, 1] + (slopes[..., :2] @ moved[..., None])[..., 0]
        return (((x1[:, :2] - f.apply(flat, x1[:, 2:])) ** 2).sum(axis=1),) * 2

    gradients, values = in_float64(jax.jacfwd(losses, has_aux=True))(f.weights)
    return plan, values, gradients


@functools.cache
def shard_of(name):
    f = small_policy(name)
    assert f.case.solver.gradient == "feedback"
    shard = GradientTask(f.system, f.network, f.case.solver, 7, COUNT).compile()
    return functools.partial(shard, f.weights.astype(np.float32), 3)


@each_case("default", long=["reach"])
def test_the_gradient_that_workers_compute_has_the_gauss_newton_gain(name):
    f, shard = small_policy(name), shard_of(name)
    plan, losses, gradients = by_gauss_newton(f)
    solved, whole = plan.status == Status.SOLVED, shard(0, COUNT)
    assert whole.status_counts[Status.SOLVED] == solved.sum() >= 0.7 * COUNT
    assert whole.status_counts.sum() == COUNT
    assert whole.loss == pytest.approx(losses[solved].sum(), rel=2e-3)
    on_bound = active(f.system, plan, 1e-6)[solved].any(axis=(1, 2, 3))
    errors = np.array(
        [relative(shard(i, 1).gradient, gradients[i]) for i in np.flatnonzero(solved)]
    )
    in_sum = relative(whole.gradient, gradients[solved].sum(axis=0))
    print(
        f"sum within {in_sum:.1e}, samples within {errors.max():.1e}, {on_bound.sum()} on a bound"
    )
    if name == "default":
        assert errors.max() < 1e-3 and in_sum < 1e-4
    else:
        # Beside a bound, a few samples' gradients move by some per cent with the last bit of a
        # weight. So the sum's error differs between processors.
        assert on_bound.sum() >= 5 and in_sum < 1e-2
        assert max(np.median(errors), np.median(errors[on_bound])) < 5e-4


def test_a_shard_has_the_same_sums_however_it_is_cut():
    shard = shard_of("default")
    for total, first, second in zip(
        shard(0, COUNT), shard(0, 21), shard(21, COUNT - 21), strict=True
    ):
        assert relative(first + second, total) < 1e-5
    assert not shard(0, 0).gradient.any()
    with pytest.raises(ValueError, match=f"0 to {COUNT} samples"):
        shard(0, COUNT + 1)
