import itertools
import math

import jax
import numpy as np
from numpy.polynomial import polynomial as reference

from tests.zdp_core.solver_cases import in_float64
from zdp_core.polynomial import Polynomial, powers_up_to


def test_values_and_two_derivatives_match_numpy():
    rng, dense = np.random.default_rng(0), np.zeros((4, 4, 4, 2))
    terms = {powers: rng.normal(size=2) for powers in powers_up_to(3, 3)}
    for powers, coefficient in terms.items():
        dense[powers] = coefficient

    def f(point):
        return Polynomial(terms)(*point)

    point = rng.normal(size=3)
    value, slope, bend = in_float64(lambda p: (f(p), jax.jacrev(f)(p), jax.hessian(f)(p)))(point)
    np.testing.assert_allclose(value, reference.polyval3d(*point, dense))
    for i in range(3):
        once = reference.polyder(dense, axis=i)
        np.testing.assert_allclose(slope[:, i], reference.polyval3d(*point, once))
        for j in range(3):
            twice = reference.polyder(once, axis=j)
            np.testing.assert_allclose(bend[:, i, j], reference.polyval3d(*point, twice))


def test_terms_come_in_the_order_that_stored_maps_have():
    for degree, variables in itertools.product(range(6), range(7)):
        every = itertools.product(range(degree + 1), repeat=variables)
        assert powers_up_to(degree, variables) == [p for p in every if sum(p) <= degree]


def test_the_terms_of_forty_variables_are_found_without_trying_every_tuple():
    powers = powers_up_to(3, 40)
    assert len(powers) == math.comb(43, 3) and powers == sorted(set(powers))
    assert max(map(sum, powers)) == 3
