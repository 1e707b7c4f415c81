import numpy as np
import pytest
from scipy.optimize import lsq_linear

from tests.zdp_core.solver_cases import in_float64
from zdp_core.ilqr.box_qp import solve_box_qp
from zdp_core.ilqr.riccati import MAX_INPUTS


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 8, 12, MAX_INPUTS])
def test_the_box_qp_matches_scipy(size):
    rng, count = np.random.default_rng(size), 300
    roots = rng.normal(size=(count, size + 1, size)) * 10 ** rng.uniform(-1, 1, (count, 1, size))
    targets = 2 * rng.normal(size=(count, size + 1))
    lower, upper = np.sort(2 * rng.normal(size=(2, size, count)), axis=0)
    hessian, gradient = (
        np.einsum("bki,bkj->ijb", roots, roots),
        -np.einsum("bki,bk->ib", roots, targets),
    )

    solution, sides = in_float64(solve_box_qp)(hessian, gradient, lower, upper)

    expected = [
        lsq_linear(roots[i], targets[i], (lower[:, i], upper[:, i]), method="bvls", tol=1e-14)
        for i in range(count)
    ]
    np.testing.assert_allclose(solution.T, [result.x for result in expected], atol=1e-8)
    np.testing.assert_array_equal(sides.T, [result.active_mask for result in expected])
    assert all((sides == side).mean() > 0.1 for side in (-1, 0, 1))
