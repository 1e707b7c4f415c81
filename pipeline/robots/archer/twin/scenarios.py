"""The paper's experiments: the trial of each, and what counts as passing it.

The paper gives few dimensions. The rest are ours.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from pipeline.robots.archer.config.twin import TwinConfig
from pipeline.robots.archer.twin.flight import SETTLED_M, Outcome, Watch, fly
from pipeline.robots.archer.twin.ground import BELT_HEIGHT_M
from pipeline.robots.archer.twin.loop import OncePerHop
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.trial import DROP_HEIGHT_M, Block, Ground, Push, Trial
from pipeline.twin import Conditions, Scenario, Verdict
from robot import archer
from robot.controller import ControllerSettings, Law

_INCH_M = 0.0254
_MILE_PER_HOUR_M_S = 0.44704
_WALK_M_S = 0.2
_START_S, _REST_S = 2.0, 8.0

_SQUARE_CORNERS_M = ((1.0, 0.0), (1.0, 1.0), (0.0, 1.0), (0.0, 0.0)) * 2
_SQUARE_SIDE_S = 6.0
BEAM_HEIGHT_M = 1.5 * _INCH_M
# No hop takes longer, so an endurance run ends by its count of hops and not by the clock.
_LONGEST_HOP_S = 1.5

_CORNER_M = 0.15
_STATION_WINDOW_S = 5.0
_ENDURANCE_PUSH_N_S = 2.0


def set_point(seed: int) -> Trial:
    return Trial(12.0, goals=((0.0, 2.0, 0.0),), seed=seed)


def square(seed: int) -> Trial:
    """The goal takes half of each side's time to reach the corner, and waits there."""
    goals = [(0.0, 0.0, 0.0)]
    for side, (x, y) in enumerate(_SQUARE_CORNERS_M):
        goals += [((side + 0.5) * _SQUARE_SIDE_S, x, y), ((side + 1) * _SQUARE_SIDE_S, x, y)]
    return Trial(goals[-1][0], goals=tuple(goals), glide=True, seed=seed)


def pushes(seed: int) -> Trial:
    """Five pushes of 3 N s, about 0.5 m/s, from five sides and at differing phases of the hop."""
    angles = np.linspace(0.0, math.tau, 5, endpoint=False).tolist()
    shoves = tuple(
        Push(3.0 + 4.9 * index, (3.0 * math.cos(angle), 3.0 * math.sin(angle)))
        for index, angle in enumerate(angles)
    )
    return Trial(shoves[-1].time_s + _REST_S, pushes=shoves, seed=seed)


def treadmill(seed: int) -> Trial:
    belt = Ground(belt=((_START_S, 0.0), (_START_S + 10.0, -_MILE_PER_HOUR_M_S)))
    return Trial(27.0, height_m=DROP_HEIGHT_M + BELT_HEIGHT_M, ground=belt, seed=seed)


def _walk(length_m: float, blocks: list[Block], seed: int, floor_m: float = 0.0) -> Trial:
    arrival_s = _START_S + length_m / _WALK_M_S
    return Trial(
        arrival_s + _REST_S,
        height_m=DROP_HEIGHT_M + floor_m,
        goals=((_START_S, 0.0, 0.0), (arrival_s, length_m, 0.0)),
        glide=True,
        ground=Ground(tuple(blocks)),
        seed=seed,
    )


def stairs(seed: int) -> Trial:
    """Four steps up, each 0.4 m deep, and from the end of the top one a ramp down to the floor."""
    rise, tread, half_width, slope = 1.5 * _INCH_M, 0.4, 1.5, math.radians(20.0)
    blocks = [
        Block((0.3 + step * tread, 0.0, step * rise / 2), (tread / 2, half_width, step * rise / 2))
        for step in range(1, 5)
    ]
    top_x, top_z, half_depth = 0.3 + 4.5 * tread, 4 * rise, 0.05
    half_length = top_z / math.sin(slope) / 2
    centre_x = top_x + half_length * math.cos(slope) - half_depth * math.sin(slope)
    centre_z = top_z / 2 - half_depth * math.cos(slope)
    blocks.append(Block((centre_x, 0.0, centre_z), (half_length, half_width, half_depth), slope))
    return _walk(3.2, blocks, seed)


def rough(seed: int) -> Trial:
    """2.5 m of tiles 0.25 m wide, each up to 3 cm high and tilted by up to 5 degrees each way."""
    rng, half = np.random.default_rng([seed, 4]), 0.125
    blocks = []
    for x in (0.5 + half + 2 * half * np.arange(10)).tolist():
        for y in (2 * half * np.arange(-3, 4)).tolist():
            pitch, roll = np.radians(rng.uniform(-5.0, 5.0, 2)).tolist()
            centre = (x, y, rng.uniform(0.0, 0.03) - 0.05)
            blocks.append(Block(centre, (half, half, 0.05), pitch, roll))
    return _walk(3.5, blocks, seed)


def beam(seed: int) -> Trial:
    """2 m along an 8 ft two-by-four that lies on its wide face, 89 mm across."""
    half_size = (48 * _INCH_M, 1.75 * _INCH_M, BEAM_HEIGHT_M / 2)
    return _walk(2.0, [Block((1.0, 0.0, BEAM_HEIGHT_M / 2), half_size)], seed, BEAM_HEIGHT_M)


def endurance(seed: int, hops: int, push_n_s: float) -> Trial:
    """Every 4 to 8 s a new goal in a 4 m square, and as often a push of up to `push_n_s`."""
    duration_s, count = _LONGEST_HOP_S * (hops + 2), hops // 2 + 1
    # One row of draws for each event, so that a shorter run is the beginning of a longer one.
    draws = np.random.default_rng([seed, 5]).random((count, 6))
    goal_times, push_times = np.cumsum(4.0 + 4.0 * draws[:, :2], axis=0).T.tolist()
    xs, ys = (4.0 * draws[:, 2:4] - 2.0).T.tolist()
    impulses = push_n_s / 2 * (1.0 + draws[:, 4]) * np.exp(1j * math.tau * draws[:, 5])
    return Trial(
        duration_s,
        goals=((0.0, 0.0, 0.0), *zip(goal_times, xs, ys, strict=True)),
        pushes=tuple(
            Push(time_s, (impulse.real, impulse.imag))
            for time_s, impulse in zip(push_times, impulses.tolist(), strict=True)
        ),
        seed=seed,
    )


def _settles(outcome: Outcome) -> tuple[bool, str]:
    if math.isinf(outcome.settling_s):
        return False, f"ends {outcome.trace.distance_m[-1]:.2f} m from the goal"
    return True, f"settles in {outcome.settling_s:.1f} s"


def _arrives(outcome: Outcome) -> tuple[bool, str]:
    if math.isinf(outcome.settling_s):
        return _settles(outcome)
    return True, f"at most {outcome.trace.distance_m.max():.2f} m from the goal"


def _reaches_corners(outcome: Outcome) -> tuple[bool, str]:
    times = _SQUARE_SIDE_S * np.arange(1, len(_SQUARE_CORNERS_M) + 1)
    miss = np.interp(times, outcome.trace.time_s, outcome.trace.distance_m).max()
    most = outcome.trace.distance_m.max()
    summary = f"within {100 * most:.0f} cm, corners within {100 * miss:.1f} cm"
    return bool(miss <= _CORNER_M), summary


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


def by_name(hops: int = Conditions.hops, push_n_s: float | None = None) -> dict[str, Scenario]:
    """All of them, with an endurance run of this many hops and pushes up to this size."""
    push_n_s = _ENDURANCE_PUSH_N_S if push_n_s is None else push_n_s
    return {
        "setpoint": Scenario(set_point, _settles),
        "square": Scenario(square, _reaches_corners),
        "pushes": Scenario(pushes, _arrives),
        "treadmill": Scenario(treadmill, _keeps_station),
        "stairs": Scenario(stairs, _arrives),
        "rough": Scenario(rough, _arrives),
        "beam": Scenario(beam, _stays_on_beam),
        "endurance": Scenario(
            partial(endurance, hops=hops, push_n_s=push_n_s),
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
    """Run it once and judge it. `options` are those of `fly`."""
    if scenario.hops is not None:
        watch = _until_hops(scenario.hops, watch)
    (outcome,) = fly(twin, settings, law, [scenario.trial(seed)], watch=watch, **options)
    end_s = outcome.trace.time_s[-1]
    if not outcome.upright:
        return outcome, Verdict(False, str(outcome.fall))
    if scenario.hops is None and end_s < outcome.trial.duration_s - 0.1:
        return outcome, Verdict(False, f"stopped at {end_s:.1f} s")
    return outcome, Verdict(*scenario.judge(outcome))
