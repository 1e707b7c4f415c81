"""The hop map over the whole range of speeds: the trials that show it, and their hops as steps."""

import cmath
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

import cluster
from pipeline.robots.archer.calibration.fit import (
    linearised,
    measured,
    spring_leg_velocity,
    trimmed_leg,
)
from pipeline.robots.archer.calibration.record import MapFit
from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.config.hopper import MAP_DEGREE, ModelConfig, hop_map_of
from pipeline.robots.archer.twin import Hops, Trial
from pipeline.robots.archer.twin.flight import fly_for_hops
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.model import geometry_of, packed
from pipeline.robots.archer.twin.trial import Push
from pipeline.twin.step_fit import StepFit, Steps, fit_steps, split_by_trial
from robot import archer, wheels
from robot.elementwise import ARRAYS
from robot.rotations import from_lean, from_yaw, multiply, rotate
from zdp_core.hopper.polynomial_map import INPUTS, OUTPUTS
from zdp_core.step_map import StepMap

HIDDEN = {"momentum_n_m_s": 2, "falling_m_s": 1}
_DURATION_S = 6.0
_FASTEST_START_M_S = 1.3
_LARGEST_PUSH_N_S = 3.0
_CRUISE_M_S = 0.6
# The model lands at the lean that was asked for. Hops that miss it by more are not its to predict.
_TRACKED_RAD, _TRACKED_RAD_S, _FASTEST_M_S = 0.04, 0.8, 1.5


def exploring_trials(count: int) -> list[Trial]:
    """Starts at any speed and height, with goals that jump about, and pushes."""
    trials = []
    for index in range(count):
        rng = np.random.default_rng([8, index])

        def within(length: float, rng: np.random.Generator = rng) -> tuple[float, float]:
            point = cmath.rect(rng.uniform(0.0, length), rng.uniform(0.0, math.tau))
            return point.real, point.imag

        goal_times = np.cumsum([0.0, *rng.uniform(0.8, 3.0, 7)]).tolist()
        push_times = np.cumsum(rng.uniform(1.0, 4.0, 3)).tolist()
        trials.append(
            Trial(
                _DURATION_S,
                velocity_m_s=within(_FASTEST_START_M_S),
                height_m=rng.uniform(0.5, 0.68),
                goals=tuple((time_s, *within(4.0)) for time_s in goal_times),
                pushes=tuple(Push(time_s, within(_LARGEST_PUSH_N_S)) for time_s in push_times),
            )
        )
    return trials


def _exploring_law(model: ModelConfig) -> RoundLaw:
    """By the spring-leg model, each hop takes away most of any error in speed, but not all."""
    by_lean, by_speed = linearised(model)
    braking, pull = 0.9, 0.8
    radius_m = _CRUISE_M_S * braking / pull
    return RoundLaw(pull / by_lean, (by_speed - 1 + braking) / by_lean, radius_m, 0.8, 1.4)


def steps_of(hops: Hops, trims: np.ndarray) -> Steps:
    """`trims` is [2, hops] or [2, 1], in radians. Momentum is signed like the lean's rate."""
    attitude = multiply(from_lean(ARRAYS, tuple(hops.lean_rad.T)), from_yaw(ARRAYS, hops.yaw_rad))
    x, y, _ = rotate(attitude, wheels.momentum(tuple(hops.wheel_speeds_rad_s.T)))
    momentum = np.stack([y, -x]) + archer.INERTIA_KG_M2[0] * hops.lean_rate_rad_s.T
    travel, velocity, flight, leg, leg_rate, _ = measured(hops, trims).values()
    return Steps(
        {"leg": trimmed_leg(hops.lean_rad, hops.yaw_rad, trims)[:2]},
        {"velocity": hops.velocity_m_s.T},
        dict(zip(HIDDEN, (momentum, hops.vertical_speed_m_s[None]), strict=True)),
        dict(zip(OUTPUTS, (travel, velocity, leg, leg_rate, flight), strict=True)),
    )


def next_velocity_m_s(
    model: Mapping[str, Any], hops: Hops, trim_rad: Sequence[float]
) -> np.ndarray:
    """What a manifest's `model` predicts for each hop, [n, 2]. The leans still hold this trim."""
    leg, velocity = (
        trimmed_leg(hops.lean_rad, hops.yaw_rad, np.reshape(trim_rad, (2, 1))),
        hops.velocity_m_s.T,
    )
    if model["kind"] == "fitted_map":
        after = hop_map_of(model["map"]["terms"])({"leg": leg[:2], "velocity": velocity})
        return np.transpose(after["velocity_m_s"])
    figures = {key: model[key] for key in ModelConfig.model_fields.keys() - {"calibrate"}}
    return spring_leg_velocity(ModelConfig(calibrate=False, **figures), leg, velocity).T


def _usable_steps(trial: Trial, hops: Hops, trim_rad: tuple[float, float]) -> Steps:
    """The tracked hops that no push disturbed, each with the momentum that it hands on."""
    steps = steps_of(hops, np.array(trim_rad)[:, None])
    handed_on = np.roll(steps.hidden["momentum_n_m_s"], -1, axis=1)
    usable = (
        (np.linalg.norm(hops.lean_rad - hops.desired_lean_rad, axis=1) < _TRACKED_RAD)
        & (np.linalg.norm(hops.lean_rate_rad_s, axis=1) < _TRACKED_RAD_S)
        & (np.linalg.norm(hops.velocity_m_s, axis=1) < _FASTEST_M_S)
        & (np.arange(len(hops)) < len(hops) - 1)
    )
    ends_s = hops.time_s + hops.stance_s + hops.flight_s
    for push in trial.pushes:
        usable &= (ends_s < push.time_s) | (hops.time_s > push.time_s + push.duration_s)
    return steps._replace(after={**steps.after, "momentum_n_m_s": handed_on}).picked(usable)


def twin_map(config: ArcherConfig, model: ModelConfig, slow: Hops) -> MapFit:
    """Explore with exact state, and fit. The errors are on every fourth trial, fitted without.

    `slow` are steady hops of the twin, such as a log would hold.
    """
    twin, trials = config.twin.with_fixed_trim(), exploring_trials(config.hopper.map.trials)
    settings = config.controller.settings(model.trim_rad, twin.torque_limit_nm, geometry_of(twin))
    fly = partial(fly_for_hops, packed(twin), settings, _exploring_law(model))
    half = len(trials) // 2
    first, second = cluster.run_before_training(fly, [trials[:half], trials[half:]])
    each = [_usable_steps(*one, model.trim_rad) for one in zip(trials, first + second, strict=True)]
    steps, (fitted, held_out) = Steps.join(each), split_by_trial(each)
    fit = fit_steps(steps, MAP_DEGREE, symmetric=True)
    held_out = held_out._replace(after={"velocity_m_s": held_out.after["velocity_m_s"]})
    errors = fit_steps(fitted, MAP_DEGREE, symmetric=True).errors(held_out)["velocity_m_s"]
    found = MapFit(
        terms=_rounded(fit.map),
        carry=round(min(max(fit.full.slope("momentum_n_m_s", "momentum_n_m_s"), 0.0), 1.0), 2),
        full_terms=_rounded(fit.full),
        usual_falling_m_s=fit.full.centres[0],
        hops=steps.size,
        fastest_m_s=round(float(np.linalg.norm(steps.z["velocity"], axis=0).max()), 2),
        velocity_error_m_s=round(errors[0], 4),
        full_velocity_error_m_s=round(errors[1], 4),
    )
    slow_miss = _miss(found, slow, np.array(model.trim_rad)[:, None])
    return found.model_copy(update={"slow_miss": slow_miss})


def corrected_by_logs(twin: MapFit, hops: Hops, trims: np.ndarray) -> MapFit:
    """The twin's map, changed by as much as a robot's steady hops differ from the twin's own."""
    first = np.add(twin.terms[0], _miss(twin, hops, trims)) - twin.slow_miss
    terms = (tuple(first.round(4).tolist()), *twin.terms[1:])
    return twin.model_copy(update={"terms": terms, "logged_hops": len(hops)})


def _miss(twin: MapFit, hops: Hops, trims: np.ndarray) -> tuple[float, ...]:
    """What these hops would add to the linear terms."""
    outputs, centres = OUTPUTS | {"momentum_n_m_s": 2}, [twin.usual_falling_m_s]
    fit = StepFit(
        hop_map_of(twin.terms),
        StepMap.from_rows(INPUTS | HIDDEN, outputs, MAP_DEGREE, twin.full_terms, centres),
    )
    return _rounded(fit.correction(steps_of(hops, trims)))[0]


def _rounded(step_map: StepMap) -> tuple[tuple[float, ...], ...]:
    return tuple(tuple(round(value, 4) + 0.0 for value in row) for row in step_map.rows())
