"""All that the stages ask of a robot. Importing this loads neither JAX nor MuJoCo."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from pipeline.config.loading import NEUTRAL_TABLES
from pipeline.config.robots import robot_class, robot_name
from pipeline.config.schema import BaseConfig, RobotConfig
from robot.errors import BadInputError

if TYPE_CHECKING:
    from pipeline.pages.page import Html
    from pipeline.twin import Twin
    from pipeline.twin.fit_to_logs import TwinFit
    from zdp_core import Region, System


class Recalibration(NamedTuple):
    """What `zdp calibrate` found.

    Attributes:
        config: The config with the fitted model in it.
        record: The fit as JSON values.
        text: The same for people.
        notes: Sentences on anything that the user should know besides.
        twin_fit: What logs told of the twin, if it was fitted to any.
    """

    config: Any
    record: dict[str, Any]
    text: str
    notes: Sequence[str] = ()
    twin_fit: TwinFit | None = None


class Robot(ABC):
    """A robot: its config tables, the `System` that is trained on, and perhaps a full-body twin.

    Name a subclass in a config as `robot = "file.py:Class"`. Only `system` is required. To fit
    the model to a MuJoCo twin, subclass `FittedRobot` instead.

    Attributes:
        config_class: The config's schema. Subclass `RobotConfig` to add tables or change defaults.
        default_tables: The older way to change defaults. If a subclass sets it, the keys that it
            leaves out have the values that suit ARCHER. Prefer `config_class`.
        unused_tables: Tables of the config that a report leaves out.
        config: The run's config, an instance of that class.
    """

    config_class: ClassVar[type[BaseConfig]] = RobotConfig
    default_tables: ClassVar[dict[str, dict[str, Any]]] = NEUTRAL_TABLES
    unused_tables: ClassVar[frozenset[str]] = frozenset()

    def __init__(self, config: Any) -> None:
        self.config = config

    @abstractmethod
    def system(self) -> System:
        """The model that iLQR solves and the policy is trained on."""

    def twin(self) -> Twin | None:
        """The full-body simulation that the exported policy is gated on, if there is one."""
        return None

    def calibrated(self, run_path: Path | None) -> Self:
        """The robot with its model fitted. Keep the fit in `run_path` for a resume to reuse."""
        return self

    def check_current(self) -> None:  # noqa: B027
        """Raise BadInputError if the calibration is of a file that has since changed.

        The run is then neither trained nor published, but can still be judged and reported.
        """

    def recalibrated(self, logs: Sequence[Path], say: Callable[[str], None]) -> Recalibration:
        """Fit the model anew for `zdp calibrate`: to these logs, or with none to the twin."""
        raise BadInputError("this robot has no fitted model, so there is nothing to calibrate")

    def fitted_to_logs(self, logs: Sequence[Path], say: Callable[[str], None]) -> Any:
        """The config with its model fitted to these flight logs. `say` prints progress."""
        raise BadInputError("this robot's model cannot be fitted to flight logs")

    def retrained_on_logs(self, logs: Sequence[Path], say: Callable[[str], None]) -> Recalibration:
        """`fitted_to_logs`, with what the new run is to keep of the fit.

        Its `record` becomes the run's calibration.json, unless it is empty.
        """
        return Recalibration(self.fitted_to_logs(logs, say), {}, "")

    def checked_system(self, run_path: Path | None) -> System:
        """`system`, checked for the usual mistakes, and against the one that the run began with."""
        from pipeline.systems.loading import checked

        return checked(self.system, self.config.robot, run_path)

    def twin_for(self, manifest: dict[str, Any]) -> Twin | None:
        """The twin that `zdp simulate` runs a controller on. By default the robot calibrates first.

        `manifest` is that of the policy's bundle, or {} if there is no bundle.
        """
        return self.calibrated(None).twin()

    @property
    def controller(self) -> Any:
        """The tracking controller's settings, or None. Their `to_dict()` goes into the manifest."""
        return None

    def smaller_region(self) -> dict[str, Any]:
        """Config changes that shrink the region, suggested when it holds unrecoverable states."""
        return {}

    def model_record(self) -> dict[str, Any]:
        """The description of the model that goes into the manifest, as JSON values."""
        return {"source": self.config.robot}

    def model_error(self, run_path: Path) -> Region | None:
        """The measured rms error of the model's next z, or None if it was not measured.

        It has the same balls as the system's region. The proof then also covers such an error.
        """
        return None

    def start_region(self) -> Region | None:
        """The region in which z lies at a trial's first step, with the system's region's balls.

        The proof under `model_error` tries to cover this region as well as the trained one.
        """
        return None

    def onnx_metadata(self) -> dict[str, Any]:
        """More metadata for the ONNX file, as JSON values."""
        return {}

    def calibration_section(self, run_path: Path) -> list[Html]:
        """The report's section on the run's calibration."""
        return []


def robot_of(config: BaseConfig) -> Robot:
    """The robot that a config names."""
    return robot_class(robot_name(config.as_tables()))(config)
