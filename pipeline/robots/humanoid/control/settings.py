"""All that the controller is made from. A bundle's manifest holds it."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

from pipeline.robots.humanoid.control.gains import Gains
from pipeline.robots.humanoid.control.limbs import Limbs
from pipeline.robots.humanoid.control.pendulum import Pendulum

TICK_S = 0.004
# The policy is trained for commands that are this much faster, which leaves room for their trim.
_TRIM_ROOM = 1.15
# In the pendulum's time constants: the usual step, and the quickest. Quicker ones only shuffle.
_STEP, _QUICKEST = 1.3, 0.75
# In legs: the least gap between the soles, the usual width beyond that, and the longest step.
_GAP, _SPARE_WIDTH, _LONGEST = 0.054, 0.19, 1.1
_ANKLE_USED = 0.68
# The ground helps to stop a landing foot, so it may brake harder than the hip alone could make it.
_BRAKING, _MOST_HIP_G = 2.3, 9.0


@dataclass(frozen=True)
class Settings:
    """The controller of one robot.

    Attributes:
        mjcf: The body, as `read_body` gives it.
        fastest_m_s: The policy's largest forward and sideways commands.
        delay_s, friction: What the controller expects: the time from its sensors to its motors,
            and the friction of the ground.
    """

    mjcf: str
    pendulum: Pendulum
    fastest_m_s: tuple[float, float]
    delay_s: float
    friction: float
    gains: Gains

    @classmethod
    def of(cls, mjcf: str, speeds: tuple[float, ...], delay_s: float, friction: float) -> Self:
        """For commands up to these forward and sideways speeds."""
        pendulum = _pendulum_of(Limbs(mjcf))
        return cls(mjcf, pendulum, with_trim_room(speeds), delay_s, friction, Gains())

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """Undo `to_dict`, also after a trip through JSON."""

        def fields(table: dict[str, Any]) -> dict[str, Any]:
            return {k: tuple(v) if isinstance(v, list) else v for k, v in table.items()}

        pendulum, gains = Pendulum(**fields(stored["pendulum"])), Gains(**fields(stored["gains"]))
        return cls(**fields(stored | {"pendulum": pendulum, "gains": gains}))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @cached_property
    def limbs(self) -> Limbs:
        return Limbs(self.mjcf)

    @property
    def system_name(self) -> str:
        """It follows the joints' names, so that no channel or robot takes another body's policy."""
        names = [self.limbs.model.joint(i).name for i in range(self.limbs.model.njnt)]
        return f"humanoid-{hashlib.sha256(repr(names).encode()).hexdigest()[:8]}"


def with_trim_room(speeds: Sequence[float]) -> tuple[float, float]:
    """The policy's largest commands, for a user's forward and sideways ones up to these."""
    return round(_TRIM_ROOM * speeds[0], 4), round(_TRIM_ROOM * speeds[1], 4)


def _pendulum_of(limbs: Limbs) -> Pendulum:
    """The numbers are rounded, so that every machine finds the same."""
    rate, leg_m, hip = math.sqrt(limbs.gravity_m_s2 / limbs.height_m), limbs.leg_m, limbs.hips[0]
    narrowest_m = 2 * limbs.model.site_size[limbs.soles[0], 1] + _GAP * leg_m
    # Over a quarter of a step, a joint's damping holds it back as this much more inertia would.
    inertia = limbs.inertia[hip] + limbs.model.dof_damping[6 + hip] * _STEP / rate / 4
    hip_m_s2 = min(limbs.torque_nm[hip, 1] * leg_m / inertia, _MOST_HIP_G * limbs.gravity_m_s2)
    numbers = {
        "rate": rate,
        "step_s": TICK_S * round(_STEP / rate / TICK_S),
        "quickest_s": _QUICKEST / rate,
        "width_m": narrowest_m + _SPARE_WIDTH * leg_m,
        "narrowest_m": narrowest_m,
        "widest_m": _LONGEST * leg_m,
        "longest_m": _LONGEST * leg_m,
        "swing_m_s2": _BRAKING * hip_m_s2,
    }
    along, across = (max(round(_ANKLE_USED * half, 3), 0.001) for half in limbs.sole_m.tolist())
    return Pendulum(**{k: float(f"{v:.3g}") for k, v in numbers.items()}, ankle_m=(along, across))
