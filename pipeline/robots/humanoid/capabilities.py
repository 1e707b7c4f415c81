"""What a body can do, found on its twin under the step-time search. The gates then ask that."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pipeline.robots.humanoid.config import SPEED_KEYS, GaitConfig
from pipeline.robots.humanoid.control.settings import with_trim_room
from pipeline.robots.humanoid.twin import HumanoidTwin
from pipeline.twin.scenario import Conditions
from pipeline.twin.trials import Trace, Trial
from robot.errors import BadInputError

USUAL_SPEEDS = (1.0, 0.3, 0.8)
_FRACTIONS = (1.0, 0.8, 0.65, 0.5, 0.4, 0.3, 0.2)
# A speed is offered if the robot also holds one that is this much higher.
_RESERVE = 1.1
# Changes of speed, over the square root of gravity times the height of the centre of mass.
_PUSHES = (0.4, 0.32, 0.25, 0.2, 0.15, 0.1)
_TRIALS, _SEED = 16, 500


def fastest(twin: HumanoidTwin, gait: GaitConfig) -> tuple[float, ...]:
    """The forward, sideways and turning speeds: the gait's own, or the highest that are held."""
    speeds, pendulum = [getattr(gait, key) for key in SPEED_KEYS], twin.settings.pendulum
    if any(speeds) and (limit := pendulum.beyond(*with_trim_room(speeds))):
        raise BadInputError(
            f"the speeds of [gait] are beyond this robot's {limit}. Lower gait.forward_m_s or "
            "gait.sideways_m_s, or leave them at 0 to have them worked out."
        )

    def holds(axis: int, speed: float) -> bool:
        if pendulum.beyond(*with_trim_room([*speeds[:axis], speed, *speeds[axis + 1 :]])):
            return False
        command = _RESERVE * speed * np.eye(3)[axis]
        commands = [tuple((way * command).tolist()) for way in (1, 1, -1 if axis else -0.5)]
        traces = _run(twin, twin.standard.holding(commands, _SEED))
        return twin.standard.speed_error(traces) <= 0.8 * twin.tolerance

    for axis, (key, usual) in enumerate(zip(SPEED_KEYS, USUAL_SPEEDS, strict=True)):
        ladder = [round(usual * fraction, 2) for fraction in _FRACTIONS]
        speeds[axis] = speeds[axis] or _first(ladder, partial(holds, axis), f"hold any gait.{key}")
    return tuple(speeds)


def borne_push_n_s(twin: HumanoidTwin) -> float:
    """The largest of some sizes that is survived from every side, at random commands."""
    limbs, standard, rng = twin.settings.limbs, twin.standard, np.random.default_rng(_SEED)
    momentum = limbs.mass_kg * limbs.height_m * twin.settings.pendulum.rate
    pushed = partial(standard.spread_pushes, [standard.command(rng) for _ in range(_TRIALS)])

    def bears(size_n_s: float) -> bool:
        trials = [
            replace(t, duration_s=t.duration_s - 1) for t in pushed(size_n_s, size_n_s, _SEED)
        ]
        return all(trace.upright for trace in _run(twin, trials))

    return _first([float(f"{each * momentum:.2g}") for each in _PUSHES], bears, "bear a push")


def _run(twin: HumanoidTwin, trials: Sequence[Trial]) -> list[Trace]:
    return twin.run(twin.law_of(twin.hand_designed["search"]), trials, Conditions(randomise=True))


def _first(ladder: Sequence[float], succeeds: Callable[[float], bool], task: str) -> float:
    for rung in filter(succeeds, ladder):
        return rung
    raise BadInputError(
        f"on its twin, this robot does not {task} down to {ladder[-1]:g} under the step-time "
        "search. Check what was found above, most of all the soles and the torque limits. A lower "
        "gait.hip_height or twin.delay_s, or slower gait speeds, may also help."
    )
