"""Fitting the step-to-step map of any robot to the steps of its twin, and correcting it by logs.

A step depends on more than the policy sees. The fit takes that hidden state in, so that its effect
is not put down to eta. The map that is planned on then has it at its usual value for each z.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import approx_fprime

from pipeline.progress import note
from robot.errors import BadInputError
from zdp_core.step_map import (
    ComponentMap,
    Quantities,
    StepMap,
    apart,
    fit_components,
    fit_map,
    terms_of,
)

_STEPS_FOR_A_TERM = 4
# As fractions of an output: an error that is too small to matter, and one that is warned of.
_CLOSE, _POOR = 0.005, 0.25
_NEWTON_STEPS, _FLAT, _AT_REST = 20, 1e-6, 1e-9


class Steps(NamedTuple):
    """Measured steps, for `fit_steps`. Each part maps names to arrays of [components, steps].

    A quantity with one component is a scalar. One with more may be a vector in the world's frame,
    such as a hopper's level velocity. The fit then treats all directions alike, if the steps agree.

    Attributes:
        eta: The policy's output at the start of each step.
        z: The unactuated state at that time, as far as the step depends on it.
        hidden: Other variables that affect the step, but that the policy does not see. May be {}.
        after: The outputs to predict.
    """

    eta: Quantities
    z: Quantities
    hidden: Quantities
    after: Quantities

    @property
    def size(self) -> int:
        """The number of steps."""
        return int(np.shape(next(iter(self.after.values())))[-1])

    def picked(self, steps: np.ndarray) -> "Steps":
        """A subset of the steps, by a mask or by indices."""
        return Steps(*({name: part[name][:, steps] for name in part} for part in self))

    @staticmethod
    def join(parts: Sequence["Steps"]) -> "Steps":
        """The steps of several trials as one."""
        each_part = zip(*parts, strict=True)
        return Steps(*({k: np.hstack([d[k] for d in ds]) for k in ds[0]} for ds in each_part))


def by_name(names: Iterable[str], table: np.ndarray) -> Quantities:
    """The columns of [steps, names] as scalar quantities."""
    return {name: column[None] for name, column in zip(names, table.T, strict=True)}


def split_by_trial(trials: Sequence[Steps]) -> tuple[Steps, Steps]:
    """The steps to fit to, and those of every fourth trial, which are held out to judge the fit.

    Whole trials are held out, since neighbouring steps of one trial are much alike.
    """
    seen = [each for i, each in enumerate(trials) if i % 4 != 3]
    return Steps.join(seen), Steps.join(trials[3::4])


@dataclass(frozen=True)
class StepFit:
    """Two polynomials for one robot. Call either with a dict of its inputs, in NumPy or JAX.

    Attributes:
        map: From eta and z. This is what a `System` is built on.
        full: From eta, z and the hidden state.
    """

    map: StepMap
    full: StepMap

    def errors(self, steps: Steps) -> dict[str, tuple[float, float]]:
        """For each quantity, the rms error of `map` and of `full` on these steps."""
        before = {**steps.eta, **steps.z, **steps.hidden}
        plain, full = self.map(before), self.full(before)
        return {
            name: (_rms(plain[name] - value), _rms(full[name] - value))
            for name, value in steps.after.items()
        }

    def corrected(self, steps: Steps) -> StepMap:
        """`map` with its `correction` added."""
        return self.map.plus(self.correction(steps))

    def correction(self, steps: Steps) -> StepMap:
        """What `full` misses of another robot's steps, as linear terms for `map`.

        Logs are short and slow, so the rest stays the twin's. So does a quantity that they lack.
        """
        seen = {**steps.eta, **steps.z}
        predicted = self.full({**seen, **steps.hidden})
        misses = {name: steps.after.get(name, value) - value for name, value in predicted.items()}
        fit = fit_components if isinstance(self.map, ComponentMap) else fit_map
        misses = {name: misses[name] for name in self.map(seen)}
        return fit(seen, misses, 1, centres=self.map.centres)

    def about_fixed_point(self, at_rest: Iterable[str] = ()) -> tuple[StepMap, dict[str, float]]:
        """`map` with every quantity measured from steady motion, and that motion's eta and z.

        In steady motion, an output with the name of an input repeats it, and each output in
        `at_rest`, such as a distance travelled, is 0. Of several such motions, this finds the one
        nearest to the origin. Add its eta to the policy's output in your controller, and take its z
        from the policy's input. A vector that turns with the world stays at 0, and is left out.

        Raises:
            BadInputError: If `at_rest` names no scalar output, or the map has no such motion.
        """
        found, at_rest = self.map, list(at_rest)
        inputs, outputs = (
            [k for k in side if side[k] == 1] for side in (found.inputs, found.outputs)
        )
        if unknown := [name for name in at_rest if name not in outputs]:
            raise BadInputError(f"at_rest has {unknown[0]!r}, and the outputs are {outputs}")

        def misses(x: np.ndarray) -> np.ndarray:
            point = dict(zip(inputs, x, strict=True))
            before = {k: np.full((size, 1), point.get(k, 0.0)) for k, size in found.inputs.items()}
            after = StepMap.__call__(found, before)
            return np.array([after[k].item() - point.get(k, 0.0) for k in outputs if k in steady])

        steady, x = {*inputs, *at_rest} & {*outputs}, np.zeros(len(inputs))
        for _ in range(_NEWTON_STEPS if inputs and steady else 0):
            slopes = np.reshape(approx_fprime(x, misses), (len(steady), len(x)))
            x = x - np.linalg.lstsq(slopes, misses(x), _FLAT)[0]
        if not np.abs(misses(x)).max(initial=0.0) < _AT_REST:
            raise BadInputError(
                f"the map has no steady motion near the origin: {sorted(steady)} are still off by "
                f"{misses(x).round(4).tolist()}"
            )
        point = dict(zip(inputs, x.tolist(), strict=True))
        return replace(found, centres=tuple((found.centres - x).tolist())).less(point), point


def fit_steps(
    steps: Steps,
    degree: int = 3,
    ridge: float = 1.0,
    keep_offset: bool = False,
    symmetric: bool | None = None,
) -> StepFit:
    """Fit a polynomial step map to measured steps, by least squares. It warns of a poor fit.

    Args:
        steps: They should cover every speed that the policy may meet, with eta varied at each.
        degree: The highest total degree of a term.
        ridge: The ridge penalty on the nonlinear terms, in units of one step. More gives smoother
            extrapolation.
        keep_offset: A `System` must rest at the origin, but a fit to noisy steps misses 0 there. So
            an output's value at the origin is taken out if it is under twice that output's rms
            error. True keeps it. For a larger offset, see the fit's `about_fixed_point`.
        symmetric: Whether quantities with several components turn with the world. By default they
            do, unless a fit of each component by itself has under half the error.

    Returns:
        A `StepFit`. Its `map` takes a dict of eta and z by name, each [components, ...]. It returns
        a dict with each quantity of `after` that is not also in `hidden`. Judge it by the fit's
        `errors` on other steps.

    Raises:
        BadInputError: If the steps are too few, or not finite.
    """
    seen = {**steps.eta, **steps.z}
    if not all(np.isfinite(value).all() for part in steps for value in part.values()):
        raise BadInputError("a step holds a number that is not finite: leave out falls")
    before = {**seen, **steps.hidden}
    if symmetric is None:
        symmetric = _looks_symmetric(before, steps.after, degree)
    fit, fewest = fit_map, _fewest_steps(before, degree)
    if not symmetric:
        fit, fewest = fit_components, _fewest_steps(apart(before), degree)
    if steps.size < fewest:
        raise BadInputError(f"a map of degree {degree} needs {fewest} steps, not {steps.size}")
    full = fit(before, steps.after, degree, ridge)
    _warn_if_poor(full(before), steps.after)
    usual = fit(steps.z, steps.hidden, 1)(steps.z) if steps.hidden else {}
    predicted = full({**seen, **usual})
    after = {name: predicted[name] for name in steps.after if name not in steps.hidden}
    plain = fit(seen, after, degree)
    if not keep_offset:
        parts = dict if symmetric else apart
        fitted, wanted = parts(plain(seen)), parts(steps.after)
        at_rest = parts(plain({k: np.zeros((len(v), 1)) for k, v in seen.items()}))
        noise = [k for k in fitted if _rms(at_rest[k]) < 2 * _rms(fitted[k] - wanted[k]) + _AT_REST]
        plain = plain.less({k: at_rest[k].item() for k in noise if len(at_rest[k]) == 1})
    return StepFit(plain, full)


def _fewest_steps(before: Quantities, degree: int) -> int:
    return _STEPS_FOR_A_TERM * len(terms_of({name: len(before[name]) for name in before}, degree))


def _looks_symmetric(before: Quantities, after: Quantities, degree: int) -> bool:
    """The components are fitted apart at the highest degree that the steps allow."""
    has_vectors = [any(len(value) > 1 for value in side.values()) for side in (before, after)]
    count = np.shape(next(iter(after.values())))[-1]
    degrees = [d for d in range(1, degree + 1) if _fewest_steps(apart(before), d) <= count]
    if not has_vectors[0] or not degrees:
        return has_vectors[0] or not has_vectors[1]
    turning = fit_map(before, after, degree)(before)
    each = fit_components(before, after, degrees[-1])(before)
    return all(
        _rms(turning[name] - value) <= 2 * _rms(each[name] - value) + _CLOSE * _rms(value)
        for name, value in after.items()
    )


def _warn_if_poor(fitted: Quantities, after: Quantities) -> None:
    """An output that hardly varies, such as a step's time, may be all noise and yet well fitted."""
    for name, value in after.items():
        error, spread = _rms(fitted[name] - value), _rms(value - value.mean(axis=1, keepdims=True))
        if error > _POOR * max(spread, _rms(value) / 2):
            note(
                f"warning: the step map misses {name} by {error:.2g} rms, and it varies by "
                f"{spread:.2g}. Does a step depend on something that is not in eta, z or hidden?"
            )


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=0))))
