"""Fitting the twin's own parameters to logged bounces, as far as those determine them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from pipeline.robots.archer.calibration.replay import (
    Bounce,
    Motion,
    largest_command_nm,
    leg_deceleration_m_s2,
    logged_motion,
    replayed,
)
from pipeline.robots.archer.config.twin import TwinConfig
from robot.archer import GRAVITY_M_S2


class Parameter(NamedTuple):
    """Some entries of a key of `[twin]`, which the fit moves by a number x.

    Attributes:
        unit: If it is not 0, x is a shift in this unit. Otherwise the key is multiplied by e^x.
        reach: The most that x may be, either way.
        told_within: The logs determine the parameter if twice the standard error of x is less.
        spread: The key of `[twin.spread]` that covers it in the gates, if there is one.
        bias: The error of x that more hops would not remove, as rehearsed robots have shown it.
    """

    name: str
    key: str
    entries: tuple[int, ...] = ()
    unit: float = 0.0
    reach: float = 1.0
    told_within: float = 0.05
    spread: str = ""
    bias: float = 0.002


_CENTRE = "body.torso_centre_of_mass_m"
TORQUE = Parameter("wheel torque", "torque_limit_nm", spread="torque_limit")
BALANCE = (
    Parameter("centre of mass, x", _CENTRE, (0,), 0.02, 2.5, spread="centre_of_mass_m", bias=0.003),
    Parameter("centre of mass, y", _CENTRE, (1,), 0.02, 2.5, spread="centre_of_mass_m", bias=0.003),
)
MASS = Parameter("torso mass", "body.torso_mass_kg", spread="mass", bias=0.02)
FORCE = Parameter("leg force", "body.leg_force_limit_n", bias=0.015)
LEG = (
    Parameter(
        "leg stiffness", "body.leg_stiffness_n_m", told_within=0.1, spread="stiffness", bias=0.035
    ),
    FORCE,
)
PARAMETERS = (
    MASS,
    Parameter("torso inertia", "body.torso_inertia_kg_m2", (0, 1, 2), told_within=0.1),
    *BALANCE,
    *LEG,
    TORQUE,
)

# The error in each quantity that counts as 1. Beyond it, a sample is treated as an outlier.
_TOLERANCES = Motion(*map(np.array, (0.002, 0.002, 0.01, 0.015, 1.0)))
_STEP, _LONG_STEP = 0.04, 0.2
_FIRST_REACH, _MOST_EVALUATIONS = 0.1, 8
_FEW_BOUNCES, _FINAL_STEPS, _MOST_ROUNDS = 12, 5, 3
# Moving a parameter by 1 costs as much as one error of this size. It holds those that do nothing.
_PULL = 3.0


class Estimate(NamedTuple):
    """By parameter, x and its standard error."""

    x: np.ndarray
    error: np.ndarray


def value_of(twin: TwinConfig, parameter: Parameter) -> float:
    """Of several entries, the first."""
    table, _, key = parameter.key.rpartition(".")
    value = getattr(twin.body if table else twin, key)
    return float(value[parameter.entries[0]] if parameter.entries else value)


def moved(twin: TwinConfig, parameters: Sequence[Parameter], x: Iterable[float]) -> TwinConfig:
    """Rounded to four digits, so that the config is easy to read."""
    for parameter, amount in zip(parameters, x, strict=True):
        table, _, key = parameter.key.rpartition(".")
        section = twin.body if table else twin
        values = np.array(getattr(section, key), float, ndmin=1)
        for i in parameter.entries or (0,):
            new = (
                values[i] + parameter.unit * amount
                if parameter.unit
                else values[i] * np.exp(amount)
            )
            values[i] = round(new, 5) if parameter.unit else float(f"{new:.4g}")
        value = tuple(values.tolist()) if parameter.entries else values.item()
        change = {"body": twin.body.model_copy(update={key: value})} if table else {key: value}
        twin = twin.model_copy(update=change)
    return twin


def _steps(twin: TwinConfig, parameters: Sequence[Parameter]) -> np.ndarray:
    """The columns are the changes of x that derivatives are taken over.

    Contact makes the motion rough in the parameters, so the steps are long. A heavier robot with a
    stronger leg hops almost alike, so that direction has a far longer step of its own.
    """
    steps, body = _STEP * np.eye(len(parameters)), twin.body
    if MASS in parameters:
        share = body.torso_mass_kg / (
            body.torso_mass_kg + 3 * body.wheel_mass_kg + body.foot_mass_kg
        )
        along = [1.0 if each == MASS else share * (each in LEG) for each in parameters]
        steps[:, parameters.index(MASS)] = _LONG_STEP * np.array(along)
    return steps


def estimate(
    twin: TwinConfig, bounces: Sequence[Bounce], parameters: Sequence[Parameter]
) -> Estimate:
    """Robust least squares. The errors treat each bounce as one independent measurement.

    A trust region finds the valley, on a few bounces. It stalls on the valley's rough floor, where
    plain Gauss-Newton steps on all of them do not.
    """
    reach = np.array([parameter.reach for parameter in parameters])
    few = _Misfit(twin, bounces[:: -(-len(bounces) // _FEW_BOUNCES)], parameters)
    x = least_squares(
        few.errors,
        np.clip([_first_guess(twin, bounces, each) for each in parameters], -reach, reach),
        few.jacobian,
        bounds=(-reach, reach),
        loss="soft_l1",
        x_scale=_FIRST_REACH,
        ftol=0.02,
        max_nfev=_MOST_EVALUATIONS,
    ).x
    every = _Misfit(twin, bounces, parameters)
    for _ in range(_MOST_ROUNDS):
        start, (x, error) = x, _refined(every, x, reach, len(bounces))
        if (abs(x - start) < _FIRST_REACH).all():
            return Estimate(x, error)
    return Estimate(x, np.hypot(error, x - start))


def _refined(misfit: "_Misfit", x: np.ndarray, reach: np.ndarray, bounces: int) -> Estimate:
    """Gauss-Newton steps that share the derivatives at `x`."""
    slopes = misfit.jacobian(x)
    for _ in range(_FINAL_STEPS):
        errors = misfit.errors(x)
        weights = (1 + errors**2) ** -0.25  # those of the soft L1 loss
        residuals, jacobian = weights * errors, weights[:, None] * slopes
        inverse = np.linalg.inv(jacobian.T @ jacobian)
        step = -inverse @ jacobian.T @ residuals
        x = np.clip(x + step / max(1, abs(step).max() / _FIRST_REACH), -reach, reach)
    # The sandwich estimator: how far each bounce pulls x, and how firmly all of them hold it.
    pulls = (jacobian * residuals[:, None])[: -len(x)].reshape(bounces, -1, len(x)).sum(axis=1)
    covariance = inverse @ (pulls.T @ pulls + _PULL**2 * np.eye(len(x))) @ inverse
    # The last step shows how far from settled the fit still is.
    return Estimate(x, np.sqrt(np.diag(covariance) + step**2))


def _first_guess(twin: TwinConfig, bounces: Sequence[Bounce], parameter: Parameter) -> float:
    """A leg that is too weak hits its stop and rebounds, which would mislead the fit.

    So the force starts at what the leg's deceleration shows. The torque starts a little below the
    largest command, since a limit above that does nothing.
    """
    if parameter == FORCE:
        upper_kg = twin.body.torso_mass_kg + 3 * twin.body.wheel_mass_kg
        force_n = upper_kg * (GRAVITY_M_S2 + max(leg_deceleration_m_s2(bounces), 0.0))
        return float(np.log(force_n / value_of(twin, FORCE)))
    if parameter == TORQUE:
        return float(np.log(0.95 * largest_command_nm(bounces) / value_of(twin, TORQUE) + 1e-9))
    return 0.0


class _Misfit:
    """The errors of a twin on some bounces, as a function of x."""

    def __init__(
        self, twin: TwinConfig, bounces: Sequence[Bounce], parameters: Sequence[Parameter]
    ) -> None:
        self._twin, self._bounces, self._parameters = twin, bounces, parameters
        self._logged, self._steps = logged_motion(bounces), _steps(twin, parameters)

    def errors(self, x: np.ndarray) -> np.ndarray:
        """In units of the tolerances. A twin that blows up is merely far off."""
        flown = replayed(moved(self._twin, self._parameters, x), self._bounces)
        parts = zip(flown, self._logged, _TOLERANCES, strict=True)
        errors = np.hstack([((a - b) / unit).reshape(len(a), -1) for a, b, unit in parts])
        return np.append(np.nan_to_num(errors, nan=1e3, posinf=1e3, neginf=-1e3), _PULL * x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Central differences. One-sided ones share the roughness at x, which biases the fit."""
        changes = [self.errors(x + half) - self.errors(x - half) for half in self._steps.T / 2]
        return np.column_stack(changes) @ np.linalg.inv(self._steps)
