"""Fitting the step-to-step map of any robot to the steps of its twin, and correcting it by logs.

A step depends on more than the policy sees. The fit takes that hidden state in, so that its effect
is not put down to eta. The map that is planned on then has it at its usual value for each z.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robot.errors import BadInputError
from zdp_core.step_map import Quantities, StepMap, fit_map, terms_of

_STEPS_FOR_A_TERM = 4


class Steps(NamedTuple):
    """Measured steps. Each part maps names to arrays of shape [components, steps].

    A quantity with one component is a scalar, and one with more a vector that turns with the world.

    Attributes:
        eta: What the policy had set when the step began.
        z: What else it saw then, as far as the step depends on it.
        hidden: What the step depends on besides. It may be empty.
        after: What is to be predicted.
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
        """The steps that a mask or indices pick."""
        return Steps(*({name: part[name][:, steps] for name in part} for part in self))

    @staticmethod
    def join(parts: Sequence["Steps"]) -> "Steps":
        """The steps of several trials as one."""
        each_part = zip(*parts, strict=True)
        return Steps(*({k: np.hstack([d[k] for d in ds]) for k in ds[0]} for ds in each_part))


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


def fit_steps(steps: Steps, degree: int = 3, ridge: float = 1.0) -> StepFit:
    """Fit a robot's step map to steps that its twin made.

    Args:
        steps: They should cover every speed that the policy may meet, with eta varied at each.
        degree: Of the polynomials. An output that is also in `steps.hidden` is left out of `map`.
        ridge: Draws each term that is not linear toward 0, as this many more steps would. More
            keeps the map tamer where there were no steps.

    Returns:
        The fit. Judge it by its `errors` on other steps.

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
    return StepFit(fit_map(seen, after, degree), full)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=0))))
