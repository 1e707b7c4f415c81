"""What a calibration found, and calibration.json."""

import json
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pipeline.config.formats import refuse_newer
from pipeline.config.section import Section
from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.config.hopper import MapConfig, ModelConfig
from robot.errors import BadInputError
from robot.text import read_text

CALIBRATION_FILE = "calibration.json"
FORMAT_VERSION = 2


class Errors(Section):
    """Root mean squares over hops: of a vector's length, or of the flight time."""

    travel_m: float
    velocity_m_s: float
    flight_time_s: float
    liftoff_lean_rad: float
    liftoff_rate_rad_s: float


class MapFit(Section):
    """The hop map that was fitted to the twin.

    Attributes:
        terms, carry: As in `[hopper.map]`.
        full_terms: The map that also takes the wheels' momentum and the vertical speed, less
            `usual_falling_m_s`.
        velocity_error_m_s, full_velocity_error_m_s: Of each, rms, on trials that were held out.
        slow_miss: How the twin's own slow hops would correct the first row of `terms`.
        logged_hops: How many hops of a real robot have corrected `terms` since.
    """

    terms: tuple[tuple[float, ...], ...]
    carry: float
    full_terms: tuple[tuple[float, ...], ...]
    usual_falling_m_s: float
    hops: int
    fastest_m_s: float
    velocity_error_m_s: float
    full_velocity_error_m_s: float
    slow_miss: tuple[float, ...] = (0.0,) * 9
    logged_hops: int = 0


class Calibration(Section):
    """A fitted model, and how well it predicts one hop ahead on hops that it was not fitted to.

    Attributes:
        hops: All whole hops that were found. Only the steady ones are fitted or held out.
        fastest_m_s: The fastest steady touchdown. Beyond it, the model extrapolates.
        held_out_size: The measured quantities themselves, to judge `held_out_error` by.
        map: None if only the spring-leg model was fitted.
    """

    model: ModelConfig
    hops: int
    fitted_hops: int
    held_out_hops: int
    fastest_m_s: float
    held_out_error: Errors
    held_out_size: Errors
    map: MapFit | None = None

    def applied_to(self, config: ArcherConfig) -> ArcherConfig:
        """The config with this model, and with this map or none."""
        fitted = self.map.model_dump(include={"terms", "carry"}) if self.map else {"terms": ()}
        hop_map = MapConfig.model_validate(config.hopper.map.model_dump() | fitted)
        hopper = config.hopper.model_copy(update={"model": self.model, "map": hop_map})
        return config.model_copy(update={"hopper": hopper})

    def as_record(self) -> dict[str, Any]:
        """Without a map it is of format 1, which an earlier zdp reads too."""
        version = FORMAT_VERSION if self.map else 1
        return {"format_version": version, **self.model_dump(mode="json", exclude_none=True)}

    def as_bytes(self) -> bytes:
        return (json.dumps(self.as_record(), indent=2) + "\n").encode()


def read_calibration(path: Path) -> Calibration:
    """Raises BadInputError if the file is damaged, or of a newer format."""
    damaged = BadInputError(
        f"{path} is damaged. Restore it, or delete it to calibrate again: the model may then "
        "differ from the one that was trained on."
    )
    try:
        record = json.loads(read_text(path))
    except ValueError as error:
        raise damaged from error
    version = record.pop("format_version", None) if isinstance(record, dict) else None
    if not isinstance(version, int):
        raise damaged
    refuse_newer(path, version, FORMAT_VERSION)
    try:
        calibration = Calibration.model_validate(record)
        calibration.applied_to(ArcherConfig())
    except ValidationError as error:
        raise damaged from error
    # A key that is missing would otherwise take its default without a word.
    if calibration.model.model_fields_set != set(ModelConfig.model_fields):
        raise damaged
    return calibration
