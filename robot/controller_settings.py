"""The gains, limits, trim and dimensions that a policy is gated with. Its bundle holds them."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any, Mapping

from robot import archer
from robot.errors import BadInputError

_LENGTHS = {
    **dict.fromkeys(("foot_m", "centre_of_mass_m", "kp_nm_rad", "kd_nm_s_rad"), 3),
    **dict.fromkeys(("trim_rad", "schedule_yaw_gains", "servo_target"), 2),
}
_ABOVE_ZERO = ("torque_limit_nm", "clf_epsilon_s", "schedule_margin_s", "servo_free_speed_rad_s")
_MAX_TRIM_RAD = 0.3


@dataclass(frozen=True)
class Geometry:
    """The dimensions that the estimator and the touchdown predictor need. ARCHER's by default.

    Points are in the torso's frame, with the leg fully out.
    `foot_m` is the centre of the foot, and `centre_of_mass_m` that of the whole robot.
    `sprung_share` is the fraction of the mass that the leg carries, which is all but the foot's.
    """

    foot_m: tuple[float, float, float] = (0.0, 0.0, -archer.LEG_LENGTH_M)
    foot_radius_m: float = archer.FOOT_RADIUS_M
    centre_of_mass_m: tuple[float, float, float] = archer.CENTRE_OF_MASS_M
    sprung_share: float = 1.0 - archer.FOOT_MASS_KG / archer.MASS_KG

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, _numeric(f"the geometry's {name}", name, value))
        if self.foot_m[2] >= self.centre_of_mass_m[2]:
            raise BadInputError("the geometry's foot_m must lie below its centre_of_mass_m")
        if self.foot_radius_m < 0:
            raise BadInputError(f"the geometry's foot_radius_m is negative: {self.foot_radius_m}")
        if not 0 < self.sprung_share <= 1:
            raise BadInputError(
                f"the geometry's sprung_share must be above 0 and at most 1: {self.sprung_share}"
            )

    @property
    def leg_length_m(self) -> float:
        """How far the centre of the foot lies below the torso's origin."""
        return -self.foot_m[2]

    def to_dict(self) -> dict[str, Any]:
        """The dimensions as JSON values."""
        return {name: _as_json(value) for name, value in vars(self).items()}

    @classmethod
    def from_dict(cls, values: Any) -> Geometry:
        """Every key is required, and no other is allowed."""
        names = [field.name for field in fields(cls)]
        if not isinstance(values, Mapping) or set(values) != set(names):
            raise BadInputError(
                f"the geometry must be a table of {', '.join(names)}, not {values!r}. "
                "It may need newer software."
            )
        return cls(**values)


def _numeric(what: str, name: str, value: Any) -> Any:
    """A float or a tuple of floats from a manifest, where any JSON value might stand instead."""
    if name in _LENGTHS:
        if not hasattr(value, "__len__") or len(value) != _LENGTHS[name]:
            raise BadInputError(f"{what} needs {_LENGTHS[name]} numbers, not {value!r}")
        return tuple(_numeric(what, "", part) for part in value)
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not math.isfinite(value):
        raise BadInputError(f"{what} must be finite and numeric, not {value!r}")
    return float(value)


ARCHER = Geometry()


_CHOICES = {
    "tracker": ("pd", "bezier", "scheduled"),
    "stance": ("spin_down", "attitude", "by_velocity", "servo"),
    "saturation": ("scaled", "clipped"),
    "estimator": ("fixed", "adaptive"),
}
# What a bundle means by leaving these out. They are not written, since older robots refuse them.
_IMPLIED = {
    "geometry": ARCHER,
    "saturation": "scaled",
    "cruise_lean_s_m": 0.0,
    "spin_down_yaw_share": 1.0,
    "estimator": "fixed",
}


@dataclass(frozen=True)
class ControllerSettings:
    """Gains are for roll, pitch and yaw. The trim is the body-frame lean of hopping in place.

    The defaults are the paper's controller. A config's `[controller]` table describes each field.
    """

    tracker: str = "pd"
    kp_nm_rad: tuple[float, float, float] = (90.0, 90.0, 40.0)
    kd_nm_s_rad: tuple[float, float, float] = (6.0, 6.0, 5.0)
    clf_epsilon_s: float = 0.02
    stance: str = "spin_down"
    spin_down_nm_s_rad: float = 0.1
    torque_limit_nm: float = archer.TORQUE_LIMIT_NM
    trim_rad: tuple[float, float] = (0.0, 0.0)
    geometry: Geometry = ARCHER
    saturation: str = "scaled"
    cruise_lean_s_m: float = 0.0
    spin_down_yaw_share: float = 1.0
    estimator: str = "fixed"
    schedule_power: float = 1.7
    schedule_margin_s: float = 0.009
    schedule_kd_nm_s_rad: float = 13.0
    schedule_inertia_kg_m2: float = 9.0
    schedule_yaw_gains: tuple[float, float] = (5.5, 6.0)
    servo_gain_nm_s_m: float = 36.0
    servo_target: tuple[float, float] = (10.2, 2.4)
    servo_spin_down_nm_s_rad: float = 0.015
    servo_free_speed_rad_s: float = 250.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, _checked(name, value))

    def to_dict(self) -> dict[str, Any]:
        """JSON values, without those that a bundle implies or this controller does not use."""
        return {
            name: _as_json(value)
            for name, value in vars(self).items()
            if value != _IMPLIED.get(name) and _is_used(name, vars(self))
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> ControllerSettings:
        """Every key that is not implied is required: a default would not be what was gated."""
        if not isinstance(values, Mapping):
            raise BadInputError(f"controller settings must be a table, not {values!r}")
        values = {**_IMPLIED, **values}
        names = {field.name for field in fields(cls)}
        unknown = sorted(set(values) - names)
        missing = sorted(name for name in names - set(values) if _is_used(name, values))
        if unknown:
            raise BadInputError(
                f"unknown controller settings: {', '.join(unknown)}. They may need newer software."
            )
        if missing:
            raise BadInputError(f"missing controller settings: {', '.join(missing)}")
        return cls(**values)


def _is_used(name: str, values: Mapping[str, Any]) -> bool:
    """The schedule's gains and the servo's are stored only by a controller that has that part."""
    if name.startswith("schedule_"):
        return values.get("tracker") == "scheduled"
    return not name.startswith("servo_") or values.get("stance") == "servo"


def _checked(name: str, value: Any) -> Any:
    if name == "geometry":
        return value if isinstance(value, Geometry) else Geometry.from_dict(value)
    if name in _CHOICES:
        if value not in _CHOICES[name]:
            raise BadInputError(f"controller {name} is {value!r}; use one of {_CHOICES[name]}")
        return value
    checked = _numeric(f"controller {name}", name, value)
    for part in checked if name in _LENGTHS else [checked]:
        if name == "trim_rad":
            if abs(part) > _MAX_TRIM_RAD:
                raise BadInputError(f"controller trim_rad of {part} is beyond {_MAX_TRIM_RAD} rad")
        elif part < 0 or (part == 0 and name in _ABOVE_ZERO):
            raise BadInputError(f"controller {name} must be positive, not {part}")
    return checked


def _as_json(value: Any) -> Any:
    if isinstance(value, Geometry):
        return value.to_dict()
    return list(value) if isinstance(value, tuple) else value
