"""What a calibration found: as calibration.json keeps it, and as it is shown."""

from typing import Any, ClassVar

from pipeline.config.tables import Section
from pipeline.pages.tables import text_table
from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.config.hopper import MapConfig, ModelConfig
from pipeline.twin.calibration import CalibrationRecord

ERROR_HEADER = ("On held-out hops", "Error, rms", "Measured, rms")
_QUANTITIES = {
    "travel_m": ("travel to the next touchdown", "m"),
    "velocity_m_s": ("velocity at the next touchdown", "m/s"),
    "flight_time_s": ("flight time", "s"),
    "liftoff_lean_rad": ("lean at lift-off", "rad"),
    "liftoff_rate_rad_s": ("lean rate at lift-off", "rad/s"),
}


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


class Calibration(CalibrationRecord):
    """A fitted model, and how well it predicts one hop ahead on hops that it was not fitted to.

    Attributes:
        hops: All whole hops that were found. Only the steady ones are fitted or held out.
        fastest_m_s: The fastest steady touchdown. Beyond it, the model extrapolates.
        held_out_size: The measured quantities themselves, to judge `held_out_error` by.
        map: None if only the spring-leg model was fitted.
    """

    newest_format: ClassVar[int] = 2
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
        return super().as_record() | ({} if self.map else {"format_version": 1})

    def check(self) -> None:
        self.applied_to(ArcherConfig())
        # A key that is missing would otherwise take its default without a word.
        if self.model.model_fields_set != set(ModelConfig.model_fields):
            raise ValueError("the model lacks a key")


def coverage(calibration: Calibration) -> str:
    """Which hops the model rests on, in a few sentences."""
    text = (
        f"Of {calibration.hops} hops, {calibration.fitted_hops} steady ones were fitted and "
        f"{calibration.held_out_hops} held out, at speeds up to {calibration.fastest_m_s} m/s."
    )
    if fit := calibration.map:
        text += (
            f" The hop map was fitted to {fit.hops} hops of the twin, up to {fit.fastest_m_s} m/s."
            f" It predicts the next velocity to {fit.velocity_error_m_s:.3f} m/s rms, and to"
            f" {fit.full_velocity_error_m_s:.3f} if it is also given the hidden state."
        )
        text += f" {fit.logged_hops} logged hops then corrected it." if fit.logged_hops else ""
    return text


def error_rows(calibration: Calibration) -> list[tuple[str, str, str]]:
    """Each quantity's name, its held-out error and its own size."""
    error, size = dict(calibration.held_out_error), dict(calibration.held_out_size)
    return [
        (name, f"{error[key]:.3f} {unit}", f"{size[key]:.3f} {unit}")
        for key, (name, unit) in _QUANTITIES.items()
    ]


def as_text(calibration: Calibration) -> str:
    """What `zdp calibrate` prints."""
    model = calibration.model.model_dump(mode="json", exclude={"calibrate"})
    parameters = text_table([(key, str(value)) for key, value in model.items()])
    errors = text_table([ERROR_HEADER, *error_rows(calibration)])
    return "\n\n".join([parameters, errors, coverage(calibration)])
