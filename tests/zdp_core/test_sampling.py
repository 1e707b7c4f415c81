import numpy as np
import pytest
from scipy.stats import kstest

from tests.zdp_core.solver_cases import case_of
from zdp_core.sampling import Stream, draw
from zdp_core.xla import compiled


def sampled(indices, seed=1, stream=Stream.TRAINING, step=2):
    system = case_of("default").system
    return np.hstack(compiled(draw, 0, 2)(system, seed, stream, step, np.asarray(indices)))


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
    system, points = case_of("default").system, sampled(range(2000))
    radii = np.concatenate([system.sampled_region.half_widths, system.error_region.half_widths])[
        ::2
    ]
    discs = (points[:, ::2] + 1j * points[:, 1::2]) / radii
    uniform = np.hstack([np.abs(discs) ** 2, np.angle(discs) / (2 * np.pi) % 1])
    assert uniform.max() <= 1 + 1e-6
    assert kstest(uniform, "uniform").pvalue.min() > 1e-3
    assert np.abs(np.corrcoef(uniform.T) - np.eye(6)).max() < 0.1


def test_training_starts_beyond_the_region_and_the_gates_within_it():
    def farthest_m(stream):
        return np.linalg.norm(sampled(range(2000), stream=stream)[:, :2], axis=1).max()

    assert farthest_m(Stream.TRAINING) == pytest.approx(1.5, abs=0.02)
    assert farthest_m(Stream.HELD_OUT) == pytest.approx(1.0, abs=0.02)
