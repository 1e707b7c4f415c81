"""What a walk on the twin is asked to do."""

from dataclasses import dataclass

PUSH_S = 0.1


@dataclass(frozen=True)
class Ground:
    """Level at the start. From 0.5 m on it slopes, or has tiles up to `roughness_m` high."""

    slope_rad: float = 0.0
    roughness_m: float = 0.0
    seed: int = 0


@dataclass(frozen=True)
class Trial:
    """The robot starts with its feet together, `drop_m` above the ground.

    Attributes:
        commands: (time s, speed m/s), in order of time.
        pushes: (time s, impulse N s): level, on the torso's centre of mass, for `PUSH_S`.
        steps: If set, the walk ends after this many.
        seed: Of the sensors' noise, and of the randomised robot.
    """

    duration_s: float
    commands: tuple[tuple[float, float], ...] = ((0.0, 0.0),)
    pushes: tuple[tuple[float, float], ...] = ()
    velocity_m_s: float = 0.0
    drop_m: float = 0.0
    ground: Ground = Ground()
    steps: int | None = None
    seed: int = 0
