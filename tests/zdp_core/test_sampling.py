import functools

import jax
import numpy as np
import pytest
from scipy.stats import kstest

from tests.problems import problem
from tests.zdp_core.solver_cases import tight
from zdp_core.sampling import Stream, draw


@functools.partial(jax.jit, static_argnames="stream")
def _draw(seed, stream, step, indices):
    return draw(tight("reach").system, seed, stream, step, indices)


def sampled(indices, seed=1, stream=Stream.TRAINING, step=2):
    tight("reach")
    return np.hstack(_draw(seed, stream, step, np.asarray(indices)))


def test_a_sample_depends_on_seed_step_and_index_alone():
    whole = sampled(range(2000))
    np.testing.assert_array_equal(sampled(range(1999, -1, -1)), whole[::-1])
    np.testing.assert_allclose(sampled([1500, 3, 3]), whole[[1500, 3, 3]], atol=1e-6)


@pytest.mark.parametrize(
    "change", [{"seed": 2}, {"step": 1}, {"seed": 2, "step": 1}, {"stream": Stream.HELD_OUT}]
)
def test_another_seed_step_or_stream_shares_no_sample(change):
    both = np.vstack([sampled(range(2000)), sampled(range(2000), **change)])
    assert len(np.unique(both, axis=0)) == 4000


def test_samples_are_uniform_in_their_discs():
    system, points = tight("reach").system, sampled(range(2000))
    radii = np.concatenate([system.region.half_widths, system.error_region.half_widths])[::2]
    discs = (points[:, ::2] + 1j * points[:, 1::2]) / radii
    uniform = np.hstack([np.abs(discs) ** 2, np.angle(discs) / (2 * np.pi) % 1])
    assert uniform.max() <= 1 + 1e-6
    assert kstest(uniform, "uniform").pvalue.min() > 1e-3
    assert np.abs(np.corrcoef(uniform.T) - np.eye(6)).max() < 0.1


def test_training_starts_beyond_the_region_and_the_gates_within_it():
    system = problem("archer").system

    def farthest_m(stream):
        z, _ = draw(system, 0, stream, 0, np.arange(500))
        return np.linalg.norm(z[:, :2], axis=1).max()

    assert farthest_m(Stream.TRAINING) == pytest.approx(1.5, abs=0.02)
    assert farthest_m(Stream.HELD_OUT) == pytest.approx(1.0, abs=0.02)
