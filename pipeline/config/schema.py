"""The whole config. Its defaults are the `archer` preset."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pipeline.config.gates import GatesConfig
from pipeline.config.hopper import HopperConfig
from pipeline.section import Section
from pipeline.training.config import ClusterConfig, TrainConfig
from pipeline.twin.config import ControllerConfig, TwinConfig

HOPPER = "hopper"
_MOST_KNOTS_IN_A_SHARD = 2**21


class SystemConfig(Section):
    """Which robot to train for."""

    source: str = Field(
        HOPPER,
        pattern=rf"^({HOPPER}|.+:\w+)$",
        description='"hopper", or a `System` named as "module:Class" or "file.py:Class".',
    )
    options: dict[str, Any] = Field({}, description="Keyword arguments for that class.")


class SolverConfig(Section):
    """iLQR."""

    horizon: int = Field(10, ge=1, le=1000, description="Inputs in a plan.")
    max_iterations: int = Field(30, ge=1, le=1000, description="For each sample.")
    tolerance: float = Field(
        2e-4, gt=0, le=1, description="A plan is solved when no input would change by more."
    )
    gradient: Literal["exact", "feedback"] = Field(
        "feedback", description="With the curvature of dynamics and bounds, or iLQR's own gain."
    )
    lanes: int = Field(
        32, ge=1, le=65_536, description="Samples worked on at once. On a GPU, use the shard size."
    )


class PolicyConfig(Section):
    """The network."""

    hidden: tuple[Annotated[int, Field(ge=1, le=4096)], ...] = Field(
        (256, 256), min_length=1, max_length=8, description="Widths of the hidden layers."
    )
    activation: Literal["relu", "tanh"] = Field("relu", description="Of the hidden layers.")


class Config(Section):
    """Everything that decides what a run computes."""

    system: SystemConfig = SystemConfig()
    train: TrainConfig = TrainConfig()
    cluster: ClusterConfig = ClusterConfig()
    policy: PolicyConfig = PolicyConfig()
    solver: SolverConfig = SolverConfig()
    hopper: HopperConfig = HopperConfig()
    controller: ControllerConfig = ControllerConfig()
    twin: TwinConfig = TwinConfig()
    gates: GatesConfig = GatesConfig()

    @property
    def is_hopper(self) -> bool:
        """Whether `[hopper]`, `[controller]` and `[twin]` apply."""
        return self.system.source == HOPPER

    @model_validator(mode="after")
    def _check(self) -> Self:
        knots = self.train.shard_size * self.solver.horizon
        if knots > _MOST_KNOTS_IN_A_SHARD:
            raise ValueError(
                f"train.shard_size times solver.horizon is {knots}, above the limit of "
                f"{_MOST_KNOTS_IN_A_SHARD} that keeps a worker in memory. Use smaller shards"
            )
        if self.is_hopper and self.system.options:
            raise ValueError("the hopper takes no system.options: its settings are in [hopper]")
        return self
