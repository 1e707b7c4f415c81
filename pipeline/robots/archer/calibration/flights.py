"""The flights that the twin makes to be calibrated."""

from dataclasses import replace

import numpy as np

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

_LAW = RoundLaw(0.1, 0.26, error_radius_m=1.3, fade_from_m_s=0.9, fade_to_m_s=1.25)
_FLIGHTS = 12
_DURATION_S = 8.0
_APEX_M = 0.665
_FASTEST_GOAL_M_S = 0.8
_OUTBOUND_S = 4.5
# The law trails a moving goal by about this long.
_LAG_S = 1.3
_DITHER_PERIOD_S = 0.6
_DITHER_M = (0.1, 0.3)


def calibration_trials() -> list[Trial]:
    """Each goal runs off at its own speed and stops, while wandering about that path.

    Under a fixed goal, lean follows velocity so closely that their effects cannot be told apart.
    The wandering dithers the lean, slowly enough for the body to be still at touchdown.
    """
    rng = np.random.default_rng(0)
    times = np.arange(0.0, _DURATION_S + _DITHER_PERIOD_S, _DITHER_PERIOD_S)
    path_s = np.minimum(times, _OUTBOUND_S) + _LAG_S * (times < _OUTBOUND_S)
    trials = []
    for index, share in enumerate(np.linspace(0.0, 1.0, _FLIGHTS)):
        heading = 2 * np.pi * 5 * index / _FLIGHTS
        velocity = share * _FASTEST_GOAL_M_S * np.array([np.cos(heading), np.sin(heading)])
        dither = np.interp(share, (0.0, 0.4), _DITHER_M) * rng.uniform(-1, 1, (len(times), 2))
        goals = np.column_stack([times, path_s[:, None] * velocity + dither]).tolist()
        trials.append(
            Trial(_DURATION_S, height_m=_APEX_M, goals=tuple(map(tuple, goals)), glide=True)
        )
    return trials


def twin_hops(twin: TwinConfig, controller: ControllerConfig) -> Hops:
    """The hops of those flights, with exact state. The fastest flights may end in a fall."""
    settings = replace(trimmed_settings(twin, controller), cruise_lean_s_m=0.0)
    outcomes = fly(twin.with_fixed_trim(), settings, _LAW, calibration_trials(), record_every=1)
    # The first landing is on a leg that has no preload yet.
    return Hops.join([hops_of(outcome.trace)[1:] for outcome in outcomes])
