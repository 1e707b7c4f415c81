"""ARCHER's config: the tables that every robot has, and `[hopper]`, `[controller]` and `[twin]`."""

from typing import Self

from pydantic import Field, model_validator

from pipeline.config.gates import CertificateConfig, GatesConfig, TwinGatesConfig
from pipeline.config.schema import HOPPER, BaseConfig, PolicyConfig, SolverConfig, SystemConfig
from pipeline.config.training import TrainConfig
from pipeline.robots.archer.config.hopper import HopperConfig
from pipeline.robots.archer.config.twin import ControllerConfig, TwinConfig
from robot.errors import BadInputError


class ArcherTwinGates(TwinGatesConfig):
    """The twin's gates, with sensor noise and the estimator."""

    drop_speed_m_s: float = Field(1.0, ge=0, le=10)
    """The largest initial speed of a drop, on each axis."""
    walks: int = Field(12, ge=0, le=1000)
    """Long runs of the `endurance` scenario. None may end in a fall."""
    walk_steps: int = Field(80, ge=10, le=100_000)
    """About how many hops each has."""
    mixed_starts: bool = True
    """Measure both pushes and settling from a low drop and from full hops."""
    pushes: int = Field(240, ge=0, le=100_000)
    """The most trials with a push on the way to a goal."""
    push_n_s: float = Field(3.0, gt=0, le=100)
    """The largest of those pushes."""
    min_push_survival: float = Field(0.95, gt=0, le=1)
    """The fraction of pushed trials that must end upright."""
    directions: int = Field(8, ge=1, le=360)
    """Directions of the 2 m and 10 m goals."""
    max_settling_s: float = Field(5.5, gt=0, lt=12)
    """The longest time allowed to settle within 0.1 m of a goal 2 m away."""
    max_parking_m: float = Field(0.03, gt=0, le=1)
    """The largest steady-state distance from the goal."""


class ArcherGates(GatesConfig):
    twin: ArcherTwinGates = ArcherTwinGates()
    """The twin's gates."""


class ArcherConfig(BaseConfig):
    """Its defaults are the `archer` preset."""

    train: TrainConfig = TrainConfig(
        steps=1200,
        decay_steps=1200,
        batch_size=256,
        shard_size=128,
        learning_rate=4e-3,
        warmup_steps=100,
        adam_beta2=0.95,
        pretrain_steps=100,
        price_error=False,
    )
    policy: PolicyConfig = PolicyConfig(hidden=(256, 256), activation="relu", hold_slope=False)
    solver: SolverConfig = SolverConfig(
        horizon=6, max_iterations=30, tolerance=2e-4, gradient="feedback", lanes=16, tries=3
    )
    system: SystemConfig = SystemConfig()
    hopper: HopperConfig = HopperConfig()
    controller: ControllerConfig = ControllerConfig()
    twin: TwinConfig = TwinConfig()
    gates: ArcherGates = ArcherGates(
        steps=40,
        max_jax_error=1e-5,
        max_invariance_error=0.005,
        max_unsolved_share=0.05,
        certificate=CertificateConfig(enabled=True, min_share=0.95, max_ball=0.01),
    )

    @property
    def is_hopper(self) -> bool:
        """Whether `[hopper]`, `[controller]` and `[twin]` apply."""
        return self.system.source == HOPPER

    @model_validator(mode="after")
    def _no_options(self) -> Self:
        if self.is_hopper and self.system.options:
            raise ValueError("the hopper takes no system.options: its settings are in [hopper]")
        return self


def archers(config: BaseConfig, what: str) -> ArcherConfig:
    """The config, for a command that serves ARCHER alone. `what` names the config in the error."""
    if not (isinstance(config, ArcherConfig) and config.is_hopper):
        raise BadInputError(f"this is for the hopper only, and {what} is not a hopper's config")
    return config
