"""`zdp.load_policy` and `zdp.simulate`."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pipeline.api.arguments import (
    Hops,
    Impulse,
    Location,
    Name,
    Overrides,
    Seed,
    Switch,
    as_settings,
    checked,
    location_or_none,
)
from pipeline.api.callers_process import environment_kept
from pipeline.commands import simulate as simulation
from pipeline.commands.simulate import Simulation
from pipeline.runs.policy import Policy, open_policy
from pipeline.twin import Conditions
from robot.errors import BadInputError


@checked
def load_policy(policy: Location) -> Policy:
    """Read a policy as a function. It runs the exported file, as the robot does.

    Args:
        policy: What `train` returned, or the path of a run, a bundle or an ONNX file. A run may
            also be at a URL, and gives the policy in its bundle.

    Returns:
        psi, where `psi(z)` takes one z or a batch, of any float type.

    Raises:
        BadInputError: There is no policy there.
        RefusedError: The bundle is damaged.
    """
    with environment_kept():
        return open_policy(policy if isinstance(policy, Policy) else os.fsdecode(policy))


@checked
def simulate(
    scenario: Name,
    law: Location | Callable[[np.ndarray], ArrayLike] | None = None,
    *,
    config: Location | None = None,
    overrides: Overrides = None,
    seed: Seed = 0,
    exact: Switch = False,
    randomise: Switch = False,
    hops: Hops = 3000,
    push: Impulse | None = None,
    animation: Location | None = None,
    view: Switch = False,
) -> Simulation:
    """Run one scenario on the robot's twin, as `zdp simulate` does.

    Args:
        scenario: Its name. ARCHER has "setpoint", "square", "pushes", "treadmill", "stairs",
            "rough", "beam" and "endurance". RABBIT, like any `MujocoTwin`, has "setpoint",
            "pushes", "slope", "rough" and "endurance".
        law: What `train` or `load_policy` returned; the path of a run, a bundle or an ONNX file;
            a baseline's name, such as "raibert", "lqr", "clipped", "round" or "ilqr"; or a
            function from one z to one eta. A function that indexes z as a batch, as in
            `z[:, 0]`, is given [n, inputs] and returns [n, outputs]. By default it is "round" for
            ARCHER, and "clipped" for RABBIT.
        config: A preset or a TOML file. By default it is the policy's own, or else "archer".
        overrides: Config keys to change, as for `train`.
        seed: Seeds the noise and every other random draw.
        exact: Control from the true state, with no sensor noise.
        randomise: Draw the robot's parameters at random.
        hops: The length of the endurance scenario, in steps.
        push: The largest push of that scenario, in N s. By default the twin's own.
        animation: A GIF file to write the last minute to.
        view: Watch it in MuJoCo's viewer.

    Returns:
        The verdict and the twin's record of the trial. A fall is a result and no error.

    Raises:
        BadInputError: An argument cannot be used or would have no effect, the robot has no twin,
            or the controller does not fit it.
        RefusedError: The bundle is damaged.
    """
    conditions = Conditions(int(seed), exact, randomise, int(hops), push and float(push), view)
    source, gif = location_or_none(config), location_or_none(animation)
    chosen: str | Policy | _Function | None
    if law is None or isinstance(law, Policy):
        chosen = law
    elif callable(law):
        chosen = _Function(law)
    else:
        chosen = os.fsdecode(law)
    with environment_kept():
        settings, path = as_settings(overrides), None if gif is None else Path(gif)
        result = simulation.simulate(scenario, chosen, source, settings, conditions, animation=path)
    if gif is not None:
        result.write_animation(gif)
    return result


class _Function:
    """A user's function as a twin's law, which takes a batch."""

    def __init__(self, function: Callable[[np.ndarray], ArrayLike]) -> None:
        self._function, self._takes_batch = function, False
        self._has_answered = False

    def __str__(self) -> str:
        return getattr(self._function, "__name__", type(self._function).__name__)

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        if not self._takes_batch:
            try:
                return np.array([np.atleast_1d(self._ask(z)) for z in batch])
            except IndexError:
                if self._has_answered:
                    raise
                self._takes_batch = True
        return self._ask(batch)

    def _ask(self, z: np.ndarray) -> np.ndarray:
        answer = self._function(z.copy())
        self._has_answered = True
        # Otherwise None would become NaN, and a missing `return` would pass for a fall.
        if np.asarray(answer).dtype.kind in "OSUc":
            raise BadInputError(f"the law {self} must return real numbers, and gave {answer!r}")
        return np.asarray(answer, float)
