"""The gains, limits, trim and dimensions that a policy is gated with. Its bundle holds them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Mapping

from robot import archer
from robot.errors import BadInputError
from robot.geometry import ARCHER, Geometry, finite_number

_CHOICES = {
    "tracker": ("pd", "bezier"),
    "stance": ("spin_down", "attitude", "by_velocity"),
    "saturation": ("scaled", "clipped"),
}
# What a bundle means by leaving these out. They are not written, since older robots refuse them.
_IMPLIED = {
    "geometry": ARCHER,
    "saturation": "scaled",
    "cruise_lean_s_m": 0.0,
    "spin_down_yaw_share": 1.0,
}
_LENGTHS = {"kp_nm_rad": 3, "kd_nm_s_rad": 3, "trim_rad": 2}
_MAX_TRIM_RAD = 0.3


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

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _checked(field.name, getattr(self, field.name)))

    def to_dict(self) -> dict[str, Any]:
        """JSON values, without those that a bundle implies."""
        values: dict[str, Any] = {
            name: list(value) if name in _LENGTHS else value
            for name, value in vars(self).items()
            if value != _IMPLIED.get(name)
        }
        if "geometry" in values:
            values["geometry"] = self.geometry.to_dict()
        return values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> ControllerSettings:
        """Every key that is not implied is required: a default would not be what was gated."""
        if not isinstance(values, Mapping):
            raise BadInputError(f"controller settings must be a table, not {values!r}")
        values = {**_IMPLIED, **values}
        names = {field.name for field in fields(cls)}
        unknown, missing = sorted(set(values) - names), sorted(names - set(values))
        if unknown:
            raise BadInputError(
                f"unknown controller settings: {', '.join(unknown)}. They may need newer software."
            )
        if missing:
            raise BadInputError(f"missing controller settings: {', '.join(missing)}")
        return cls(**values)


def _checked(name: str, value: Any) -> Any:
    if name == "geometry":
        return value if isinstance(value, Geometry) else Geometry.from_dict(value)
    if name in _CHOICES:
        if value not in _CHOICES[name]:
            raise BadInputError(f"controller {name} is {value!r}; use one of {_CHOICES[name]}")
        return value
    if name not in _LENGTHS:
        return _checked_number(name, value)
    if not hasattr(value, "__len__") or len(value) != _LENGTHS[name]:
        raise BadInputError(f"controller {name} needs {_LENGTHS[name]} numbers, not {value!r}")
    return tuple(_checked_number(name, part) for part in value)


def _checked_number(name: str, value: Any) -> float:
    number = finite_number(f"controller {name}", value)
    if name == "trim_rad":
        if abs(value) > _MAX_TRIM_RAD:
            raise BadInputError(f"controller trim_rad of {value} is beyond {_MAX_TRIM_RAD} rad")
    elif value < 0 or (value == 0 and name in ("torque_limit_nm", "clf_epsilon_s")):
        raise BadInputError(f"controller {name} must be positive, not {value}")
    return number
