"""Calibrating on the twin: the trials that excite its hops, and the fit to them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from pipeline.robots.archer.calibration.fit import checked_fit
from pipeline.robots.archer.calibration.hop_map import twin_map
from pipeline.robots.archer.calibration.record import Calibration
from pipeline.robots.archer.calibration.selection import steady
from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.twin import (
    ControllerConfig,
    Hops,
    Trial,
    TwinConfig,
    fly,
    hops_of,
    trimmed_settings,
)
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.model import Model, build_model
from pipeline.robots.archer.twin.trial import Ground
from pipeline.twin.calibration import cache_key
from robot.errors import BadInputError

_LAW = RoundLaw(0.1, 0.26, error_radius_m=1.3, fade_from_m_s=0.9, fade_to_m_s=1.25)
_TRIALS = 12
_DURATION_S = 8.0
_APEX_M = 0.665
_FASTEST_GOAL_M_S = 0.8
_OUTBOUND_S = 4.5
# The law trails a moving goal by about this long.
_LAG_S = 1.3
_DITHER_PERIOD_S = 0.6
_DITHER_M = (0.1, 0.3)

# The code that runs the trials and fits. A change to it calibrates again.
_CODE = (
    "pipeline/robots/archer/calibration/*.py",
    "pipeline/robots/archer/twin/*.py",
    "robot/*.py",
    "zdp_core/hopper/hop.py",
)
_TWIN_ADVICE = (
    "Check the parameters in [twin] and the gains in [controller], or give the model yourself in "
    "[hopper.model] with calibrate = false."
)


def calibration_trials() -> list[Trial]:
    """Each goal runs off at its own speed and stops, while wandering about that path.

    Under a fixed goal, lean follows velocity so closely that their effects cannot be told apart.
    The wandering dithers the lean, slowly enough for the body to be still at touchdown.
    """
    rng = np.random.default_rng(0)
    times = np.arange(0.0, _DURATION_S + _DITHER_PERIOD_S, _DITHER_PERIOD_S)
    path_s = np.minimum(times, _OUTBOUND_S) + _LAG_S * (times < _OUTBOUND_S)
    trials = []
    for index, share in enumerate(np.linspace(0.0, 1.0, _TRIALS)):
        heading = 2 * np.pi * 5 * index / _TRIALS
        velocity = share * _FASTEST_GOAL_M_S * np.array([np.cos(heading), np.sin(heading)])
        dither = np.interp(share, (0.0, 0.4), _DITHER_M) * rng.uniform(-1, 1, (len(times), 2))
        goals = np.column_stack([times, path_s[:, None] * velocity + dither]).tolist()
        trials.append(
            Trial(_DURATION_S, height_m=_APEX_M, goals=tuple(map(tuple, goals)), glide=True)
        )
    return trials


def twin_hops(twin: TwinConfig, controller: ControllerConfig) -> Hops:
    """The hops of those trials, with exact state. The fastest may end in a fall."""
    settings = replace(trimmed_settings(twin, controller), cruise_lean_s_m=0.0)
    outcomes = fly(twin.with_fixed_trim(), settings, _LAW, calibration_trials(), record_every=1)
    # The first landing is on a leg that has no preload yet.
    return Hops.join([hops_of(outcome.trace)[1:] for outcome in outcomes])


def calibrated(config: ArcherConfig, run_path: Path | None = None) -> ArcherConfig:
    """The config with its model and map fitted to its twin. A run keeps its first calibration."""
    return Calibration.kept(run_path, lambda: calibrate_twin(config)).applied_to(config)


def calibrate_twin(config: ArcherConfig) -> Calibration:
    """Run the config's twin through its controller and fit, unless the result is cached."""
    model = build_model(config.twin, Ground())

    def compute() -> Calibration:
        hops = twin_hops(config.twin, config.controller)
        usable = hops[steady(hops)]
        found, _ = checked_fit(usable, len(hops), model, "the twin", _TWIN_ADVICE, _TWIN_ADVICE)
        if not config.hopper.fits_map:
            return found
        try:
            return found.model_copy(update={"map": twin_map(config, found.model, usable)})
        except BadInputError as error:
            raise BadInputError(
                f"the twin makes too few steady hops for the hop map: {error}. Raise "
                "hopper.map.trials, or set it to 0 to plan on the spring-leg model."
            ) from error

    return Calibration.cached(_cache_key(config, model), compute)


def _cache_key(config: ArcherConfig, model: Model) -> str:
    return cache_key(
        model.mj,
        (file for pattern in _CODE for file in Path(__file__).parents[4].glob(pattern)),
        config.twin.model_dump_json(exclude={"mjcf", "noise", "spread", "learn_trim"}),
        config.controller.model_dump_json(exclude={"cruise_lean_s_m", "estimator"}),
        str(config.hopper.fits_map and config.hopper.map.trials),
    )
