"""A polynomial from named quantities before a step to named quantities after it.

A quantity is an array with its components on the first axis. One with a single component is a
scalar. One with more is a vector, which turns and mirrors with the world, as a hopper's level
velocity does. Every output vector is then a sum of the input vectors, and its weights, like the
output scalars, depend on the scalars and the dot products alone. That keeps the symmetry exact and
needs few terms. A robot with no such symmetry gives scalars only, for an ordinary polynomial.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from zdp_core.polynomial import Polynomial, Powers, powers_up_to

Quantities = Mapping[str, Any]
"""By name, arrays of shape [components, ...]."""

Sizes = dict[str, int]


@dataclass(frozen=True, eq=False)
class StepMap:
    """Call it with NumPy or JAX arrays, of one step or of a batch.

    Attributes:
        inputs, outputs: The number of components of each quantity.
        centres: What is taken from each scalar input, in order.
        polynomial: Of the dot products and then the scalars. Its values are the weight of each
            input vector in each output vector, input by input, and then the output scalars.
    """

    inputs: Sizes
    outputs: Sizes
    centres: tuple[float, ...]
    polynomial: Polynomial

    def __call__(self, before: Quantities) -> dict[str, Any]:
        variables, terms = _variables(self.inputs, self.centres, before), self.polynomial.terms
        if isinstance(variables[0], np.ndarray | np.generic):
            values: Any = np.tensordot([*terms.values()], _monomials([*terms], variables), (0, 0))
        else:
            values = self.polynomial(*variables)
        basis, vectors = _vectors(self.inputs), _vectors(self.outputs)
        after = {}
        for j, name in enumerate(vectors):
            first, *rest = (values[i * len(vectors) + j] * before[v] for i, v in enumerate(basis))
            after[name] = sum(rest, first)
        for j, name in enumerate(_scalars(self.outputs), len(basis) * len(vectors)):
            after[name] = values[j][None]
        return after

    def of_array(self, x: Any) -> Any:
        """A map of scalars as a JAX function, from an array of inputs to one of outputs."""
        after = self({name: x[i][None] for i, name in enumerate(self.inputs)})
        return jnp.concatenate([after[name] for name in self.outputs])

    def slope(self, output: str, vector: str) -> float:
        """The weight of an input vector in an output vector, where all vectors are small."""
        vectors = _vectors(self.outputs)
        place = _vectors(self.inputs).index(vector) * len(vectors) + vectors.index(output)
        return float(next(iter(self.polynomial.terms.values()))[place])

    def plus(self, change: "StepMap") -> "StepMap":
        """The sum with a map of the same quantities and centres, and of no higher degree."""
        added = change.polynomial.terms
        terms = {at: value + added.get(at, 0) for at, value in self.polynomial.terms.items()}
        return replace(self, polynomial=Polynomial(terms))

    def less(self, offsets: Mapping[str, float]) -> "StepMap":
        """The map with a constant taken from some of its scalar outputs."""
        at, constant = next(iter(self.polynomial.terms.items()))
        taken = [offsets.get(name, 0.0) for name in _scalars(self.outputs)]
        constant = constant - np.pad(taken, (len(constant) - len(taken), 0))
        return replace(self, polynomial=Polynomial({**self.polynomial.terms, at: constant}))

    def rows(self) -> tuple[tuple[float, ...], ...]:
        """The coefficients, one row for each term."""
        return tuple(tuple(row.tolist()) for row in self.polynomial.terms.values())

    @classmethod
    def from_rows(
        cls,
        inputs: Sizes,
        outputs: Sizes,
        degree: int,
        rows: Sequence[Sequence[float]],
        centres: Sequence[float] = (),
    ) -> "StepMap":
        """Undo `rows`."""
        terms = dict(zip(terms_of(inputs, degree), np.array(rows, float), strict=True))
        return cls(inputs, outputs, tuple(centres), Polynomial(terms))


@dataclass(frozen=True, eq=False)
class ComponentMap(StepMap):
    """A map with no symmetry, whose quantities may still have several components.

    Its `inputs` and `outputs` name each component by itself, as `apart` does.

    Attributes:
        whole_outputs: The number of components of each quantity that a call returns.
    """

    whole_outputs: Sizes

    def __call__(self, before: Quantities) -> dict[str, Any]:
        parts, after = iter(super().__call__(apart(before)).values()), {}
        for name, size in self.whole_outputs.items():
            rows = [next(parts) for _ in range(size)]
            after[name] = (np if isinstance(rows[0], np.ndarray) else jnp).concatenate(rows)
        return after


def apart(quantities: Quantities) -> dict[str, Any]:
    """Each component as a scalar: "v" becomes "v[0]" and "v[1]"."""
    return {
        name if len(value) == 1 else f"{name}[{i}]": value[i : i + 1]
        for name, value in quantities.items()
        for i in range(len(value))
    }


def fit_components(
    before: Quantities,
    after: Quantities,
    degree: int,
    ridge: float = 0.0,
    centres: tuple[float, ...] | None = None,
) -> StepMap:
    """As `fit_map`, with no quantity taken to turn with the world."""
    found = fit_map(apart(before), apart(after), degree, ridge, centres)
    return ComponentMap(**vars(found), whole_outputs={name: len(after[name]) for name in after})


def fit_map(
    before: Quantities,
    after: Quantities,
    degree: int,
    ridge: float = 0.0,
    centres: tuple[float, ...] | None = None,
) -> StepMap:
    """Least squares over the steps on the last axis, up to this degree in the inputs.

    `ridge` draws each term that is not linear toward 0, as that many more steps would. It keeps the
    map tame where there were none. The centres are by default the scalars' means.
    """
    inputs, outputs = ({name: len(each[name]) for name in each} for each in (before, after))
    if centres is None:
        centres = tuple(float(np.mean(before[name])) for name in _scalars(inputs))
    terms = terms_of(inputs, degree)
    monomials = _monomials([*terms], _variables(inputs, centres, before))
    orders, columns = np.array([*terms.values()]), []
    if wanted := [np.ravel(after[name]) for name in _vectors(outputs)]:
        # A weight multiplies a vector, which takes up one degree.
        basis, used = _vectors(inputs), orders < degree
        features = [(row * before[name]).ravel() for name in basis for row in monomials[used]]
        found = _solve(features, wanted, ridge * np.tile(orders[used] > 0, len(basis)))
        weights = np.zeros((len(basis), len(terms), len(wanted)))
        weights[:, used] = found.reshape(len(basis), -1, len(wanted))
        columns += list(weights)
    if wanted := [np.ravel(after[name]) for name in _scalars(outputs)]:
        columns.append(_solve(list(monomials), wanted, ridge * (orders > 1)))
    polynomial = Polynomial(dict(zip(terms, np.hstack(columns), strict=True)))
    return StepMap(inputs, outputs, centres, polynomial)


def _solve(features: list[np.ndarray], wanted: list[np.ndarray], ridge: np.ndarray) -> np.ndarray:
    """Features are scaled to one size, so that the ridge does not depend on their units."""
    table = np.transpose(features)
    scale = np.sqrt(np.mean(table**2, axis=0)) + 1e-300
    equations = np.vstack([table / scale, np.diag(np.sqrt(ridge))])
    values = np.vstack([np.transpose(wanted), np.zeros((len(ridge), len(wanted)))])
    return np.linalg.lstsq(equations, values)[0] / scale[:, None]


def _vectors(sizes: Sizes) -> list[str]:
    return [name for name, size in sizes.items() if size > 1]


def _scalars(sizes: Sizes) -> list[str]:
    return [name for name, size in sizes.items() if size == 1]


def _pairs(sizes: Sizes) -> list[tuple[str, str]]:
    return list(itertools.combinations_with_replacement(_vectors(sizes), 2))


def terms_of(inputs: Sizes, degree: int) -> dict[Powers, int]:
    """The exponents of each term, the constant first, and its degree in the inputs."""
    degrees = [2] * len(_pairs(inputs)) + [1] * len(_scalars(inputs))
    every = {at: int(np.dot(at, degrees)) for at in powers_up_to(degree, len(degrees))}
    return {at: order for at, order in every.items() if order <= degree}


def _variables(inputs: Sizes, centres: Sequence[float], before: Quantities) -> list[Any]:
    def dot(a: Any, b: Any) -> Any:
        return sum((a[i] * b[i] for i in range(1, len(a))), a[0] * b[0])

    scalars = zip(_scalars(inputs), centres, strict=True)
    dots = [dot(before[a], before[b]) for a, b in _pairs(inputs)]
    return dots + [before[name][0] - centre for name, centre in scalars]


def _monomials(powers: list[Powers], variables: list[np.ndarray]) -> np.ndarray:
    return np.moveaxis(
        np.prod(np.stack(variables, -1)[..., None, :] ** np.array(powers), -1), -1, 0
    )
