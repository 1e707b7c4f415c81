"""Calibrating on a real robot's logs, and balancing the twin as that robot is."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from pipeline.config import config_from_dict, load_config
from pipeline.config.tables import differences, flattened, merged, nested
from pipeline.robots.archer.calibration.fit import checked_fit
from pipeline.robots.archer.calibration.from_twin import calibrate_twin
from pipeline.robots.archer.calibration.hop_map import corrected_by_logs
from pipeline.robots.archer.calibration.record import Calibration
from pipeline.robots.archer.calibration.selection import FEWEST_FOR_A_TRIM, logged_hops
from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.flight_logs import read_flight
from pipeline.robots.archer.twin import Trace, TwinConfig, measure_trim
from pipeline.robots.archer.twin.model import build_model
from pipeline.robots.archer.twin.trial import Ground
from robot import archer
from robot.errors import BadInputError

_CLOSE_ENOUGH_RAD = 0.0005
_LARGEST_OFFSET_M = 0.05
_CORRECTIONS = 4

_HEIGHT_SHARES = (0.6, 1.5)
_WHAT_TO_FLY = (
    "Log at least 60 hops on level ground, and move the goal by 0.5 to 1 m in a new direction "
    "every 2 to 3 s. Several logs can be given at once."
)
_WHAT_TO_CHECK = "Check that the log's velocities and attitudes are in one world frame, z up."


def from_logs(
    config: ArcherConfig, logs: Sequence[Path], say: Callable[[str], None]
) -> tuple[Calibration, ArcherConfig, list[str]]:
    """The fit, the config with it, and notes on what became of the controller and the trim."""
    traces, stances = [], set[str]()
    for log in logs:
        say(f"Reading {log}")
        flight = read_flight(log)
        traces.append(flight.trace)
        stances |= flight.stances
        for note in flight.notes:
            say(f"  {note}")
    config, notes = _as_flown(config, stances)
    calibration, trim_fitted = _fit_logs(config, traces)
    if not trim_fitted:
        whose = "the twin's measured one" if config.hopper.model.calibrate else "the config's"
        kept = (
            f"The trim was not fitted: it is {whose}, and the twin is unchanged. Fitting it needs "
            f"{FEWEST_FOR_A_TRIM} steady hops from logs that give it: those of `python -m robot "
            "run`, or the lab's of 2024 or of branch TRO."
        )
        return calibration, calibration.applied_to(config), [*notes, kept]
    config, remark = _balanced(calibration.applied_to(config))
    return calibration, config, [*notes, remark] if remark else notes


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
    """One model for all these logs. A log cannot tell the mass, so it is the twin's.

    If the logs cannot give the trim, it is the config's, or else the twin's measured one. The hop
    map is the twin's, corrected by the logs.
    """
    return _fit_logs(config, traces)[0]


def _fit_logs(config: ArcherConfig, traces: Sequence[Trace]) -> tuple[Calibration, bool]:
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
    if (
        len(hops)
        and (lean := np.median(np.linalg.norm(hops.lean_rad, axis=1))) > archer.FALLEN_TILT_RAD
    ):
        raise BadInputError(
            f"the robot touches down leaning by {lean:.2f} rad, which no hopping robot does. Check "
            "that the log's z is up, and the order of its quaternions: x, y, z, w in a CSV file."
        )
    source = "the log" if len(traces) == 1 else "the logs"
    advice = _WHAT_TO_FLY, f"{_WHAT_TO_CHECK} {_WHAT_TO_FLY}"
    calibration, trims = checked_fit(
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


def _balanced(config: ArcherConfig) -> tuple[ArcherConfig, str | None]:
    """The config with its twin's centre of mass moved to suit its trim, and a note if need be.

    A bundle carries one trim, and the gates start the twin with it. Until the twin has learned its
    own, each 0.001 rad between the two parks it about a centimetre from its goal.
    """
    wanted = np.array(config.hopper.model.trim_rad)
    own = measure_trim(config.twin, config.controller)
    if np.abs(wanted - own).max() <= _CLOSE_ENOUGH_RAD:
        return config, None
    differs = f"The twin's own trim is ({own[0]:.4f}, {own[1]:.4f}) rad."
    twin = None if config.twin.mjcf else _moved(config, wanted, np.array(own))
    if twin is None:
        return config, (
            f"{differs} Move its centre of mass until the two agree, or it will park off its "
            "goal in the gates."
        )
    note = (
        f"{differs} So that the gates test a robot balanced like this one, the config sets "
        f"twin.body.torso_centre_of_mass_m = {list(twin.body.torso_centre_of_mass_m)}."
    )
    return config.model_copy(update={"twin": twin}), note


def _moved(config: ArcherConfig, wanted: np.ndarray, trim: np.ndarray) -> TwinConfig | None:
    twin, body = config.twin, config.twin.body
    total_kg = body.torso_mass_kg + 3 * body.wheel_mass_kg + body.foot_mass_kg
    # The trim puts the centre of mass above the foot. The lever is rough, hence the loop.
    lever_m = archer.LEG_LENGTH_M - archer.LEG_TRAVEL_M / 2
    for _ in range(_CORRECTIONS):
        *level, height = twin.body.torso_centre_of_mass_m
        x, y = (level - (wanted - trim) * lever_m * total_kg / body.torso_mass_kg).round(5).tolist()
        if max(abs(x), abs(y)) > _LARGEST_OFFSET_M:
            return None
        moved = body.model_copy(update={"torso_centre_of_mass_m": (x, y, height)})
        twin = twin.model_copy(update={"body": moved})
        trim = np.array(measure_trim(twin, config.controller))
        if np.abs(wanted - trim).max() <= _CLOSE_ENOUGH_RAD / 2:
            return twin
    return None
