"""Fitting RABBIT's step map to its twin, and calibration.json."""

import json
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from pipeline.config.formats import refuse_newer
from pipeline.config.section import Section
from pipeline.robots.rabbit.config import FASTEST_M_S, MAP_DEGREE, MapConfig, RabbitConfig
from pipeline.robots.rabbit.laws import Clipped
from pipeline.robots.rabbit.twin.controller import Settings
from pipeline.robots.rabbit.twin.outcome import Outcome
from pipeline.robots.rabbit.twin.trial import PUSH_S, Trial
from pipeline.robots.rabbit.twin.walk import walk
from pipeline.storage import Store
from pipeline.twin import Conditions
from pipeline.twin.step_fit import StepFit, Steps, fit_steps
from robot.errors import BadInputError
from robot.text import read_text
from zdp_core.biped import INPUTS, OUTPUTS, gait_of

CALIBRATION_FILE = "calibration.json"
FORMAT_VERSION = 1
_DURATION_S, _LARGEST_PUSH_N_S = 8.0, 30.0
# The model lands where it was asked to, on time. Other steps are not its to predict.
_TRACKED_M, _ON_TIME_SHARE, _NOTICE_SHARE = 0.02, 0.1, 0.6
_REFITS, _KEPT_SHARE = 5, 0.9
_STEADY, _STEADY_WEIGHT, _RIDGE_STEPS = 0.08, 4, 15.0
_EXPLORING = Clipped(0.95, 1.0, 1.0, 1.35, 1.5, 0.35)


class Calibration(Section):
    """The map, the steps that it was fitted to, and the rms error of each output on other ones."""

    map: MapConfig
    steps: int
    held_out_error: dict[str, float]


def calibrated(config: RabbitConfig, run_path: Path | None) -> RabbitConfig:
    """The config with its step map. A run keeps the first one that it fitted."""
    if config.map.terms:
        return config
    if run_path is not None and (run_path / CALIBRATION_FILE).exists():
        found = read_calibration(run_path / CALIBRATION_FILE)
    else:
        found = _fit(config)
        record = {"format_version": FORMAT_VERSION, **found.model_dump(mode="json")}
        if run_path is not None:
            Store(run_path).write(CALIBRATION_FILE, (json.dumps(record) + "\n").encode())
    return config.model_copy(update={"map": found.map})


def read_calibration(path: Path) -> Calibration:
    """Raises BadInputError if the file is damaged, or of a newer format."""
    try:
        record = json.loads(read_text(path))
        refuse_newer(path, record.pop("format_version"), FORMAT_VERSION)
        found = Calibration.model_validate(record)
        if not found.map.terms:
            raise ValueError("no terms")
    except (ValueError, ValidationError, KeyError, TypeError, AttributeError) as error:
        raise BadInputError(
            f"{path} is damaged. Restore it, or delete it to fit the step map again."
        ) from error
    return found


def _fit(config: RabbitConfig) -> Calibration:
    """Explore with sensor noise. The errors are on every fourth walk, fitted without it."""
    settings, trials = Settings.of(config), _exploring_trials(config.map.trials)
    outcomes = walk(config.body, settings, _EXPLORING.law(settings), trials, Conditions())
    each = [_usable_steps(outcome, settings.step_s) for outcome in outcomes]
    steps = Steps.join(each)
    unseen = np.repeat(np.arange(len(each)) % 4 == 3, [part.size for part in each])
    try:
        errors = _without_skids(steps.picked(~unseen)).errors(steps.picked(unseen))
        fitted = _without_skids(steps).map
        trim = gait_of(fitted, 0.0)
    except (BadInputError, ValueError) as error:
        falls = sum(not outcome.upright for outcome in outcomes)
        raise BadInputError(
            f"the twin gives no step map: {error}. It fell in {falls} of {len(trials)} walks. "
            "Check that the motors in [body] can make the steps that [gait] asks for."
        ) from error
    return Calibration(
        map=MapConfig(
            trials=config.map.trials,
            terms=np.round(fitted.rows(), 6).tolist(),
            centres=np.round(fitted.centres, 6).tolist(),
            trim=np.round(trim, 6).tolist(),
        ),
        steps=steps.size,
        held_out_error={name: round(error, 5) for name, (error, _) in errors.items()},
    )


def _without_skids(steps: Steps) -> StepFit:
    """Fit again and again, to the steps that the last fit explains best.

    A foot that skids makes a step that no smooth map follows, and would pull the gaits off.
    """
    fit = fit_steps(steps, MAP_DEGREE, _RIDGE_STEPS, keep_offset=True)
    # A step that ends as it began belongs to a gait. Those decide the speed, and count for more.
    change = np.abs([steps.after[name] - value for name, value in steps.z.items()]).sum(axis=(0, 1))
    counts = np.where(change < _STEADY, _STEADY_WEIGHT, 1)
    for _ in range(_REFITS):
        miss = np.abs(fit.map({**steps.eta, **steps.z})["velocity"] - steps.after["velocity"])[0]
        kept = np.repeat(np.arange(steps.size), counts * (miss <= np.quantile(miss, _KEPT_SHARE)))
        fit = fit_steps(steps.picked(kept), MAP_DEGREE, _RIDGE_STEPS, keep_offset=True)
    return fit


def _exploring_trials(count: int) -> list[Trial]:
    """Pushes, and commands that jump about, a little beyond those that are trained.

    A third of the walks are steady instead, since the gaits have to be the most exact part.
    """
    steady = (1.1 * FASTEST_M_S * np.linspace(-1, 1, count // 3)).tolist()
    trials = [Trial(_DURATION_S, ((0.0, speed),), seed=i) for i, speed in enumerate(steady)]
    for index in range(len(trials), count):
        rng = np.random.default_rng([8, index])
        times_s = np.cumsum([0.0, *rng.uniform(0.3, 1.5, 16)]).tolist()
        speeds = (1.2 * FASTEST_M_S * rng.uniform(-1, 1, len(times_s))).tolist()
        push_times_s = np.cumsum(rng.uniform(1.5, 4.0, 3)).tolist()
        impulses = (_LARGEST_PUSH_N_S * rng.uniform(-1, 1, 3)).tolist()
        commands, pushes = (
            zip(times_s, speeds, strict=True),
            zip(push_times_s, impulses, strict=True),
        )
        trials.append(Trial(_DURATION_S, tuple(commands), tuple(pushes), seed=index))
    return trials


def _usable_steps(outcome: Outcome, step_s: float) -> Steps:
    """The steps that began and ended where they were asked to, and that no push disturbed."""
    down = outcome.touchdowns
    before = np.column_stack([down.asked_m, down.z[:, :3]])[:-1]
    after = np.column_stack([down.z[1:, :3], outcome.speeds_m_s])
    tracked = np.abs(down.asked_m - down.foothold_m) < _TRACKED_M
    usable = (
        tracked[:-1] & tracked[1:] & (np.abs(np.diff(down.time_s) / step_s - 1) < _ON_TIME_SHARE)
    )
    # A foothold that was asked for late is reached only in part, and with a foot that still moves.
    asked_s = down.time_s[:-1] - _NOTICE_SHARE * step_s
    for time_s, _ in outcome.trial.pushes:
        usable &= (down.time_s[1:] < time_s) | (asked_s > time_s + PUSH_S)
    for time_s, _ in outcome.trial.commands:
        usable &= (down.time_s[:-1] < time_s) | (asked_s > time_s)
    (eta, *z), ends = (
        [(name, table[usable, i][None]) for i, name in enumerate(names)]
        for names, table in ((INPUTS, before), (OUTPUTS, after))
    )
    return Steps(dict([eta]), dict(z), {}, dict(ends))
