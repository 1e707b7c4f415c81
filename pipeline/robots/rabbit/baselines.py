"""The hand-designed foot placements that a policy is compared with."""

import math
from dataclasses import dataclass, field

import numpy as np

from pipeline.robots.rabbit.controller import Settings
from pipeline.twin.interface import Law


@dataclass(frozen=True)
class Placement:
    """A family of baselines. Its fields are positive gains."""

    def foothold(self, settings: Settings, velocity: np.ndarray, command: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def law(self, settings: Settings) -> Law:
        return lambda z: self.foothold(settings, z[:, 1], z[:, 3])[:, None]


@dataclass(frozen=True)
class Momentum(Placement):
    """Gong and Grizzle's law: on the linear inverted pendulum, one step reaches the wanted gait.

    That is with all gains at 1. `share` is how much of the error one step mends. `forward` and
    `backward` scale the command, to make up for what the pendulum leaves out.
    """

    share: float = 1.0
    forward: float = field(default=1.0, metadata={"spread": 0.02})
    backward: float = field(default=1.0, metadata={"spread": 0.02})

    def foothold(self, settings: Settings, velocity: np.ndarray, command: np.ndarray) -> np.ndarray:
        phase = settings.rate * settings.step_s
        gait = command * np.where(command > 0, self.forward, self.backward)
        error = velocity - gait * settings.touchdown_over_mean
        braking = (math.cosh(phase) - 1) * velocity + self.mended(error, velocity)
        return braking / (settings.rate * math.sinh(phase))

    def mended(self, error: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        return self.share * error


@dataclass(frozen=True)
class Clipped(Momentum):
    """The same, with limits on the speed that one step gains or sheds, and on the foothold."""

    gain_m_s: float = 1.0
    shed_m_s: float = 1.0
    reach_m: float = 0.35

    def foothold(self, settings: Settings, velocity: np.ndarray, command: np.ndarray) -> np.ndarray:
        return super().foothold(settings, velocity, command).clip(-self.reach_m, self.reach_m)

    def mended(self, error: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        return (self.share * error).clip(-self.gain_m_s, self.shed_m_s)


@dataclass(frozen=True)
class Raibert(Placement):
    """The foot lands a fraction of one step's travel ahead, and farther for any excess of speed."""

    neutral: float = field(default=0.5, metadata={"spread": 0.01})
    error_s: float = 0.15

    def foothold(self, settings: Settings, velocity: np.ndarray, command: np.ndarray) -> np.ndarray:
        speed = velocity / settings.touchdown_over_mean
        return self.neutral * settings.step_s * speed + self.error_s * (speed - command)


# The best gains that `zdp twin search --config rabbit` has found for the default twin.
HAND_DESIGNED: dict[str, Placement] = {
    "momentum": Momentum(0.807, 1.02, 1.03),
    "clipped": Clipped(0.841, 1.02, 1.04, 1.27, 1.5, 0.331),
    "raibert": Raibert(0.499, 0.14),
}
