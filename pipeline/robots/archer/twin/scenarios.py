"""Each experiment by name: its trial, and what counts as passing it."""

import math
from functools import partial
from typing import Any

import numpy as np

from pipeline.robots.archer.config.twin import TwinConfig
from pipeline.robots.archer.twin import courses
from pipeline.robots.archer.twin.flight import SETTLED_M, Outcome, Watch, fly
from pipeline.robots.archer.twin.per_hop import OncePerHop
from pipeline.robots.archer.twin.plant import Plant
from pipeline.twin import Conditions, Scenario, Verdict
from robot import archer
from robot.controller import ControllerSettings, Law
from robot.errors import BadInputError

_CORNER_M = 0.15
_STATION_WINDOW_S = 5.0
_ENDURANCE_PUSH_N_S = 2.0


def _settles(outcome: Outcome) -> tuple[bool, str]:
    if math.isinf(outcome.settling_s):
        return False, f"ends {outcome.trace.distance_m[-1]:.2f} m from the goal"
    return True, f"settles in {outcome.settling_s:.1f} s"


def _arrives(outcome: Outcome) -> tuple[bool, str]:
    if math.isinf(outcome.settling_s):
        return _settles(outcome)
    return True, f"at most {outcome.trace.distance_m.max():.2f} m from the goal"


def _reaches_corners(outcome: Outcome) -> tuple[bool, str]:
    times = courses.SQUARE_SIDE_S * np.arange(1, len(courses.SQUARE_CORNERS_M) + 1)
    miss = np.interp(times, outcome.trace.time_s, outcome.trace.distance_m).max()
    most = outcome.trace.distance_m.max()
    return bool(
        miss <= _CORNER_M
    ), f"within {100 * most:.0f} cm, corners within {100 * miss:.1f} cm"


def _keeps_station(outcome: Outcome) -> tuple[bool, str]:
    trace = outcome.trace
    last = trace.position_m[trace.time_s >= trace.time_s[-1] - _STATION_WINDOW_S, :2]
    drift = np.linalg.norm(last[-1] - last[0])
    if drift > SETTLED_M:
        return False, f"drifts at {drift / _STATION_WINDOW_S:.2f} m/s"
    return True, f"holds {trace.distance_m[-1]:.2f} m from the goal"


def _stays_on_beam(outcome: Outcome) -> tuple[bool, str]:
    trace, geometry = outcome.trace, outcome.geometry
    # Contact is too soft to tell beam from floor by the foot's height.
    (beam,) = outcome.trial.ground.blocks
    foot = trace.foot_of(geometry)[trace.contact, :2] - beam.centre_m[:2]
    off = (np.abs(foot) > np.add(beam.half_size_m[:2], geometry.foot_radius_m)).any(axis=1)
    if off.any():
        return False, f"steps off at {trace.time_s[trace.contact][off][0]:.1f} s"
    if math.isinf(outcome.settling_s):
        return _settles(outcome)
    return True, f"foot within {1000 * np.abs(foot[:, 1]).max():.0f} mm of the middle"


def _endures(hops: int, push_n_s: float, outcome: Outcome) -> tuple[bool, str]:
    made = min(outcome.hops, hops)
    return made == hops, f"{made} hops, pushed by up to {push_n_s:g} N s"


def scenarios(hops: int = Conditions.hops, push_n_s: float | None = None) -> dict[str, Scenario]:
    """All of them, with an endurance run of this many hops and pushes up to this size."""
    push_n_s = _ENDURANCE_PUSH_N_S if push_n_s is None else push_n_s
    if not math.isfinite(push_n_s):
        raise BadInputError(f"a push must be a finite number of N s, not {push_n_s}")
    return {
        "setpoint": Scenario(courses.set_point, _settles),
        "square": Scenario(courses.square, _reaches_corners),
        "pushes": Scenario(courses.pushes, _arrives),
        "treadmill": Scenario(courses.treadmill, _keeps_station),
        "stairs": Scenario(courses.stairs, _arrives),
        "rough": Scenario(courses.rough, _arrives),
        "beam": Scenario(courses.beam, _stays_on_beam),
        "endurance": Scenario(
            partial(courses.endurance, hops=hops, push_n_s=push_n_s),
            partial(_endures, hops, push_n_s),
            hops,
        ),
    }


def _until_hops(hops: int, also: Watch | None) -> Watch:
    touchdowns, last_contact_s = 0, -math.inf

    def watch(plant: Plant) -> bool:
        nonlocal touchdowns, last_contact_s
        if plant.state.contact:
            touchdowns += plant.state.time_s - last_contact_s > archer.SHORTEST_FLIGHT_S
            last_contact_s = plant.state.time_s
        return touchdowns > hops or bool(also and also(plant))

    return watch


def play(
    twin: TwinConfig,
    settings: ControllerSettings,
    law: Law | OncePerHop,
    scenario: Scenario,
    seed: int = 0,
    watch: Watch | None = None,
    **options: Any,
) -> tuple[Outcome, Verdict]:
    """Fly it once and judge it. `options` are those of `fly`."""
    if scenario.hops is not None:
        watch = _until_hops(scenario.hops, watch)
    (outcome,) = fly(twin, settings, law, [scenario.trial(seed)], watch=watch, **options)
    end_s = outcome.trace.time_s[-1]
    if not outcome.upright:
        return outcome, Verdict(False, f"falls at {end_s:.1f} s, hop {outcome.hops}")
    if scenario.hops is None and end_s < outcome.trial.duration_s - 0.1:
        return outcome, Verdict(False, f"stopped at {end_s:.1f} s")
    return outcome, Verdict(*scenario.judge(outcome))
