"""RABBIT's experiments: what happens in each, and what counts as passing."""

import math
from functools import partial

import numpy as np

from pipeline.robots.rabbit.config import FASTEST_M_S
from pipeline.robots.rabbit.measures import command_at, reaching_s
from pipeline.robots.rabbit.twin.outcome import Outcome
from pipeline.robots.rabbit.twin.trial import Ground, Trial
from pipeline.twin import Conditions, Scenario

ENDURANCE_PUSH_N_S = 15.0
_PUSH_N_S, _SLOPE_RAD, _ROUGHNESS_M = 20.0, math.radians(5), 0.03
_CROSSING_M_S, _CROSSING_S, _CROSSED_M = 0.6, 15.0, 5.0


def scenarios(conditions: Conditions, step_s: float) -> dict[str, Scenario]:
    steps = conditions.hops
    push_n_s = ENDURANCE_PUSH_N_S if conditions.push_n_s is None else conditions.push_n_s
    return {
        "setpoint": Scenario(_set_point, _reaches_and_stops),
        "pushes": Scenario(_pushes, _recovers),
        "slope": Scenario(lambda seed: _crossing(Ground(_SLOPE_RAD), seed), _crosses),
        "rough": Scenario(lambda seed: _crossing(Ground(0.0, _ROUGHNESS_M, seed), seed), _crosses),
        "endurance": Scenario(
            partial(_endurance, steps, step_s, push_n_s), partial(_endures, push_n_s), steps
        ),
    }


def _set_point(seed: int) -> Trial:
    return Trial(8.0, ((0.0, 0.0), (1.0, FASTEST_M_S), (5.0, 0.0)), seed=seed)


def _reaches_and_stops(outcome: Outcome) -> tuple[bool, str]:
    going_s, stopping_s = reaching_s(outcome, 1), reaching_s(outcome, 2)
    if math.isinf(going_s + stopping_s):
        return False, "never holds 1 m/s" if math.isinf(going_s) else "does not stop"
    return True, f"reaches 1 m/s in {going_s:.2f} s, and stops in {stopping_s:.2f} s"


def _pushes(seed: int) -> Trial:
    """From behind and from ahead, at rest and then at speed."""
    times_s = (np.array([2, 5, 10, 13]) + np.random.default_rng([seed, 6]).random(4)).tolist()
    pushes = tuple((time_s, (-1) ** i * _PUSH_N_S) for i, time_s in enumerate(times_s))
    return Trial(18.0, ((0.0, 0.0), (8.0, 0.75)), pushes, seed=seed)


def _recovers(outcome: Outcome) -> tuple[bool, str]:
    if math.isinf(reaching_s(outcome)):
        return False, "does not regain its speed"
    return True, f"regains its speed after 4 pushes of {_PUSH_N_S:g} N s"


def _crossing(ground: Ground, seed: int) -> Trial:
    return Trial(_CROSSING_S, ((0.0, _CROSSING_M_S),), ground=ground, seed=seed)


def _crosses(outcome: Outcome) -> tuple[bool, str]:
    distance_m = outcome.figures()["distance_m"]
    return distance_m >= _CROSSED_M, f"walks {distance_m:.1f} m in {_CROSSING_S:g} s"


def _endurance(steps: int, step_s: float, push_n_s: float, seed: int) -> Trial:
    """Every 3 to 6 s a new command, and as often a push of half to all of `push_n_s`."""
    duration_s = 2 * step_s * (steps + 2)
    # One row of draws for each event, so that a shorter run is the beginning of a longer one.
    draws = np.random.default_rng([seed, 7]).random((math.ceil(duration_s / 3), 5))
    command_times_s, push_times_s = np.cumsum(3 + 3 * draws[:, :2], axis=0).T.tolist()
    impulses = push_n_s * (1 + draws[:, 3]) / 2 * np.sign(draws[:, 4] - 0.5)
    commands = zip(command_times_s, map(command_at, draws[:, 2].tolist()), strict=True)
    pushes = zip(push_times_s, impulses.tolist(), strict=True)
    return Trial(duration_s, ((0.0, 0.0), *commands), tuple(pushes), steps=steps, seed=seed)


def _endures(push_n_s: float, outcome: Outcome) -> tuple[bool, str]:
    made = min(len(outcome.touchdowns.time_s), outcome.trial.steps or 0)
    return made == outcome.trial.steps, f"{made} steps, pushed by up to {push_n_s:g} N s"
