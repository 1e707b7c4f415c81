"""The tables of a robot whose step map is fitted to its MuJoCo twin."""

from pydantic import Field

from pipeline.config.gates import CertificateConfig, GatesConfig, TwinGatesConfig
from pipeline.config.schema import RobotConfig
from pipeline.config.tables import Section


class StepMapConfig(Section):
    """The polynomial from one step's eta and z to the next step's z."""

    trials: int = Field(90, ge=20, le=10_000)
    """Trials of 8 s that it is fitted to."""
    degree: int = Field(3, ge=1, le=5)
    """The highest total degree of a term."""
    terms: tuple[tuple[float, ...], ...] = ()
    """Its coefficients, a row for each term. With none, it is fitted."""
    centres: tuple[float, ...] = ()
    """The point about which it is expanded."""
    model_sha256: str = ""
    """A hash of the MuJoCo model that it was fitted to."""
    motion: tuple[float, ...] = ()
    """How that twin moved in one short trial."""
    mujoco: str = ""
    """The version of MuJoCo in that trial."""


class MujocoTwinGates(TwinGatesConfig):
    """The gates of a `MujocoTwin`."""

    pushes: int = Field(240, ge=1, le=100_000)
    """The most trials with a push."""
    push_n_s: float = Field(0.0, ge=0, le=10_000)
    """The largest of those pushes. 0: the twin's `push_n_s`."""
    min_push_survival: float = Field(0.95, gt=0, le=1)
    """The fraction of pushed trials that must end upright."""


class FittedGates(GatesConfig):
    twin: MujocoTwinGates = MujocoTwinGates()
    """The twin's gates."""


class FittedConfig(RobotConfig):
    """The config of a `FittedRobot`. Subclass it to add tables of your own."""

    map: StepMapConfig = StepMapConfig()
    gates: FittedGates = FittedGates(certificate=CertificateConfig(enabled=True))
