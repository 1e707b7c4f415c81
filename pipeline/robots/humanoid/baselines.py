"""The hand-designed stepping laws that a policy is compared with. They map z to eta as it does."""

from dataclasses import dataclass, field

import numpy as np

from pipeline.robots.humanoid.control.pendulum import Pendulum
from pipeline.twin.interface import Law

# The step times that are tried, as fractions of the gait's. That one is among them.
_TIMES = np.arange(0.55, 1.41, 0.025)
# A swing needs at least this fraction of a step.
_LEAST_LEFT = 0.1


@dataclass(frozen=True)
class CapturePoint:
    """At a fixed step time, the foot lands at the gait's offset from the capture point.

    With gains of 1, one step mends any error. The controller keeps the step within its limits.
    """

    forward: float = 0.758
    sideways: float = 0.937

    def law(self, pendulum: Pendulum) -> Law:
        def eta(z: np.ndarray) -> np.ndarray:
            error = pendulum.later_error(z[:, :2].T, pendulum.step_s - z[:, 4])
            return np.column_stack([error.T * [1 - self.forward, 1 - self.sideways], 0 * z[:, 0]])

        return eta


@dataclass(frozen=True)
class StepTimeSearch:
    """Try step times, each with its best foothold within the limits, and take the cheapest.

    This follows Khadiv, Herzog, Moosavian and Righetti, "Walking Control Based on Step Timing
    Adaptation" (2020). The cost is |foothold's error|^2 + `offset` |offset's error|^2 + `time`
    (time's error)^2. `swing` scales the acceleration that the swinging foot is trusted with.
    """

    offset: float = field(default=8.12, metadata={"spread": 0.5})
    time: float = field(default=3.47, metadata={"spread": 0.5})
    swing: float = field(default=1.14, metadata={"spread": 0.2})

    def law(self, pendulum: Pendulum) -> Law:
        p = pendulum
        until_s = p.step_s * _TIMES[_TIMES * p.step_s >= p.quickest_s]

        def eta(z: np.ndarray) -> np.ndarray:
            z = z.T[..., None].astype(float)
            gait, left_s = p.gait(z[5:]), until_s - z[4]
            wanted = p.landing_capture(gait, z[:2], z[4], until_s) - gait.offset
            step = p.within_limits((gait.step + self.offset * wanted) / (1 + self.offset))
            foot = p.gait_foot(gait, z[4]) + z[2:4]
            radius = self.swing * p.swing_m_s2 * left_s**2 / 6
            step = foot + (step - foot) * np.minimum(radius / (np.hypot(*step - foot) + 1e-9), 1)
            step = p.within_limits(step)
            cost = ((step - gait.step) ** 2 + self.offset * (wanted - step) ** 2).sum(axis=0)
            cost += self.time * (until_s - p.step_s) ** 2 + 1e9 * (left_s < _LEAST_LEFT * p.step_s)
            best = cost.argmin(axis=1)
            offset = (wanted - step)[:, np.arange(len(best)), best]
            return np.column_stack([*offset, until_s[best] - p.step_s])

        return eta


HAND_DESIGNED = {"search": StepTimeSearch(), "capture": CapturePoint()}
