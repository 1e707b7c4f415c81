"""ARCHER's gates on the twin, and what to try when one of them refuses."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pipeline.gates.verdict import Advice, Gate, failed
from pipeline.robots.archer.config import ArcherConfig, ArcherTwinGates
from pipeline.robots.archer.twin import Outcome, Trial, metrics
from pipeline.twin.interface import EASINGS, TrialSet, push_gate
from pipeline.twin.scenario import survival

_SLOWER = 0.85
# By survival gate: the key that makes its trials easier, and how to say what the policy bears.
_EASIER = {
    "twin_survival": ("drop_speed_m_s", "survives drops of up to {:g} m/s on each axis"),
    "twin_pushes": ("push_n_s", "survives pushes of up to {:g} N s"),
}
# By gate: the key of its limit, the largest that it takes, and how to say what the policy does.
_LIMITS = {
    "twin_settling": ("max_settling_s", 11.9, "settles from 2 m in {:.3g} s"),
    "twin_parking": ("max_parking_m", 1.0, "comes to rest within {:.2g} m of its goal"),
}


def survival_gates(limits: ArcherTwinGates, seed: int) -> dict[str, TrialSet]:
    drops = metrics.drops(limits.drops, seed, speed_m_s=limits.drop_speed_m_s)
    dropped = TrialSet(drops, limits.min_survival, "drops")
    pushed = partial(metrics.pushed_trials, mixed=limits.mixed_starts)
    return {"twin_survival": dropped, **push_gate(limits, seed, pushed)}


def goal_trials(config: ArcherConfig) -> list[Trial]:
    """Goals 2 m and 10 m away from rest, and the near ones again at full hop height.

    A lean then gains more speed than it does after a drop.
    """
    directions, gates = config.gates.twin.directions, config.seeded_gates
    seed = gates.seed if gates.mix_run_seed else 0
    first_rad = np.random.default_rng(seed).uniform(0.0, math.tau) if seed else 0.0
    near, far = (
        [replace(trial, seed=seed + trial.seed) for trial in make(directions, first_rad)]
        for make in (metrics.settling_trials, metrics.far_trials)
    )
    return near + far + metrics.at_full_height(near)


def goal_gates(limits: ArcherTwinGates, outcomes: Sequence[Outcome]) -> list[Gate]:
    near, far, later = (outcomes[i * limits.directions :][: limits.directions] for i in range(3))
    worst = f"worst of {limits.directions} directions"
    upright = f"fraction of {limits.directions} trials that stay upright"
    starts = ", from a drop and from full hops" if limits.mixed_starts else ""
    settles = f"time to settle from 2 m, {worst}{starts}"
    parks = f"steady-state distance from the goal, {worst}"
    travels = f"{upright} on the way to a goal 10 m away"
    turns = f"{upright} after a new goal at full hop height"
    settling_s = metrics.settling_s([*near, *later] if limits.mixed_starts else near)
    parking_m = metrics.parking_m(near)
    return [
        Gate("twin_settling", settling_s, "<=", limits.max_settling_s, "s", settles),
        Gate("twin_parking", parking_m, "<=", limits.max_parking_m, "m", parks),
        Gate("twin_far_goal", survival(far).share, ">=", 1.0, detail=travels),
        Gate("twin_new_goal", survival(later).share, ">=", 1.0, detail=turns),
    ]


def advice(
    config: ArcherConfig, gates: Sequence[Gate], survives: Callable[[TrialSet], bool]
) -> list[Advice]:
    """Another policy, where one would pass. Otherwise what this one can do, by running it again."""
    failing, value = set(failed(gates)), {gate.name: gate.value for gate in gates}
    pace, limits = config.hopper.pace, config.gates.twin
    spare = limits.max_settling_s / value["twin_settling"]
    falls_parking = math.isinf(value["twin_parking"])
    falls_unpushed = falls_parking or failing & {"twin_far_goal", "twin_new_goal"}
    if (
        falls_unpushed
        or "twin_endurance" in failing
        or ("twin_pushes" in failing and spare * _SLOWER > 1)
    ):
        slower = 1.0 if pace > 1 else round(_SLOWER * pace, 2)
        when = "on its way to a goal" if falls_unpushed else "when it is pushed on its way"
        cause = f"The robot falls {when}, most likely because it is too fast for its wheels."
        return [Advice(cause, {"hopper.pace": slower} if slower >= 0.1 else {})]
    if "twin_settling" in failing and pace < 1 and not failing & _EASIER.keys():
        faster = min(round(1.1 * pace / spare, 2), 1.0) if spare else 1.0
        cause = "The policy is too slow, and this robot can go faster."
        return [Advice(cause, {"hopper.pace": faster})]
    if "twin_parking" in failing and not config.twin.learn_trim:
        cause = "The robot comes to rest off its goal, most likely because its trim is wrong."
        return [Advice(cause, {"twin.learn_trim": True}, same_run=True)]
    if failing == {"twin_parking"} and 1.1 * value["twin_parking"] < 1:
        cause = (
            f"The robot comes to rest only within {value['twin_parking']:.2g} m of its goal. "
            "Sensor noise keeps it moving there, and stronger wheels would not help."
        )
        limit = {"gates.twin.max_parking_m": float(f"{1.1 * value['twin_parking']:.2g}")}
        return [Advice(cause, limit, asks_less=True)]
    return [_what_it_can_do(config, failing, value, survives)]


def _what_it_can_do(
    config: ArcherConfig,
    failing: set[str],
    value: dict[str, float],
    survives: Callable[[TrialSet], bool],
) -> Advice:
    limits, seed = config.gates.twin, config.seeded_gates.seed
    cause = "The gates ask more than this robot's wheels and leg can give"
    changes: dict[str, Any] = {}
    able = []
    for name, (key, text) in _EASIER.items():
        for level in (round(share * getattr(limits, key), 2) for share in EASINGS):
            easier = limits.model_copy(update={key: level})
            if name in failing and level and survives(survival_gates(easier, seed)[name]):
                changes[name] = f"gates.twin.{key}", level
                able.append(text.format(level))
                break
    for name, (key, most, text) in _LIMITS.items():
        if name in failing and 1.1 * value[name] < most:
            changes[name] = f"gates.twin.{key}", float(f"{1.1 * value[name]:.2g}")
            able.append(text.format(value[name]))
    if beyond := sorted(failing & {*_EASIER, *_LIMITS} - changes.keys()):
        stronger = {"twin.torque_limit_nm": round(1.5 * config.twin.torque_limit_nm, 2)}
        return Advice(f"{cause}, and no easier {' or '.join(beyond)} passes either.", stronger)
    return Advice(f"{cause}. It {' and '.join(able)}.", dict(changes.values()), asks_less=True)
