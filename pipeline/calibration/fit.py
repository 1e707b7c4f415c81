"""Robust least squares of the spring-leg model and the trim, one hop ahead.

Travel and velocity alone leave leg length, stiffness and inertia free to trade against each
other. The height at touchdown, the flight time and the state at lift-off pin them down, and the
input bounds are computed from the last two.
"""

from collections.abc import Callable

import jax
import numpy as np
from scipy.optimize import least_squares

from pipeline.calibration.record import Calibration, Errors
from pipeline.calibration.selection import held_out
from pipeline.config.hopper import ModelConfig
from pipeline.twin import Hops
from robot.elementwise import ARRAYS, FLOATS
from robot.rotations import from_lean, from_yaw, inverse, multiply, up_axis
from zdp_core.hopper.hop import Hop, HopModel, integrate_hop

# Each parameter's first guess, lowest and highest value, and the decimals that are kept of it.
_PARAMETERS = {
    "leg_length_m": (0.35, 0.05, 2.0, 4),
    "stiffness_n_m": (6000.0, 100.0, 1e6, -1),
    "flight_time_s": (0.5, 0.1, 2.0, 4),
    "inertia_kg_m2": (0.08, 0.0, 100.0, 4),
    "energy_coupling": (0.5, 0.0, 1.0, 2),
    "trim_a_rad": (0.0, -0.3, 0.3, 5),
    "trim_b_rad": (0.0, -0.3, 0.3, 5),
}
_GUESS, _LOWEST, _HIGHEST, _DECIMALS = map(np.array, zip(*_PARAMETERS.values(), strict=True))
_STEP_SCALE = np.array([0.3, 5000.0, 0.5, 0.1, 1.0, 0.1, 0.1])
# The error in each quantity that counts as 1. Beyond it, a hop is treated as an outlier.
_TOLERANCES = {
    "travel_m": 0.02,
    "velocity_m_s": 0.02,
    "flight_time_s": 0.02,
    "liftoff_lean_rad": 0.02,
    "liftoff_rate_rad_s": 0.1,
    "height_m": 0.005,
}
# Tolerances double at this speed: the model is exact only in the limit of slow hops.
_DOUBLING_SPEED_M_S = 0.4

Quantities = dict[str, np.ndarray]  # each [components, hops]


def fit(hops: Hops, mass_kg: float, found: int) -> Calibration:
    """Fit to three quarters of these steady hops, and judge the rounded result on the rest."""
    speed = np.linalg.norm(hops.velocity_m_s, axis=1)
    unseen = held_out(len(hops))
    weight = 1 / (1 + speed / _DOUBLING_SPEED_M_S)

    def residuals(parameters: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
        errors = _errors(hops, mass_kg, parameters)
        rows = [errors[name] * weight / _TOLERANCES[name] for name in names]
        return np.concatenate(rows)[:, ~unseen].ravel()

    joint = _minimise(lambda values: residuals(values, tuple(_TOLERANCES)), _GUESS, slice(None))
    # The trim is the lean that causes no motion, whatever else the model gets wrong.
    best = _minimise(lambda values: residuals(values, ("velocity_m_s",)), joint, slice(-2, None))
    rounded = [round(float(v), int(d)) + 0.0 for v, d in zip(best, _DECIMALS, strict=True)]
    *figures, a, b = rounded
    model = {"calibrate": False, "mass_kg": round(mass_kg, 4), "trim_rad": (a, b)}
    return Calibration(
        model=ModelConfig.model_validate(model | dict(zip(_PARAMETERS, figures, strict=False))),
        hops=found,
        fitted_hops=int((~unseen).sum()),
        held_out_hops=int(unseen.sum()),
        fastest_m_s=round(float(speed.max()), 2),
        held_out_error=_rms(_errors(hops, mass_kg, np.array(rounded)), unseen),
        held_out_size=_rms(_measured(hops, (a, b)), unseen),
    )


def _minimise(
    residuals: Callable[[np.ndarray], np.ndarray], start: np.ndarray, free: slice
) -> np.ndarray:
    def filled(values: np.ndarray) -> np.ndarray:
        parameters = start.copy()
        parameters[free] = values
        return parameters

    solution = least_squares(
        lambda values: residuals(filled(values)),
        start[free],
        bounds=(_LOWEST[free], _HIGHEST[free]),
        x_scale=_STEP_SCALE[free],
        loss="soft_l1",
    )
    return filled(solution.x)


@jax.jit
def _predict(figures: jax.Array, leg: jax.Array, velocity: jax.Array) -> Hop:
    return integrate_hop(HopModel(*figures), leg, velocity)


def _errors(hops: Hops, mass_kg: float, parameters: np.ndarray) -> Quantities:
    trim = (parameters[-2], parameters[-1])
    leg = _trimmed_leg(hops.lean_rad, hops.yaw_rad, trim)
    with jax.enable_x64(True):
        figures = np.array([mass_kg, *parameters[:-2]])
        hop = jax.device_get(_predict(figures, leg, hops.velocity_m_s.T))
    predicted = {
        "travel_m": hop.travel_m,
        "velocity_m_s": hop.velocity_m_s,
        "flight_time_s": hop.flight_time_s,
        "liftoff_lean_rad": hop.liftoff_leg,
        "liftoff_rate_rad_s": hop.liftoff_leg_rate,
        "height_m": parameters[0] * leg[2],
    }
    return {name: predicted[name] - value for name, value in _measured(hops, trim).items()}


def _measured(hops: Hops, trim_rad: tuple[float, float]) -> Quantities:
    (sin_a, sin_b), (cos_a, cos_b) = (
        np.sin(hops.liftoff_lean_rad.T),
        np.cos(hops.liftoff_lean_rad.T),
    )
    a_rate, b_rate = hops.liftoff_lean_rate_rad_s.T
    leg_rate = [cos_a * a_rate, cos_a * cos_b * b_rate - sin_a * sin_b * a_rate]
    return {
        "travel_m": (hops.next_position_m - hops.position_m).T,
        "velocity_m_s": hops.next_velocity_m_s.T,
        "flight_time_s": hops.flight_s[None],
        "liftoff_lean_rad": _trimmed_leg(hops.liftoff_lean_rad, hops.yaw_rad, trim_rad)[:2],
        "liftoff_rate_rad_s": np.stack(leg_rate),
        "height_m": hops.height_m[None],
    }


def _trimmed_leg(lean: np.ndarray, yaw: np.ndarray, trim_rad: tuple[float, float]) -> np.ndarray:
    """The model's leg: the body-fixed axis that is vertical when the robot hops in place."""
    attitude = multiply(from_lean(ARRAYS, (lean[:, 0], lean[:, 1])), from_yaw(ARRAYS, yaw))
    return np.array(up_axis(multiply(attitude, inverse(from_lean(FLOATS, trim_rad)))))


def _rms(quantities: Quantities, rows: np.ndarray) -> Errors:
    def rms(values: np.ndarray) -> float:
        return round(float(np.sqrt((values[:, rows] ** 2).sum(axis=0).mean())), 5)

    return Errors(**{name: rms(quantities[name]) for name in Errors.model_fields})
