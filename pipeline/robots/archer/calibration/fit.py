"""Robust least squares of the spring-leg model and the trim, one hop ahead.

Travel and velocity alone leave leg length, stiffness and inertia free to trade against each
other. The height at touchdown, the flight time and the state at lift-off pin them down, and the
input bounds are computed from the last two.
"""

import jax
import numpy as np
from scipy.optimize import least_squares

from pipeline.robots.archer.calibration.record import Calibration, Errors
from pipeline.robots.archer.calibration.selection import held_out, lack_of_excitation
from pipeline.robots.archer.config.hopper import ModelConfig
from pipeline.robots.archer.twin import Hops
from pipeline.robots.archer.twin.model import Model
from robot.elementwise import ARRAYS
from robot.errors import BadInputError
from robot.rotations import from_lean, from_yaw, inverse, multiply, up_axis
from zdp_core.hopper.hop import Hop, HopModel, integrate_hop
from zdp_core.xla import compiled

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
_FIGURES = len(_PARAMETERS) - 2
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

# A model is refused if its held-out error in velocity is above this fraction of the velocity.
_LARGEST_ERROR_SHARE = 0.4


def fit(
    hops: Hops, mass_kg: float, found: int, groups: np.ndarray | None = None
) -> tuple[Calibration, np.ndarray]:
    """Fit to three quarters of these steady hops, and judge the rounded result on the rest.

    `groups` numbers the hops, from 0, whose leans share a zero. Each group gets a trim of its
    own, and the model's is that of group 0. By default all hops are one group. Each hop's trim
    is returned too, as [2, hops].
    """
    groups = np.zeros(len(hops), int) if groups is None else groups
    speed = np.linalg.norm(hops.velocity_m_s, axis=1)
    unseen = held_out(len(hops))
    weight = 1 / (1 + speed / _DOUBLING_SPEED_M_S)
    # The parameters are the figures, and then a trim for each group.
    kinds = np.append(np.arange(_FIGURES), np.tile([_FIGURES, _FIGURES + 1], groups.max() + 1))
    trim_places = _FIGURES + np.stack([2 * groups, 2 * groups + 1])

    def minimise(start: np.ndarray, fixed: int, names: tuple[str, ...]) -> np.ndarray:
        """Reduce these quantities' errors, by all parameters but the first `fixed`."""

        def residuals(values: np.ndarray) -> np.ndarray:
            parameters = np.append(start[:fixed], values)
            errors = _errors(hops, mass_kg, parameters[:_FIGURES], parameters[trim_places])
            rows = [errors[name] * weight / _TOLERANCES[name] for name in names]
            return np.concatenate(rows)[:, ~unseen].ravel()

        free, sparsity = kinds[fixed:], None
        if groups.any():
            # A hop depends on no other group's trim. Saying so keeps long logs quick.
            owner = (np.arange(fixed, len(kinds)) - _FIGURES) // 2
            depends = (owner < 0) | (owner == groups[~unseen, None])
            sparsity = np.tile(depends, (len(residuals(start[fixed:])) // len(depends), 1))
        solution = least_squares(
            residuals,
            start[fixed:],
            bounds=(_LOWEST[free], _HIGHEST[free]),
            x_scale=_STEP_SCALE[free],
            loss="soft_l1",
            jac_sparsity=sparsity,
        )
        return np.append(start[:fixed], solution.x)

    joint = minimise(_GUESS[kinds], 0, tuple(_TOLERANCES))
    # The trim is the lean that causes no motion, whatever else the model gets wrong.
    best = minimise(joint, _FIGURES, ("velocity_m_s",))
    rounded = [round(float(v), int(d)) + 0.0 for v, d in zip(best, _DECIMALS[kinds], strict=True)]
    *figures, a, b = rounded[: _FIGURES + 2]
    trims = np.array(rounded)[trim_places]
    model = {"calibrate": False, "mass_kg": round(mass_kg, 4), "trim_rad": (a, b)}
    calibration = Calibration(
        model=ModelConfig.model_validate(model | dict(zip(_PARAMETERS, figures, strict=False))),
        hops=found,
        fitted_hops=int((~unseen).sum()),
        held_out_hops=int(unseen.sum()),
        fastest_m_s=round(float(speed.max()), 2),
        held_out_error=_rms(_errors(hops, mass_kg, np.array(figures), trims), unseen),
        held_out_size=_rms(measured(hops, trims), unseen),
    )
    return calibration, trims


def spring_leg_velocity(model: ModelConfig, leg: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The next velocity, [2, hops], from the leg's direction, [3, hops], and this velocity."""
    figures = [model.mass_kg, *(getattr(model, name) for name in list(_PARAMETERS)[:_FIGURES])]
    return np.asarray(_predict(np.array(figures), leg, velocity).velocity_m_s)


def linearised(model: ModelConfig) -> tuple[float, float]:
    """How the next velocity depends on a small lean, and on a small velocity."""
    leg, velocity = np.array([[1e-4, 0], [0, 0], [1, 1]]), np.array([[0, 1e-4], [0, 0]])
    by_lean, by_speed = (1e4 * spring_leg_velocity(model, leg, velocity)[0]).tolist()
    return by_lean, by_speed


def _predict(figures: np.ndarray, leg: np.ndarray, velocity: np.ndarray) -> Hop:
    with jax.enable_x64(True):
        return jax.device_get(compiled(_integrate)(figures, leg, velocity))


def _integrate(figures: jax.Array, leg: jax.Array, velocity: jax.Array) -> Hop:
    return integrate_hop(HopModel(*figures), leg, velocity)


def _errors(hops: Hops, mass_kg: float, figures: np.ndarray, trims: np.ndarray) -> Quantities:
    """`trims` is [2, hops], in radians."""
    leg = trimmed_leg(hops.lean_rad, hops.yaw_rad, trims)
    hop = _predict(np.append(mass_kg, figures), leg, hops.velocity_m_s.T)
    predicted = {
        "travel_m": hop.travel_m,
        "velocity_m_s": hop.velocity_m_s,
        "flight_time_s": hop.flight_time_s,
        "liftoff_lean_rad": hop.liftoff_leg,
        "liftoff_rate_rad_s": hop.liftoff_leg_rate,
        "height_m": figures[0] * leg[2],
    }
    return {name: predicted[name] - value for name, value in measured(hops, trims).items()}


def measured(hops: Hops, trims: np.ndarray) -> Quantities:
    """What the model is to predict of these hops."""
    lean = hops.liftoff_lean_rad.T
    (sin_a, sin_b), (cos_a, cos_b) = np.sin(lean), np.cos(lean)
    a_rate, b_rate = hops.liftoff_lean_rate_rad_s.T
    leg_rate = [cos_a * a_rate, cos_a * cos_b * b_rate - sin_a * sin_b * a_rate]
    return {
        "travel_m": (hops.next_position_m - hops.position_m).T,
        "velocity_m_s": hops.next_velocity_m_s.T,
        "flight_time_s": hops.flight_s[None],
        "liftoff_lean_rad": trimmed_leg(hops.liftoff_lean_rad, hops.yaw_rad, trims)[:2],
        "liftoff_rate_rad_s": np.stack(leg_rate),
        "height_m": hops.height_m[None],
    }


def trimmed_leg(lean: np.ndarray, yaw: np.ndarray, trims: np.ndarray) -> np.ndarray:
    """The model's leg: the body-fixed axis that is vertical when the robot hops in place."""
    attitude = multiply(from_lean(ARRAYS, (lean[:, 0], lean[:, 1])), from_yaw(ARRAYS, yaw))
    return np.array(up_axis(multiply(attitude, inverse(from_lean(ARRAYS, tuple(trims))))))


def _rms(quantities: Quantities, rows: np.ndarray) -> Errors:
    def rms(values: np.ndarray) -> float:
        return round(float(np.sqrt((values[:, rows] ** 2).sum(axis=0).mean())), 5)

    return Errors(**{name: rms(quantities[name]) for name in Errors.model_fields})


def check_excited(
    usable: Hops, found: int, source: str, advice: str, groups: np.ndarray | None = None
) -> None:
    if lack := lack_of_excitation(usable, groups):
        raise BadInputError(
            f"too little excitation to calibrate: in the {found} hops of {source}, {lack}. {advice}"
        )


def checked_fit(
    usable: Hops,
    found: int,
    model: Model,
    source: str,
    if_unexcited: str,
    if_unexplained: str,
    groups: np.ndarray | None = None,
) -> tuple[Calibration, np.ndarray]:
    """`fit`, or BadInputError with the advice given if the hops do not bear out a model."""
    check_excited(usable, found, source, if_unexcited, groups)
    mass_kg = float(model.mj.body_subtreemass[model.torso])
    calibration, trims = fit(usable, mass_kg, found, groups)
    error, size = calibration.held_out_error.velocity_m_s, calibration.held_out_size.velocity_m_s
    if not error <= _LARGEST_ERROR_SHARE * size:
        raise BadInputError(
            f"the hop model does not explain {source}: on held-out hops it misses the next "
            f"velocity by {error:.3f} m/s rms, of {size:.3f}. {if_unexplained}"
        )
    return calibration, trims
