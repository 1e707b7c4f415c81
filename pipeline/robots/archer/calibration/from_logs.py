"""Calibrating on a real robot's logs: first the twin, and then the model."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pipeline.config import config_from_dict, load_config
from pipeline.config.tables import differences, flattened, merged, nested
from pipeline.robots.archer.calibration.fit import check_excited, checked_fit
from pipeline.robots.archer.calibration.from_twin import calibrate_twin
from pipeline.robots.archer.calibration.hop_map import corrected_by_logs
from pipeline.robots.archer.calibration.record import Calibration
from pipeline.robots.archer.calibration.selection import FEWEST_FOR_A_TRIM, LoggedHops, logged_hops
from pipeline.robots.archer.calibration.twin_fit import fitted_twin
from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.config.hopper import MapConfig, ModelConfig
from pipeline.robots.archer.flight_logs import read_flight
from pipeline.robots.archer.twin import Trace, measure_trim
from pipeline.robots.archer.twin.model import build_model
from pipeline.robots.archer.twin.trial import Ground
from pipeline.twin.fit_to_logs import TwinFit
from robot import archer
from robot.errors import BadInputError

_HEIGHT_SHARES = (0.6, 1.5)
_WHAT_TO_FLY = (
    "Log at least 60 hops on level ground, and move the goal by 0.5 to 1 m in a new direction "
    "every 2 to 3 s, as robot/calibration_waypoints.csv does. Several logs can be given at once."
)
_WHAT_TO_CHECK = "Check that the log's velocities and attitudes are in one world frame, z up."


class FromLogs(NamedTuple):
    """The config for the robot that flew.

    Attributes:
        calibration: The model in that config. None if it is still to be fitted to the new twin.
        twin_fit: None if the config's gates run no twin.
        notes: What became of the controller and the trim.
    """

    config: ArcherConfig
    calibration: Calibration | None
    twin_fit: TwinFit | None
    notes: list[str]


def from_logs(config: ArcherConfig, logs: Sequence[Path], say: Callable[[str], None]) -> FromLogs:
    """Fit the twin to the logs. The hop map then comes from that twin, like any other.

    A config that has no hop map, or no twin that can be changed, gets `calibrate_logs` instead.
    """
    traces, stances = [], set[str]()
    for log in logs:
        say(f"Reading {log}")
        flight = read_flight(log)
        traces.append(flight.trace)
        stances |= flight.stances
        for note in flight.notes:
            say(f"  {note}")
    config, notes = _as_flown(config, stances)
    logged, twin_fit = _checked_hops(config, traces), None
    if config.gates.twin.enabled:
        say("Fitting the twin to the logs")
        twin, twin_fit = fitted_twin(config.twin, traces)
        config = config_from_dict(config.as_tables() | {"twin": twin.model_dump(mode="json")})
    keeps_own_trim = not (logged.give_trim or config.hopper.model.calibrate)
    if not logged.give_trim:
        whose = "the config's" if keeps_own_trim else "the twin's measured one"
        notes.append(
            f"The trim was not fitted: it is {whose}. Fitting it needs {FEWEST_FOR_A_TRIM} steady "
            "hops from logs that give it: those of `python -m robot run`, or the lab's of 2024 or "
            "of branch TRO."
        )
    if twin_fit and twin_fit.parameters and config.hopper.fits_map and not keeps_own_trim:
        anew = {"model": ModelConfig(), "map": MapConfig(trials=config.hopper.map.trials)}
        config = config.model_copy(update={"hopper": config.hopper.model_copy(update=anew)})
        return FromLogs(config, None, twin_fit, notes)
    calibration = calibrate_logs(config, traces)
    return FromLogs(calibration.applied_to(config), calibration, twin_fit, notes)


def _as_flown(config: ArcherConfig, stances: set[str]) -> tuple[ArcherConfig, list[str]]:
    """The stance servo changes every hop, so hops say little about the other kind of controller."""
    with_servo = {stance == "servo" for stance in stances}
    if with_servo <= {config.controller.stance == "servo"}:
        return config, []
    if len(with_servo) > 1:
        raise BadInputError(
            "some of these hops were flown with the stance servo and some without, and no one "
            "model fits both. Give logs of one kind."
        )
    if True in with_servo:
        raise BadInputError(
            "these hops were flown with the stance servo, and the config has controller.stance = "
            f'"{config.controller.stance}". Use the config of the policy that flew them.'
        )
    default, lab, own = (
        load_config().as_tables(),
        load_config("lab").as_tables(),
        config.as_tables(),
    )
    for key in set(differences(default, lab)) - set(differences(default, own)):
        own = merged(own, nested(key, flattened(lab)[key]))
    note = (
        "These hops were flown without the stance servo, so the config now has the controller, the "
        "cost and the gates of the preset `lab`. To fit the default controller, fly a policy of "
        "the preset `archer` with `python -m robot run`, and give that log."
    )
    return config_from_dict(own), [note]


def calibrate_logs(config: ArcherConfig, traces: Sequence[Trace]) -> Calibration:
    """One spring-leg model for all these logs, with the twin's mass. The twin is not fitted.

    If the logs cannot give the trim, it is the config's, or else the twin's measured one. The hop
    map is the twin's, corrected by the logs.
    """
    logged, model = _checked_hops(config, traces), build_model(config.twin, Ground())
    advice = _WHAT_TO_FLY, f"{_WHAT_TO_CHECK} {_WHAT_TO_FLY}"
    calibration, trims = checked_fit(
        logged.steady, len(logged.found), model, _named(traces), *advice, logged.groups
    )
    if config.hopper.fits_map and (of_twin := calibrate_twin(config).map):
        corrected = corrected_by_logs(of_twin, logged.steady, trims)
        calibration = calibration.model_copy(update={"map": corrected})
    if logged.give_trim:
        return calibration
    had = config.hopper.model
    trim_rad = measure_trim(config.twin, config.controller) if had.calibrate else had.trim_rad
    kept = calibration.model.model_copy(update={"trim_rad": trim_rad})
    return calibration.model_copy(update={"model": kept})


def _checked_hops(config: ArcherConfig, traces: Sequence[Trace]) -> LoggedHops:
    """Raises BadInputError for hops that no hopper makes, or that vary too little."""
    logged, model = logged_hops(traces), build_model(config.twin, Ground())
    hops = logged.found
    lowest, highest = (share * model.leg_length_m for share in _HEIGHT_SHARES)
    if len(hops) and not lowest < (height := np.median(hops.height_m)) < highest:
        raise BadInputError(
            f"the robot touches down at z = {height:.3g}, and the twin's leg is "
            f"{model.leg_length_m:.3g} m long. A log's z must be the torso's height above the "
            "floor, in metres."
        )
    if (
        len(hops)
        and (lean := np.median(np.linalg.norm(hops.lean_rad, axis=1))) > archer.FALLEN_TILT_RAD
    ):
        raise BadInputError(
            f"the robot touches down leaning by {lean:.2f} rad, which no hopping robot does. Check "
            "that the log's z is up, and the order of its quaternions: x, y, z, w in a CSV file."
        )
    check_excited(logged.steady, len(hops), _named(traces), _WHAT_TO_FLY, logged.groups)
    return logged


def _named(traces: Sequence[Trace]) -> str:
    return "the log" if len(traces) == 1 else "the logs"
