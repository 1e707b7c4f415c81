"""Walking as a linear inverted pendulum. The controller and the model share these equations.

Places are measured from the middle of the stance sole. x points along the heading, and y toward the
swinging leg, so each step is the mirror image of the last. The sideways command is mirrored too.

With the centre of mass c and the centre of pressure p, the capture point xi = c + c' / w obeys

    xi' = w (xi - p)

A pair (x, y) is the first axis of an array, and any batch axes follow. Arrays are NumPy's or JAX's.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Array = Any

# The ankle's feedback is modelled as one centre of pressure, held for the rest of the step. It is
# this many times the capture point's error, until the sole ends.
_HELD_GAIN = 1.2
# No swing ends in less than this fraction of a step.
_LEAST_LEFT = 0.1


class Gait(NamedTuple):
    """The steady walk at one command. Each field is a pair, in m.

    Attributes:
        step: Where the swinging foot lands.
        foot: Where it lifts off.
        capture: The capture point as the step begins.
        offset: The capture point as the step ends, from the foot that lands.
    """

    step: Array
    foot: Array
    capture: Array
    offset: Array


@dataclass(frozen=True)
class Pendulum:
    """One robot's walk.

    Attributes:
        rate: w, the square root of gravity over the height of the centre of mass, in 1/s.
        step_s, quickest_s: The time of a steady step, and the least time of any.
        width_m: Between the feet, when walking straight.
        narrowest_m, widest_m, longest_m: The limits of a step, sideways and along the heading.
        swing_m_s2: The hardest that the swinging foot may brake.
        ankle_m: How far the ankle may move the centre of pressure, along x and y.
    """

    rate: float
    step_s: float
    quickest_s: float
    width_m: float
    narrowest_m: float
    widest_m: float
    longest_m: float
    swing_m_s2: float
    ankle_m: tuple[float, float]

    def gait(self, command: Array) -> Gait:
        """The gait for a forward and a sideways speed."""
        xp, growth = command.__array_namespace__(), math.exp(self.rate * self.step_s)
        travel = command * self.step_s
        # A wider stance leaves room for the foot that follows in a sideways walk.
        width = xp.asarray([0 * travel[0], self.width_m + travel[1] ** 2 / self.width_m])
        capture = travel / (growth - 1) + width / (growth + 1)
        return Gait(width + travel, width - travel, capture, growth * capture - width - travel)

    def gait_capture(self, gait: Gait, time_s: Array) -> Array:
        """The gait's capture point, this long after touchdown."""
        return gait.capture * gait.capture.__array_namespace__().exp(self.rate * time_s)

    def gait_foot(self, gait: Gait, time_s: Array) -> Array:
        """The gait's `led` foot, this long after touchdown."""
        return gait.step + (gait.foot - gait.step) * (1 - time_s / self.step_s) ** 2

    def later_error(self, error: Array, after_s: Array) -> Array:
        """What becomes of the capture point's distance from the gait's, with the ankle's help."""
        xp = error.__array_namespace__()
        reaches = zip(error, self.ankle_m, strict=True)
        pressure = xp.asarray([most * xp.tanh(_HELD_GAIN / most * each) for each, most in reaches])
        return pressure + (error - pressure) * xp.exp(self.rate * after_s)

    def landing_capture(self, gait: Gait, error: Array, time_s: Array, until_s: Array) -> Array:
        """The capture point at `until_s`, if it is `error` from the gait's at `time_s`."""
        return self.gait_capture(gait, until_s) + self.later_error(error, until_s - time_s)

    def within_limits(self, step: Array) -> Array:
        """The nearest step that the legs can make."""
        xp, least = step.__array_namespace__(), (-self.longest_m, self.narrowest_m)
        return xp.minimum(
            xp.maximum(step.T, xp.asarray(least)), xp.asarray((self.longest_m, self.widest_m))
        ).T

    def rooms_m(self, forward_m_s: float, sideways_m_s: float) -> dict[str, float]:
        """By each limit of a step, the room that the gaits up to these commands leave to it."""
        sideways = np.linspace(-1, 1, 21) * sideways_m_s
        gait = self.gait(np.stack([np.full_like(sideways, forward_m_s), sideways]))
        (along, across), way = gait.step, np.hypot(*gait.step - gait.foot).max()
        return {
            # Each of two steps in a row may be longer, and the swing must cover both.
            "swing's acceleration": (self.swing_m_s2 * self.step_s**2 / 6 - way) / 2,
            "longest step": self.longest_m - along.max(),
            "narrowest step": across.min() - self.narrowest_m,
            "widest step": self.widest_m - across.max(),
        }

    def beyond(self, forward_m_s: float, sideways_m_s: float) -> str | None:
        """A limit that those gaits would pass, if there is one."""
        rooms = self.rooms_m(forward_m_s, sideways_m_s)
        return next((limit for limit, room in rooms.items() if room <= 0), None)

    def earliest_s(self, way: Array, time_s: Array) -> Array:
        """When the step can end, if the `led` foot has this `way` to go at `time_s`.

        It is a smooth maximum of the time that the swing needs and the quickest step's.
        """
        xp = way.__array_namespace__()
        swing = (6 / (self.swing_m_s2 * self.step_s**2)) ** 2 * (way[0] ** 2 + way[1] ** 2)
        rest = xp.maximum(self.quickest_s - time_s, 0) / self.step_s
        return time_s + self.step_s * (swing**2 + rest**8 + _LEAST_LEFT**8) ** (1 / 8)


def led(foot: Array, velocity: Array, left_s: Array) -> Array:
    """The swinging foot, led by a third of the time that is left.

    The swing of least acceleration ends by braking at 6 |foothold - led| / left_s^2. Along that
    swing, this ratio does not change. So one place says all that the policy needs of the foot.
    """
    return foot + velocity * left_s / 3
