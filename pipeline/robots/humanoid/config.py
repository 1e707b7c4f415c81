"""A humanoid's config: every robot's tables, and `[twin]`, `[gait]`, `[plan]` and `[body]`."""

from typing import Annotated

from pydantic import Field

from pipeline.config.fitted import MujocoTwinGates
from pipeline.config.gates import CertificateConfig, GatesConfig
from pipeline.config.schema import PolicyConfig, RobotConfig, SolverConfig
from pipeline.config.tables import Section
from pipeline.config.training import TrainConfig

SPEED_KEYS = ("forward_m_s", "sideways_m_s", "turning_rad_s")
_Positive = Annotated[float, Field(gt=0)]


class TwinConfig(Section):
    """The robot's file, corrections to what is found in it, and the world that it walks in."""

    mjcf: str = ""
    """The robot's MJCF or URDF. With none, it is the built-in robot."""
    feet: tuple[str, ...] = Field((), max_length=2)
    """The two bodies that are the feet, if they are not found."""
    sole_m: tuple[_Positive, ...] = Field((), max_length=2)
    """The length and the width of a sole, in place of those found."""
    posture: dict[str, float] = Field({})
    """Angles of joints outside the legs, by name or by a pattern such as "*elbow*"."""
    torque_nm: dict[str, Annotated[float, Field(ge=0)]] = Field({})
    """Torque limits in place of the file's, likewise. 0 locks a joint outside the legs."""
    speed_rad_s: dict[str, _Positive] = Field({})
    """Speed limits in place of the file's, likewise."""
    friction: float = Field(0.8, ge=0.2, le=2)
    """Between a foot and the ground."""
    delay_s: float = Field(0.004, ge=0, le=0.05)
    """From reading the sensors to the motors' answer."""
    noise: float = Field(1.0, ge=0, le=10)
    """A factor on all sensor noise."""
    spread: float = Field(0.1, ge=0, le=0.5)
    """Masses and friction are drawn within this fraction of their nominal values."""


class GaitConfig(Section):
    """How the robot walks. A speed of 0 is worked out on the twin."""

    hip_height: float = Field(0.93, ge=0.7, le=0.97)
    """Of the hips, as a fraction of the straight leg."""
    forward_m_s: float = Field(0.0, ge=0, le=3)
    """The fastest command. Backward, it is half of that. 0: up to 1 m/s."""
    sideways_m_s: float = Field(0.0, ge=0, le=1)
    """The fastest sideways command. 0: up to 0.3 m/s."""
    turning_rad_s: float = Field(0.0, ge=0, le=2)
    """The fastest turn. 0: up to 0.8 rad/s."""


class PlanConfig(Section):
    """The cost of the problem that is solved. The foothold's squared error has a weight of 1."""

    capture_weight: float = Field(10.0, gt=0, le=1e3)
    """On the capture point's squared error."""
    time_weight: float = Field(6.0, gt=0, le=1e3)
    """On the step time's squared error, in m^2/s^2."""


class BodyConfig(Section):
    """What zdp made of the file and measured on the twin. It fills this table itself."""

    mjcf: str = ""
    """The model that the twin and the controller use. It needs no other file."""
    found: tuple[str, ...] = ()
    """What was found in the file, and what was assumed."""
    keys_sha256: str = ""
    """A hash of the keys that it was made with. If they change, it is made again."""
    file_sha256: str = ""
    """A hash of the file."""
    speeds: tuple[_Positive, ...] = Field((), max_length=3)
    """The fastest forward, sideways and turning commands."""
    push_n_s: float = Field(0.0, ge=0)
    """A push that the step-time search bears from any side, at any command."""


class HumanoidTwinGates(MujocoTwinGates):
    """The twin's gates, with sensor noise and delay."""

    drops: int = Field(40, ge=10, le=100_000)
    """The most random starts to run."""
    push_n_s: float = Field(0.0, ge=0, le=10_000)
    """The largest of those pushes. 0: `body.push_n_s`."""
    max_speed_error: float = Field(0.05, gt=0, le=1)
    """In steady walking, in m/s or rad/s."""


class HumanoidGates(GatesConfig):
    twin: HumanoidTwinGates = HumanoidTwinGates()
    """The twin's gates."""


class HumanoidConfig(RobotConfig):
    """Its defaults are the `humanoid` preset."""

    train: TrainConfig = TrainConfig(
        steps=5000,
        decay_steps=5000,
        batch_size=64,
        shard_size=64,
        learning_rate=5e-3,
        warmup_steps=50,
        adam_beta2=0.99,
        pretrain_steps=0,
        checkpoint_every=1250,
        max_unsolved_share=0.4,
    )
    solver: SolverConfig = SolverConfig(
        horizon=3, max_iterations=8, tolerance=0.05, gradient="feedback", lanes=16, tries=2
    )
    policy: PolicyConfig = PolicyConfig(hidden=(64, 64, 64), activation="relu", hold_slope=False)
    twin: TwinConfig = TwinConfig()
    gait: GaitConfig = GaitConfig()
    plan: PlanConfig = PlanConfig()
    body: BodyConfig = BodyConfig()
    gates: HumanoidGates = HumanoidGates(
        certificate=CertificateConfig(enabled=True, min_share=0.5, max_ball=0.3, time_limit_s=900.0)
    )
