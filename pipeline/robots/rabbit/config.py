"""RABBIT's config: every robot's tables, and `[body]`, `[gait]`, `[map]` and `[plan]`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from pipeline.config.fitted import MujocoTwinGates
from pipeline.config.gates import CertificateConfig, GatesConfig
from pipeline.config.schema import RobotConfig, SolverConfig
from pipeline.config.tables import Section
from pipeline.config.training import TrainConfig

SLOWEST_M_S, FASTEST_M_S = -0.5, 1.0
MAP_DEGREE, _TERMS = 3, 35
_Four = Annotated[tuple[float, ...], Field(min_length=4, max_length=4)]


class BodyConfig(Section):
    """The twin. The other parameters are those of Westervelt, Grizzle and Koditschek (2003)."""

    torso_kg: float = Field(20.0, ge=5, le=60)
    """The torso's mass."""
    torque_limit_nm: float = Field(150.0, ge=10, le=1000)
    """Of each hip and knee."""
    friction: float = Field(0.6, ge=0.1, le=2)
    """Between a foot and the ground."""
    angle_noise_rad: float = Field(1e-3, ge=0, le=0.1)
    """Of each measured angle."""
    rate_noise_rad_s: float = Field(0.02, ge=0, le=1)
    """Of each measured rate."""
    spread: float = Field(0.1, ge=0, le=0.5)
    """Masses and friction are drawn within this fraction of their nominal values."""


class GaitConfig(Section):
    """What the tracking controller holds."""

    step_s: float = Field(0.35, ge=0.2, le=0.8)
    """The time of a step."""
    height_m: float = Field(0.65, ge=0.5, le=0.72)
    """Of the centre of mass."""
    lift_m: float = Field(0.06, ge=0.02, le=0.2)
    """Of the swinging foot, at mid-step."""


class MapConfig(Section):
    """The step-to-step map that is fitted to the twin."""

    trials: int = Field(180, ge=20, le=10_000)
    """Walks of 8 s that it is fitted to."""
    terms: tuple[_Four, ...] = ()
    """Its coefficients. With none, it is fitted."""
    centres: _Four = (0.0,) * 4
    """The point about which it is expanded."""
    trim: _Four = (0.0,) * 4
    """The foothold and z (without the command) when stepping in place."""

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if len(self.terms) not in (0, _TERMS):
            raise ValueError(f"terms has {len(self.terms)} rows, and a step map has {_TERMS}")
        if any(self.trim + self.centres) and not self.terms:
            raise ValueError("the fit would overwrite centres and trim: give terms too")
        return self


class PlanConfig(Section):
    """The bounds, the cost and the region of the problem that is solved."""

    reach_m: float = Field(0.35, gt=0, le=0.6)
    """From the centre of mass to a foothold."""
    step_length_m: float = Field(0.68, gt=0, le=1.2)
    """From one foot to the other."""
    swing_speed_m_s: float = Field(3.5, gt=0, le=10)
    """The swinging foot's mean speed."""
    caution: float = Field(1.5, gt=0, le=1e3)
    """Weight on the foothold's error, relative to that on the velocity's."""
    free_change_m: float = Field(0.07, ge=0, le=0.6)
    """A soft limit on the foothold's distance from the one that would keep the speed. 0: none."""
    velocity_m_s: float = Field(1.4, ge=0.2, le=3)
    """The fastest state that is sampled."""


class RabbitTwinGates(MujocoTwinGates):
    """The twin's gates, with sensor noise."""

    push_n_s: float = Field(15.0, gt=0, le=200)
    """The largest of those pushes."""
    max_speed_error_m_s: float = Field(0.05, gt=0, le=1)
    """At any steady command."""
    max_settling_s: float = Field(2.0, gt=0, le=3)
    """To reach a new speed, at worst."""


class RabbitGates(GatesConfig):
    twin: RabbitTwinGates = RabbitTwinGates()
    """The twin's gates."""


class RabbitConfig(RobotConfig):
    """Its defaults are the `rabbit` preset."""

    train: TrainConfig = TrainConfig(batch_size=256, shard_size=128, price_error=False)
    solver: SolverConfig = SolverConfig(horizon=6, gradient="feedback")
    body: BodyConfig = BodyConfig()
    gait: GaitConfig = GaitConfig()
    map: MapConfig = MapConfig()
    plan: PlanConfig = PlanConfig()
    gates: RabbitGates = RabbitGates(
        # The corners of the sampled box hold states that no walk reaches.
        max_unsolved_share=0.05,
        certificate=CertificateConfig(enabled=True, min_share=0.5),
    )
