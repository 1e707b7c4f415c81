"""The tables that every robot's config has."""

import zlib
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pipeline.config.gates import GatesConfig
from pipeline.config.tables import Section
from pipeline.config.training import ClusterConfig, TrainConfig

HOPPER = "hopper"
_MOST_KNOTS_IN_A_SHARD = 2**21


class SystemConfig(Section):
    """What to train for, in a config that names no `robot`."""

    source: str = Field(HOPPER, pattern=rf"^({HOPPER}|.+:\w+)$")
    """The word "hopper", or a `System` named as "module:Class" or "file.py:Class"."""
    options: dict[str, Any] = Field({})
    """Keyword arguments for that class."""
    parted_pair: Literal["cheapest", "next"] = "cheapest"
    """If the split into LQR's slow and fast modes would separate a complex pair: use the invariant
    subspace of least cost, or the next slowest one."""


class SolverConfig(Section):
    """iLQR."""

    horizon: int = Field(0, ge=0, le=1000)
    """Time steps in a plan. 0: derived."""
    max_iterations: int = Field(100, ge=1, le=1000)
    """Most iterations for one sample."""
    tolerance: float = Field(0.0, ge=0, le=1)
    """A plan is solved when no input would change by more. 0: derived."""
    gradient: Literal["exact", "feedback"] = "exact"
    """How the optimal input is differentiated: with the curvature of the dynamics and bounds, or by
    iLQR's feedback gain, which is quicker and approximate."""
    lanes: int = Field(32, ge=1, le=65_536)
    """Samples that a CPU worker iterates in parallel. A GPU worker takes all of its own."""
    tries: int = Field(1, ge=1, le=8)
    """Step lengths that the line search tries at once."""


class PolicyConfig(Section):
    """The network."""

    hidden: tuple[Annotated[int, Field(ge=1, le=4096)], ...] = Field(
        (64, 64), min_length=1, max_length=8
    )
    """Widths of the hidden layers."""
    # Every kink of a ReLU would be a jump in the input of a continuous system.
    activation: Literal["relu", "tanh"] = "tanh"
    """The hidden layers' activation."""
    hold_slope: bool = True
    """Fix the policy's slope at the origin to LQR's."""


class BaseConfig(Section):
    """Everything that decides what a run computes. Each robot adds tables of its own.

    The defaults suit any small system, whose horizon, tolerances and limits are then derived.
    """

    train: TrainConfig = TrainConfig()
    cluster: ClusterConfig = ClusterConfig()
    policy: PolicyConfig = PolicyConfig()
    solver: SolverConfig = SolverConfig()
    gates: GatesConfig = GatesConfig()

    def as_tables(self) -> dict[str, Any]:
        """Every key and its value, as a run's config.toml and a manifest hold them."""
        return self.model_dump(mode="json", round_trip=True)

    @property
    def seeded_gates(self) -> Any:
        """`gates` with the seed that they draw from. A mixed one is above all that searches use."""
        if not self.gates.mix_run_seed:
            return self.gates
        mixed = zlib.crc32(f"{self.gates.seed} {self.train.seed}".encode())
        return self.gates.model_copy(update={"seed": 2**29 + mixed % 2**29})

    @model_validator(mode="after")
    def _check(self) -> Self:
        knots = self.train.shard_size * self.solver.horizon
        if knots > _MOST_KNOTS_IN_A_SHARD:
            raise ValueError(
                f"train.shard_size times solver.horizon is {knots}, above the limit of "
                f"{_MOST_KNOTS_IN_A_SHARD} that keeps a worker in memory. Use smaller shards"
            )
        return self


class RobotConfig(BaseConfig):
    """The config of a `Robot`. Subclass it to add tables, which are subclasses of `Section`.

    To change a default, give the table an instance: `gates: GatesConfig = GatesConfig(steps=60)`.
    """

    robot: str
    """A folder of `pipeline/robots/`, or "file.py:Class"."""
