"""From the twin, from flight logs or from a run's record, to a calibration that can be trusted."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pipeline.robots.archer.calibration.cache import cached
from pipeline.robots.archer.calibration.fit import fit_with_trims
from pipeline.robots.archer.calibration.flights import twin_hops
from pipeline.robots.archer.calibration.hop_map import corrected_by_logs, twin_map
from pipeline.robots.archer.calibration.logged_hops import logged_hops
from pipeline.robots.archer.calibration.record import (
    CALIBRATION_FILE,
    Calibration,
    read_calibration,
)
from pipeline.robots.archer.calibration.selection import lack_of_excitation, steady
from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.twin import Hops, Trace, measure_trim
from pipeline.robots.archer.twin.model import Model, build_model
from pipeline.robots.archer.twin.trial import Ground
from pipeline.storage import Store
from robot.archer import FALLEN_TILT_RAD
from robot.errors import BadInputError

# A model is refused if its held-out error in velocity is above this share of the velocity.
_LARGEST_ERROR_SHARE = 0.4
_HEIGHT_SHARES = (0.6, 1.5)
_WHAT_TO_FLY = (
    "Fly at least 60 hops on level ground, and move the goal by 0.5 to 1 m in a new direction "
    "every 2 to 3 s. Several logs can be given at once."
)
_WHAT_TO_CHECK = "Check that the log's velocities and attitudes are in one world frame, z up."
_TWIN_ADVICE = (
    "Check the figures in [twin] and the gains in [controller], or give the model yourself in "
    "[hopper.model] with calibrate = false."
)


def calibrated(config: ArcherConfig, run_path: Path | None = None) -> ArcherConfig:
    """The config with its model and map fitted to its twin. A run keeps its first calibration."""
    if run_path is not None and (run_path / CALIBRATION_FILE).exists():
        return read_calibration(run_path / CALIBRATION_FILE).applied_to(config)
    calibration = calibrate_twin(config)
    if run_path is not None:
        Store(run_path).write(CALIBRATION_FILE, calibration.as_bytes())
    return calibration.applied_to(config)


def calibrate_twin(config: ArcherConfig) -> Calibration:
    """Fly the config's twin through its controller and fit, unless the result is cached."""
    model = build_model(config.twin, Ground())

    def compute() -> Calibration:
        hops = twin_hops(config.twin, config.controller)
        usable = hops[steady(hops)]
        found, _ = _checked_fit(usable, len(hops), model, "the twin", _TWIN_ADVICE, _TWIN_ADVICE)
        if not config.hopper.fits_map:
            return found
        try:
            return found.model_copy(update={"map": twin_map(config, found.model, usable)})
        except BadInputError as error:
            raise BadInputError(
                f"the twin makes too few steady hops for the hop map: {error}. Raise "
                "hopper.map.trials, or set it to 0 to plan on the spring-leg model."
            ) from error

    return cached(config, model.mj, compute)


def calibrate_logs(config: ArcherConfig, traces: Sequence[Trace]) -> Calibration:
    """One model for all these flights. A log cannot tell the mass, so it is the twin's.

    If the logs cannot give the trim, it is the config's, or else the twin's measured one. The hop
    map is the twin's, corrected by the logs.
    """
    return fit_logs(config, traces)[0]


def fit_logs(config: ArcherConfig, traces: Sequence[Trace]) -> tuple[Calibration, bool]:
    """`calibrate_logs`, and whether its trim was fitted."""
    logged, model = logged_hops(traces), build_model(config.twin, Ground())
    hops = logged.found
    lowest, highest = (share * model.leg_length_m for share in _HEIGHT_SHARES)
    if len(hops) and not lowest < (height := np.median(hops.height_m)) < highest:
        raise BadInputError(
            f"the robot touches down at z = {height:.3g}, and the twin's leg is "
            f"{model.leg_length_m:.3g} m long. A log's z must be the torso's height above the "
            "floor, in metres."
        )
    if len(hops) and (lean := np.median(np.linalg.norm(hops.lean_rad, axis=1))) > FALLEN_TILT_RAD:
        raise BadInputError(
            f"the robot touches down leaning by {lean:.2f} rad, which no hopping robot does. Check "
            "that the log's z is up, and the order of its quaternions: x, y, z, w in a CSV file."
        )
    source = "the log" if len(traces) == 1 else "the logs"
    advice = _WHAT_TO_FLY, f"{_WHAT_TO_CHECK} {_WHAT_TO_FLY}"
    calibration, trims = _checked_fit(
        logged.steady, len(hops), model, source, *advice, logged.groups
    )
    if config.hopper.fits_map and (of_twin := calibrate_twin(config).map):
        corrected = corrected_by_logs(of_twin, logged.steady, trims)
        calibration = calibration.model_copy(update={"map": corrected})
    if logged.give_trim:
        return calibration, True
    had = config.hopper.model
    trim_rad = measure_trim(config.twin, config.controller) if had.calibrate else had.trim_rad
    kept = calibration.model.model_copy(update={"trim_rad": trim_rad})
    return calibration.model_copy(update={"model": kept}), False


def _checked_fit(
    usable: Hops,
    found: int,
    model: Model,
    source: str,
    if_unexcited: str,
    if_unexplained: str,
    groups: np.ndarray | None = None,
) -> tuple[Calibration, np.ndarray]:
    if lack := lack_of_excitation(usable, groups):
        raise BadInputError(
            f"too little excitation to calibrate: in the {found} hops of {source}, {lack}. "
            f"{if_unexcited}"
        )
    mass_kg = float(model.mj.body_subtreemass[model.torso])
    calibration, trims = fit_with_trims(usable, mass_kg, found, groups)
    error, size = calibration.held_out_error.velocity_m_s, calibration.held_out_size.velocity_m_s
    if not error <= _LARGEST_ERROR_SHARE * size:
        raise BadInputError(
            f"the hop model does not explain {source}: on held-out hops it misses the next "
            f"velocity by {error:.3f} m/s rms, of {size:.3f}. {if_unexplained}"
        )
    return calibration, trims
