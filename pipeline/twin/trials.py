"""A trial on a MuJoCo twin, and the record that it leaves. x is forward and z is up."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robot.errors import BadInputError

PUSH_S = 0.1
_LEVEL_M, _TILE_M, _TILES, _RAMP_M, _FAR_M = 0.5, 0.25, 40, 50.0, 1e4


@dataclass(frozen=True)
class Ground:
    """The terrain along x. It is level up to x = 0.5 m.

    Attributes:
        slope_rad: The angle at which it rises after that, or after the tiles.
        roughness_m: If set, 10 m of level tiles follow, each 25 cm long and up to this high.
        seed: Seeds the heights of the tiles.
    """

    slope_rad: float = 0.0
    roughness_m: float = 0.0
    seed: int = 0

    def pieces(self) -> np.ndarray:
        """Its straight pieces, each from (x, z) to (x, z), as [pieces, 2, 2]."""
        pieces = [((-_FAR_M, 0.0), (_LEVEL_M, 0.0))]
        if self.roughness_m:
            heights = np.random.default_rng([self.seed, 1]).uniform(0, self.roughness_m, _TILES)
            edges = _LEVEL_M + _TILE_M * np.arange(_TILES + 1)
            pieces += [((edges[i], z), (edges[i + 1], z)) for i, z in enumerate(heights)]
        x, far_m = pieces[-1][1][0], _RAMP_M if self.slope_rad else _FAR_M
        return np.array([*pieces, ((x, 0.0), (x + far_m, far_m * math.tan(self.slope_rad)))])


@dataclass(frozen=True)
class Trial:
    """One run of a `MujocoTwin`, from the model's first keyframe, or else its default pose.

    Attributes:
        duration_s: How long it lasts, unless the robot falls.
        commands: Pairs of (time in s, command), in order of time and from time 0. The controller
            reads the current one from `state.command`. It is a number or a tuple of numbers.
        pushes: Pairs of (time in s, impulse in N s). Each acts for 0.1 s on the torso's centre of
            mass. An impulse is a number along x, or a tuple (x, y, z).
        velocity_m_s: The forward speed at the start.
        drop_m: How far above its starting pose the robot is let go.
        ground: The terrain.
        steps: If set, the trial ends after this many steps.
        seed: Seeds the sensor noise, the dither and the randomised parameters.
        dither: For each entry of eta, the standard deviation of an offset that is drawn anew at
            each step. A fit needs it to tell the effect of eta from that of z.
    """

    duration_s: float
    commands: tuple[tuple[float, Any], ...] = ((0.0, 0.0),)
    pushes: tuple[tuple[float, Any], ...] = ()
    velocity_m_s: float = 0.0
    drop_m: float = 0.0
    ground: Ground = Ground()
    steps: int | None = None
    seed: int = 0
    dither: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < self.duration_s < math.inf:
            raise BadInputError(f"a trial lasts a positive, finite time, not {self.duration_s} s")
        times_s = [time_s for time_s, _ in self.commands]
        if times_s[:1] != [0] or times_s != sorted(times_s):
            raise BadInputError(f"a trial's commands must be in order from time 0, not {times_s}")
        if any(time_s < 0 for time_s, _ in self.pushes):
            raise BadInputError(f"a push cannot come before time 0: {self.pushes}")


class Fall(NamedTuple):
    """When and how a trial ended early. Steps are counted from 1."""

    time_s: float
    step: int
    cause: str

    def __str__(self) -> str:
        return f"falls at {self.time_s:.1f} s, in step {self.step}: {self.cause}"


class StepEnds(NamedTuple):
    """One row for each event that ended a step, such as a touchdown.

    Attributes:
        time_s: When it was sensed.
        centre_m: The true centre of mass then, [steps, 3].
        z, eta: The policy's input and output in the tick before, with any dither.
        reached_eta: What the robot achieved of that output.
    """

    time_s: np.ndarray
    centre_m: np.ndarray
    z: np.ndarray
    eta: np.ndarray
    reached_eta: np.ndarray


@dataclass(frozen=True, eq=False)
class Trace:
    """The outcome of a trial on a `MujocoTwin`.

    Attributes:
        fall: None if the robot stayed up.
        time_s, qpos: MuJoCo's pose, about every 40 ms.
        distance_m: How far the torso moved along x.
    """

    trial: Trial
    fall: Fall | None
    time_s: np.ndarray
    qpos: np.ndarray
    steps: StepEnds
    distance_m: float

    @property
    def upright(self) -> bool:
        """Whether the robot stayed up."""
        return self.fall is None

    @property
    def speeds_m_s(self) -> np.ndarray:
        """The mean forward speed of each whole step."""
        return np.diff(self.steps.centre_m[:, 0]) / np.diff(self.steps.time_s)

    @property
    def finished(self) -> bool:
        """Whether it ran for all its time or all its steps."""
        made_all = len(self.steps.time_s) >= (self.trial.steps or math.inf)
        return made_all or self.time_s[-1] > self.trial.duration_s - PUSH_S

    def undisturbed(self, notice_s: float, commands_move_z: bool = True) -> np.ndarray:
        """For each whole step, whether no push or new command came in it, or this long before.

        Without `commands_move_z`, a command that comes once the step has begun does not count.
        """
        began_s, until_s = self.steps.time_s[:-1], self.steps.time_s[1:]
        since_s, calm = began_s - notice_s, np.ones(len(until_s), bool)
        for time_s, _ in self.trial.pushes:
            calm &= (until_s < time_s) | (since_s > time_s + PUSH_S)
        for time_s, _ in self.trial.commands:
            calm &= ((until_s if commands_move_z else began_s) < time_s) | (since_s > time_s)
        return calm

    def figures(self) -> dict[str, Any]:
        """The trial in a few JSON values."""
        lasted = {"duration_s": float(self.time_s[-1]), "steps": len(self.steps.time_s)}
        fell = {"fall": self.fall._asdict()} if self.fall else {}
        return lasted | {"distance_m": self.distance_m} | fell
