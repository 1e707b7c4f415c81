"""The hand-made foot placements that a policy is compared with, and their names."""

import math
from dataclasses import astuple, dataclass, fields
from typing import ClassVar

import numpy as np

from pipeline.robots.rabbit.twin.controller import Settings
from pipeline.twin.interface import Law
from robot.errors import BadInputError


@dataclass(frozen=True)
class Placement:
    """A family of laws. Its fields are positive gains."""

    family: ClassVar[str]

    def foothold(self, settings: Settings, velocity: np.ndarray, command: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def law(self, settings: Settings) -> Law:
        return lambda z: self.foothold(settings, z[:, 1], z[:, 3])[:, None]

    def __str__(self) -> str:
        return f"{self.family}:{','.join(f'{gain:g}' for gain in astuple(self))}"


@dataclass(frozen=True)
class Momentum(Placement):
    """Gong and Grizzle's law: on the linear inverted pendulum, one step reaches the wanted gait.

    That is with all gains at 1. `share` is how much of the error one step mends. `forward` and
    `backward` scale the command, to make up for what the pendulum leaves out.
    """

    family: ClassVar[str] = "momentum"
    share: float = 1.0
    forward: float = 1.0
    backward: float = 1.0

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

    family: ClassVar[str] = "clipped"
    gain_m_s: float = 1.0
    shed_m_s: float = 1.0
    reach_m: float = 0.35

    def foothold(self, settings: Settings, velocity: np.ndarray, command: np.ndarray) -> np.ndarray:
        return super().foothold(settings, velocity, command).clip(-self.reach_m, self.reach_m)

    def mended(self, error: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        return (self.share * error).clip(-self.gain_m_s, self.shed_m_s)


@dataclass(frozen=True)
class Raibert(Placement):
    """The foot lands a share of one step's travel ahead, and farther for any excess of speed."""

    family: ClassVar[str] = "raibert"
    neutral: float = 0.5
    error_s: float = 0.15

    def foothold(self, settings: Settings, velocity: np.ndarray, command: np.ndarray) -> np.ndarray:
        speed = velocity / settings.touchdown_over_mean
        return self.neutral * settings.step_s * speed + self.error_s * (speed - command)


# The best laws that `zdp twin search --config rabbit` has found for the default twin.
HAND_MADE: dict[str, Placement] = {
    "momentum": Momentum(0.807, 1.02, 1.03),
    "clipped": Clipped(0.841, 1.02, 1.04, 1.27, 1.5, 0.331),
    "raibert": Raibert(0.499, 0.14),
}


def parse_law(name: str) -> Placement | None:
    """One of `HAND_MADE`, or a family with gains such as raibert:0.45,0.1. Otherwise None."""
    family, colon, text = name.partition(":")
    if family not in HAND_MADE or not colon:
        return HAND_MADE.get(name)
    kind = type(HAND_MADE[family])
    try:
        gains = [float(part) for part in text.split(",")]
    except ValueError:
        gains = []
    if len(gains) != len(fields(kind)) or not all(0 < gain < math.inf for gain in gains):
        names = ",".join(field.name for field in fields(kind))
        raise BadInputError(f"{name!r} must be {family}:{names}, with positive numbers")
    return kind(*gains)
