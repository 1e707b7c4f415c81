"""Polynomials in a few variables, whose derivatives are polynomials of their own."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zdp_core.xla import once

Powers = tuple[int, ...]


def powers_up_to(degree: int, variables: int) -> list[Powers]:
    """The exponents of every monomial of at most this total degree, in lexicographic order.

    A stored map lists its coefficients in this order, so it must never change.
    """
    found: list[Powers] = [()]
    for _ in range(variables):
        found = [(*first, power) for first in found for power in range(degree - sum(first) + 1)]
    return found


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A map from exponents to coefficients, one coefficient for each output."""

    terms: dict[Powers, np.ndarray]

    def gradient(self) -> "Polynomial":
        """The derivatives by each variable, on a new first axis of the outputs."""
        terms: dict[Powers, np.ndarray] = {}
        for powers, coefficient in self.terms.items():
            for i, power in enumerate(powers):
                lowered = (*powers[:i], max(power - 1, 0), *powers[i + 1 :])
                if power or not any(powers):
                    empty = np.zeros((len(powers), *coefficient.shape))
                    terms.setdefault(lowered, empty)[i] += power * coefficient
        return Polynomial(terms)

    def __call__(self, *variables: Float[Array, "..."]) -> Float[Array, "outputs ..."]:
        """The outputs, with the variables' batch axes after their own."""

        @jax.custom_jvp
        def evaluate(*variables: Array) -> Array:
            return once(lambda *values: _horner(self.terms, values), *variables)

        # Every tangent then shares one evaluation of the gradient.
        @evaluate.defjvp
        def differentiate(at: tuple[Array, ...], along: tuple[Array, ...]) -> tuple[Array, Array]:
            slopes = self.gradient()(*at)
            return self(*at), sum(
                (slopes[i] * along[i] for i in range(1, len(at))), slopes[0] * along[0]
            )

        return evaluate(*variables)


def _horner(terms: dict[Powers, np.ndarray], variables: tuple[Array, ...]) -> Array:
    like = variables[0]
    order = {powers: i for i, powers in enumerate(terms)}
    rows = np.stack(list(terms.values()))
    table = jnp.asarray(rows.reshape(rows.shape + (1,) * like.ndim), like.dtype)

    def nested(prefix: Powers) -> Array:
        depth = len(prefix)
        if depth == len(variables):
            return table[order[prefix]]
        highest = max(powers[depth] for powers in order if powers[:depth] == prefix)
        value = nested((*prefix, highest))
        for power in reversed(range(highest)):
            value = value * variables[depth] + nested((*prefix, power))
        return value

    return nested(()) + jnp.zeros_like(like)
