"""Fitting the step-to-step map of any robot to the steps of its twin, and correcting it by logs.

A step depends on more than the policy sees. The fit takes that hidden state in, so that its effect
is not put down to eta. The map that is planned on then has it at its usual value for each z.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robot.errors import BadInputError
from zdp_core.step_map import Quantities, StepMap, fit_map, terms_of

_STEPS_FOR_A_TERM = 4


class Steps(NamedTuple):
    """Measured steps, for `fit_steps`. Each part maps names to arrays of [components, steps].

    A quantity with one component is a scalar. One with more is a vector in the world's frame, such
    as a hopper's level velocity, and the fit then treats all directions alike. If your robot
    differs forward and sideways, give each component its own name.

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
        misses = {name: misses[name] for name in self.map.outputs}
        return fit_map(seen, misses, 1, centres=self.map.centres)


def fit_steps(
    steps: Steps, degree: int = 3, ridge: float = 1.0, keep_offset: bool = False
) -> StepFit:
    """Fit a polynomial step map to measured steps, by least squares.

    Args:
        steps: They should cover every speed that the policy may meet, with eta varied at each.
        degree: The highest total degree of a term.
        ridge: The ridge penalty on the nonlinear terms, in units of one step. More gives smoother
            extrapolation.
        keep_offset: A `System` must rest at the origin, but a fit to noisy steps misses 0 there. So
            an output's value at the origin is taken out if it is under twice that output's rms
            error. True keeps it, for a caller that finds the map's own fixed point.

    Returns:
        The fit. Its `map` takes eta and z by name, and predicts each quantity of `after` that is
        not also in `hidden`. Judge it by its `errors` on other steps.

    Raises:
        BadInputError: If the steps are too few, or not finite.
    """
    seen = {**steps.eta, **steps.z}
    if not all(np.isfinite(value).all() for part in steps for value in part.values()):
        raise BadInputError("a step holds a number that is not finite: leave out falls")
    before = {**seen, **steps.hidden}
    fewest = _STEPS_FOR_A_TERM * len(terms_of({name: len(before[name]) for name in before}, degree))
    if steps.size < fewest:
        raise BadInputError(f"a map of degree {degree} needs {fewest} steps, not {steps.size}")
    full = fit_map(before, steps.after, degree, ridge)
    usual = fit_map(steps.z, steps.hidden, 1)(steps.z) if steps.hidden else {}
    predicted = full({**seen, **usual})
    after = {name: predicted[name] for name in steps.after if name not in steps.hidden}
    plain = fit_map(seen, after, degree)
    if not keep_offset:
        fitted, at_rest = plain(seen), plain({k: np.zeros((len(v), 1)) for k, v in seen.items()})
        noise = [k for k in after if _rms(at_rest[k]) < 2 * _rms(fitted[k] - steps.after[k])]
        plain = plain.less({name: at_rest[name].item() for name in noise if len(after[name]) == 1})
    return StepFit(plain, full)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=0))))
