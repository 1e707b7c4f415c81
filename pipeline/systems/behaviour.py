"""Whether the numbers that a system computes are ones that training can work with."""

import numpy as np

from pipeline.systems.probes import Probes
from robot.errors import BadInputError
from zdp_core import System
from zdp_core.system import FREE_SHARE

_ZERO = 1e-6
# Loose enough for constants that are written in float32.
_ROUND_TRIP = 1e-4


def listed(numbers: np.ndarray) -> str:
    """The numbers as an error message shows them."""
    return f"[{', '.join(f'{number + 0:.4g}' for number in np.ravel(numbers))}]"


def check_behaviour(system: System, probes: Probes) -> None:
    """At the origin, and at the points that `covers` accepts."""
    values = probes.values
    if "mass_matrix" in values:
        _check_mass(probes)
    _check_finite(probes, "to_state gives NaN or infinity", values["to_state"][:1])
    if not values["covers"][0]:
        raise BadInputError("covers is false at the origin")
    for name in ("to_state", "split", "input_bounds", "step", "cost"):
        _check_finite(probes, f"{name} gives NaN or infinity", values[name])
        _check_finite(probes, f"{name} has a non-finite derivative", probes.derivatives[name])
    _check_finite(probes, "cost has a non-finite second derivative", probes.cost_hessian)
    if "state_limits" in values:
        _check_finite(probes, "state_limits gives NaN or infinity", values["state_limits"])
    _check_origin(probes)

    asked = np.hstack([probes.eta, probes.z])
    scale = np.concatenate([system.output_region.half_widths, system.region.half_widths])
    lost = (np.abs(values["split"] - asked) > _ROUND_TRIP * scale).any(axis=1)
    for i in np.flatnonzero(lost & values["covers"])[:1]:
        raise BadInputError(
            f"split does not undo to_state: {_where(probes, i)} it gives "
            f"{listed(values['split'][i])}"
        )
    for i in np.flatnonzero((values["cost"] < -_ZERO) & values["covers"])[:1]:
        raise BadInputError(f"cost is negative {_where(probes, i)}")
    if "planned" in values:
        _check_replanning(probes)


def _check_replanning(probes: Probes) -> None:
    values = probes.values
    replanned = values["planned"] - values["step"]
    faults = {
        "step(x, u) must be planned(z', u), where u has no effect on z'": replanned,
        "input_for must undo planned": values["input_for"],
    }
    for fault, misses in faults.items():
        close = abs(misses) <= _ROUND_TRIP * abs(values["step"]).max(axis=1, keepdims=True) + _ZERO
        for i in np.flatnonzero(~close.all(axis=1) & values["covers"])[:1]:
            raise BadInputError(f"with a push_region, {fault}. That fails {_where(probes, i)}")


def _where(probes: Probes, i: int) -> str:
    return f"at eta = {listed(probes.eta[i])}, z = {listed(probes.z[i])}" if i else "at the origin"


def _check_finite(probes: Probes, fault: str, rows: np.ndarray) -> None:
    broken = ~np.isfinite(rows.reshape(len(rows), -1)).all(axis=1)
    if broken[0]:
        hint = ": sqrt and norm have none at 0" if "derivative" in fault else ""
        raise BadInputError(f"{fault} at the origin{hint}")
    for i in np.flatnonzero(broken & probes.values["covers"])[:1]:
        raise BadInputError(
            f"{fault} {_where(probes, i)}. Shrink the regions, or exclude such states in `covers`"
        )


def _check_mass(probes: Probes) -> None:
    """Checked first: `to_state` needs the mass matrix, and would get the blame for a bad one."""
    _check_finite(probes, "mass_matrix gives NaN or infinity", probes.values["mass_matrix"])
    for i, mass in enumerate(probes.values["mass_matrix"]):
        if i and not probes.values["covers"][i]:
            continue
        if np.abs(mass - mass.T).max() > _ZERO * np.abs(mass).max():
            raise BadInputError(f"mass_matrix is not symmetric {_where(probes, i)}")
        if np.linalg.eigvalsh(mass)[0] <= 1e-12 * np.abs(mass).max():
            raise BadInputError(f"mass_matrix is not positive definite {_where(probes, i)}")
    _check_finite(probes, "bias_forces gives NaN or infinity", probes.values["bias_forces"])


def _check_origin(probes: Probes) -> None:
    at_origin = {name: rows[0] for name, rows in probes.values.items()}
    if np.abs(at_origin["to_state"]).max() > _ZERO:
        raise BadInputError(f"to_state(0, 0) must be 0, not {listed(at_origin['to_state'])}")
    for name in ("bias_forces", "step"):
        if np.abs(at_origin.get(name, 0)).max() > _ZERO:
            raise BadInputError(
                f"the origin is no equilibrium: {name}(0, 0) is {listed(at_origin[name])}. "
                "Measure x from the goal, and u from the input that holds the machine there. For a "
                "map from fit_steps, use the fit's about_fixed_point"
            )
    lower, upper = at_origin["input_bounds"]
    if not np.all((lower < 0) & (upper > 0)):
        raise BadInputError(
            "u = 0 must lie strictly inside input_bounds at the origin, "
            f"which run from {listed(lower)} to {listed(upper)}"
        )
    cost, gradient = at_origin["cost"], probes.derivatives["cost"][0]
    scale = max(1.0, np.abs(probes.cost_hessian[0]).max())
    if abs(cost) > _ZERO or np.abs(gradient).max() > _ZERO * scale:
        raise BadInputError(
            "cost must have its minimum of 0 at the origin, "
            f"where it is {cost:.4g} with gradient {listed(gradient)}. If the goal is a gait, "
            "measure x from the gait and u from the input that keeps it, or make the gait's speed "
            "a command"
        )
    if not np.all(at_origin.get("state_limits", 0) < FREE_SHARE):
        raise BadInputError(
            f"state_limits must be below {FREE_SHARE} at the origin, "
            f"not {listed(at_origin['state_limits'])}: give each as a share, with 1 at the limit"
        )
