"""The exact gradient against central differences in float64, and the loss's likewise."""

import functools
import itertools

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from tests.zdp_core.solver_cases import (
    RULES,
    differentiated,
    in_float64,
    plans,
    precise,
    room,
    states,
    tight,
)
from zdp_core import GradientTask, PolicyNetwork, Status, invariance_loss
from zdp_core.sampling import Stream, draw

pytestmark = pytest.mark.long

COUNT = 128
STEP = 3e-6
STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}


def active(system, solution):
    return np.moveaxis(room(system, solution) < 1e-8, 0, -1)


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


@pytest.mark.parametrize("rule", RULES)
def test_the_exact_gradient_matches_central_differences(rule):
    system, solver = tight(rule).system, differentiated(rule)
    x0, worst = states(system, COUNT), 0.0
    for direction in np.eye(6):
        dx = np.tile(direction, (COUNT, 1))
        at, slope = solver(x0, dx)
        around = [solver(x0 + steps * STEP * dx, dx)[0] for steps in STENCIL]
        kept = steady(system, at, *around)
        rough = kept & rounded_visibly(*around[:2], at, *around[2:])
        assert rough.sum() <= 1
        kept &= ~rough
        on_bound = active(system, at)[kept].any(axis=(2, 3))
        assert kept.sum() >= 0.7 * COUNT
        assert on_bound[:, 0].sum() >= 3
        assert (on_bound[:, 1:].any(axis=1) & ~on_bound[:, 0]).sum() >= 3
        for name in ("first_input", "states", "inputs", "cost"):
            values = np.array([getattr(solution, name)[kept] for solution in around])
            expected = np.tensordot(list(STENCIL.values()), values, 1) / STEP
            error = np.abs(getattr(slope, name)[kept] - expected) / np.maximum(np.abs(expected), 1)
            worst = max(worst, error.max())
    print(f"largest error {worst:.1e}")
    assert worst <= 1e-4


@pytest.mark.parametrize("rule", RULES)
def test_float32_plans_agree_with_float64(rule):
    x0 = states(tight(rule).system, COUNT)
    single, (double, _) = plans(tight(rule), x0), differentiated(rule)(x0, x0)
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


class Loss:
    """The summed loss of a small smooth network, as a function of its flat weights."""

    def __init__(self, gradient):
        case = tight("reach")
        self.system = case.system
        self.network = PolicyNetwork.for_system(case.system, (8,), "tanh")
        _, unravel = ravel_pytree(self.network.init(0))
        # Close to the lean that stops the hopper, so that most samples can be solved.
        gain = 0.24 * self.network.input_scale[2] / self.network.output_scale[0] / 0.3
        layers = {"kernel": 0.3 * np.eye(4, 8)}, {"kernel": -gain * np.eye(8, 2, -2)}
        weights = {"layer_0": layers[0] | {"bias": np.zeros(8)}, "layer_1": layers[1]}
        flat = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(weights)])
        self.weights = flat + 0.03 * np.random.default_rng(0).normal(size=flat.size)
        self.weights = self.weights.astype(np.float32).astype(float)
        drawn = jax.jit(lambda: draw(case.system, 7, Stream.TRAINING, 3, np.arange(COUNT)))()
        self.z, self.error = (np.asarray(part, float) for part in drawn)

        def psi(flat, z):
            return self.network.apply(unravel(flat), z)

        def total(flat, z, counted):
            policy = functools.partial(psi, flat)
            loss, status = invariance_loss(
                case.system, precise(case, gradient), policy, z, self.error
            )
            return (loss * counted).sum(), status

        self.psi = in_float64(psi)
        self.with_gradient = in_float64(jax.value_and_grad(total, has_aux=True))


loss = functools.cache(Loss)


def test_the_loss_gradient_is_the_sum_of_three_paths_that_all_matter():
    f, solver = loss("exact"), differentiated("reach")
    step = in_float64(f.system.step)

    def start(weights):
        return np.hstack([f.psi(weights, f.z) + f.error, f.z])

    def by_definition(for_state, for_input, for_next):
        x0 = start(for_input)
        solution = solver(x0, x0)[0]
        x1 = step(start(for_state).T, solution.first_input.T).T
        return np.sum((x1[:, :2] - f.psi(for_next, x1[:, 2:])) ** 2, axis=1), solution

    found, by_path = [], []
    for direction in np.random.default_rng(1).normal(size=(4, f.weights.size)):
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
        found.append(f.with_gradient(f.weights, f.z, kept)[1] @ direction)
    expected = np.sum(by_path, axis=1)
    shares = np.linalg.norm(by_path, axis=0) / np.linalg.norm(expected)
    print(f"error {relative(found, expected):.1e}, size of each path {shares.round(2)}")
    assert relative(found, expected) <= 1e-4
    assert shares.min() > 0.05


def test_unsolved_samples_add_nothing_to_the_loss_or_its_gradient():
    f = loss("exact")
    z, others = f.z.copy(), np.arange(COUNT) >= 3
    z[0], z[1, 2], z[2, 3] = np.nan, 50.0, np.inf
    (value, status), gradient = f.with_gradient(f.weights, z, np.ones(COUNT, bool))
    (expected, _), expected_gradient = f.with_gradient(f.weights, f.z, others)
    assert status[:3].tolist() == [Status.NON_FINITE, Status.BEYOND_RECOVERY, Status.NON_FINITE]
    assert value == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-9, atol=1e-12)


def relative(value, reference):
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


def test_the_feedback_gradient_is_near_the_exact_one():
    f, everyone = loss("exact"), np.ones(COUNT, bool)
    exact = f.with_gradient(f.weights, f.z, everyone)[1]
    feedback = loss("feedback").with_gradient(f.weights, f.z, everyone)[1]
    assert 1e-4 < relative(feedback, exact) < 0.5


def test_a_float32_shard_agrees_with_float64_however_the_batch_is_cut():
    f, case = loss("feedback"), tight("reach")
    assert case.solver.gradient == "feedback"
    shard = GradientTask(case.system, f.network, case.solver, 7, COUNT).compile()
    weights = f.weights.astype(np.float32)
    whole = shard(weights, 3, 0, COUNT)
    (value, status), gradient = f.with_gradient(f.weights, f.z, np.ones(COUNT, bool))
    assert whole.status_counts[Status.SOLVED] == (status == Status.SOLVED).sum() >= 0.7 * COUNT
    assert whole.status_counts.sum() == COUNT
    assert whole.loss == pytest.approx(value, rel=2e-3)
    print(f"float32 gradient within {relative(whole.gradient, gradient):.1e}")
    # Beside a bound, a few samples' gradients move by some per cent with the last bit of a weight.
    # So the sum's error differs between processors, and the usual sample has the tight limit.
    errors = [
        relative(shard(weights, 3, i, 1).gradient, f.with_gradient(f.weights, f.z, alone)[1])
        for i, alone in enumerate(np.eye(COUNT // 4, COUNT, dtype=bool))
        if status[i] == Status.SOLVED
    ]
    assert np.median(errors) < 5e-4
    assert relative(whole.gradient, gradient) < 1e-2

    parts = shard(weights, 3, 0, 21), shard(weights, 3, 21, COUNT - 21)
    for total, first, second in zip(whole, *parts, strict=True):
        assert relative(first + second, total) < 1e-5
    assert not shard(weights, 3, 0, 0).gradient.any()
    with pytest.raises(ValueError, match=f"0 to {COUNT} samples"):
        shard(weights, 3, 0, COUNT + 1)
