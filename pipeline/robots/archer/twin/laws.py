"""The hand-designed controllers that a policy has to beat."""

from dataclasses import dataclass

import numpy as np

from pipeline.twin.search import parse_gains
from robot.errors import BadInputError
from robot.raibert import RaibertLaw


@dataclass(frozen=True)
class RoundLaw:
    """A Raibert law whose error is limited to a disc, and fades out as the speed rises."""

    position_gain: float = 0.1
    velocity_gain: float = 0.25
    error_radius_m: float = 0.8
    fade_from_m_s: float = 0.8
    fade_to_m_s: float = 1.05

    def __call__(self, z: np.ndarray) -> np.ndarray:
        distance, speed = np.hypot(z[:, 0:1], z[:, 1:2]), np.hypot(z[:, 2:3], z[:, 3:4])
        shrink = self.error_radius_m / np.maximum(distance, self.error_radius_m)
        fade = (self.fade_to_m_s - speed) / max(self.fade_to_m_s - self.fade_from_m_s, 1e-9)
        return self._lean(z, shrink, np.minimum(np.maximum(fade, 0.0), 1.0))

    def _lean(self, z: np.ndarray, shrink: np.ndarray, fade: np.ndarray) -> np.ndarray:
        return -self.position_gain * shrink * fade * z[:, :2] - self.velocity_gain * z[:, 2:]


@dataclass(frozen=True)
class ShapedLaw(RoundLaw):
    """A round law that turns to another velocity gain as the error fades, and limits its lean."""

    fast_gain: float = 0.25
    lean_radius_rad: float = 0.45

    def _lean(self, z: np.ndarray, shrink: np.ndarray, fade: np.ndarray) -> np.ndarray:
        more = (1 - fade) * (self.fast_gain - self.velocity_gain)
        lean = super()._lean(z, shrink, fade) - more * z[:, 2:]
        size = np.hypot(lean[:, :1], lean[:, 1:])
        return lean * (self.lean_radius_rad / np.maximum(size, self.lean_radius_rad))


def parse_law(name: str) -> RaibertLaw | RoundLaw | None:
    """A law from its family and gains, such as clipped:0.1,0.3,0.5. None for other text."""
    law = parse_gains(name, {"clipped": RaibertLaw(), "round": RoundLaw(), "shaped": ShapedLaw()})
    if isinstance(law, RoundLaw) and law.fade_to_m_s <= law.fade_from_m_s:
        raise BadInputError(f"in {name!r}, fade_to_m_s must be above fade_from_m_s")
    return law
