"""Making the twin follow a robot's logs: what they tell of it, and whether it explains them."""

from collections.abc import Sequence

import numpy as np

from pipeline.robots.archer.calibration import identify
from pipeline.robots.archer.calibration.identify import BALANCE, PARAMETERS, TORQUE, Parameter
from pipeline.robots.archer.calibration.replay import (
    DURATION_S,
    Bounce,
    bounces_of,
    largest_command_nm,
    logged_motion,
    replayed,
)
from pipeline.robots.archer.calibration.selection import (
    FEWEST_FOR_A_TRIM,
    FEWEST_HOPS,
    distinct,
    held_out,
    on_level_ground,
)
from pipeline.robots.archer.config.twin import SpreadConfig, TwinConfig
from pipeline.robots.archer.flight_logs.flight import HiddenTrimTrace
from pipeline.robots.archer.twin import Hops, Trace, hops_of
from pipeline.robots.archer.twin.model import build_model
from pipeline.robots.archer.twin.trial import Ground
from pipeline.twin.fit_to_logs import Identified, Misfit, TwinFit
from robot.errors import BadInputError

PRELOAD = Parameter("leg preload", "body.leg_preload")
_MOST_BOUNCES = 80
# For each quantity of a `Motion`: its name, its unit, and the largest error of a twin that explains
# the logs. Sensor noise gives about a fifth of these, and 0.75 kg too little mass twice as much.
_QUANTITIES = (
    ("leg's compression in stance", "m", 0.006),
    ("height of the next hop", "m", 0.01),
    ("velocity after the bounce", "m/s", 0.06),
    ("body's rate", "rad/s", 0.1),
    ("wheels' speed", "rad/s", 5.0),
)
# The foot reaches its preload in most flights, and never passes it.
_PRELOAD_QUANTILE = 0.9
# Wheels that give this fraction of the largest command have shown no limit of their own.
_ALL_THAT_WAS_ASKED = 0.99
_WIDER = 2.0


def fitted_twin(twin: TwinConfig, traces: Sequence[Trace]) -> tuple[TwinConfig, TwinFit]:
    """The twin of the robot that flew. A user's MJCF file is only checked against the logs.

    Raises BadInputError if that twin does not explain the bounces that were held out.
    """
    own, hidden = _bounces(traces, twin.noise.torque_delay_s)
    bounces = own if len(own) >= FEWEST_HOPS else max([own, *hidden], key=len)
    unseen = held_out(len(bounces))
    fitted, tested = ([bounces[i] for i in np.flatnonzero(rows)] for rows in (~unseen, unseen))
    if not tested:
        raise BadInputError(
            f"the logs have {len(bounces)} hops on level ground that last {DURATION_S:g} s or "
            "more, which is too few to fit the twin to"
        )
    flown, errors = (twin, {}) if twin.mjcf else _identified(twin, fitted)
    misfits = [
        Misfit(name=name, unit=unit, limit=limit, was=was, now=now)
        for (name, unit, limit), was, now in zip(
            _QUANTITIES, _misfits(twin, tested), _misfits(flown, tested), strict=True
        )
    ]
    _check_explains(misfits, twin.mjcf)
    if bounces is not own and not twin.mjcf:
        flown, of_balance = _rebalanced(flown, twin, own)
        errors |= of_balance
    flown = _widened(flown, [each for each, error in errors.items() if error is None])
    found = [_told(each, twin, flown, error) for each, error in errors.items()]
    was, now = (each.spread.model_dump() for each in (twin, flown))
    widened = {f"twin.spread.{key}": now[key] for key in now if now[key] != was[key]}
    counts = {"fitted_hops": len(fitted), "held_out_hops": len(tested)}
    return flown, TwinFit(parameters=found, misfits=misfits, widened=widened, **counts)


def _bounces(traces: Sequence[Trace], delay_s: float) -> tuple[list[Bounce], list[list[Bounce]]]:
    """Those of all logs with the body's own attitude, and those of each log that hides its trim."""

    def of(logs: Sequence[Trace]) -> list[Bounce]:
        # A flight's first descent is from the hand that let go.
        each = [hops_of(trace)[1:] for trace in logs]
        if not sum(map(len, each)):
            return []
        hops, sources = Hops.join(each), np.repeat(range(len(logs)), list(map(len, each)))
        usable = on_level_ground(hops) & (hops.stance_s + hops.flight_s > DURATION_S)
        rows = np.intersect1d(distinct(hops), np.flatnonzero(usable))
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_BOUNCES)).astype(int)]
        return [
            bounce
            for source, trace in enumerate(logs)
            for bounce in bounces_of(trace, hops[rows[sources[rows] == source]], delay_s)
        ]

    own = [trace for trace in traces if not isinstance(trace, HiddenTrimTrace)]
    return of(own), [of([trace]) for trace in traces if isinstance(trace, HiddenTrimTrace)]


_Errors = dict[Parameter, float | None]
"""The standard error of each parameter's x, or None if the logs cannot tell it."""


def _identified(twin: TwinConfig, bounces: Sequence[Bounce]) -> tuple[TwinConfig, _Errors]:
    """Whatever the logs do not determine is put back, and the rest is fitted again."""
    twin, preload_error = _preloaded(twin, bounces)
    asked_nm, free = largest_command_nm(bounces), list(PARAMETERS)
    errors: _Errors = dict.fromkeys(PARAMETERS) | {PRELOAD: preload_error}
    while free:
        x, error = identify.estimate(twin, bounces, free)
        flown, found = identify.moved(twin, free, x), dict(zip(free, error.tolist(), strict=True))
        if TORQUE in found and flown.torque_limit_nm >= _ALL_THAT_WAS_ASKED * asked_nm:
            # They give at least that much. If it is the twin's limit or more, it settles the limit.
            reached = asked_nm >= _ALL_THAT_WAS_ASKED * twin.torque_limit_nm
            limit = {"torque_limit_nm": max(twin.torque_limit_nm, round(asked_nm, 3))}
            twin, flown = twin.model_copy(update=limit), flown.model_copy(update=limit)
            errors[TORQUE] = 0.0 if reached else None
            del found[TORQUE]
        free = [each for each in found if 2 * found[each] < each.told_within]
        if len(free) == len(found):
            return flown, errors | found
    return twin, errors


def _preloaded(twin: TwinConfig, bounces: Sequence[Bounce]) -> tuple[TwinConfig, float | None]:
    """The leg's encoder shows the preload at each touchdown, so it needs no fit."""
    drawn_in_m = np.array([bounce.qpos[-1] for bounce in bounces])
    lower, top = np.quantile(drawn_in_m, [2 * _PRELOAD_QUANTILE - 1, _PRELOAD_QUANTILE])
    if not top > 0:
        return twin, None
    x = np.log(top / build_model(twin, Ground()).preload_m)
    return identify.moved(twin, [PRELOAD], [x]), float(1 - lower / top)


def _rebalanced(
    flown: TwinConfig, twin: TwinConfig, own: Sequence[Bounce]
) -> tuple[TwinConfig, _Errors]:
    """After a fit to a log that hides its trim, whose centre of mass is not the robot's."""
    centre = {"torso_centre_of_mass_m": twin.body.torso_centre_of_mass_m}
    flown = flown.model_copy(update={"body": flown.body.model_copy(update=centre)})
    if len(own) < FEWEST_FOR_A_TRIM:
        return flown, dict.fromkeys(BALANCE)
    x, error = identify.estimate(flown, own, BALANCE)
    return identify.moved(flown, BALANCE, x), dict(zip(BALANCE, error.tolist(), strict=True))


def _widened(twin: TwinConfig, untold: Sequence[Parameter]) -> TwinConfig:
    """To twice the default, so that fitting again and again widens no further."""
    own, usual = twin.spread.model_dump(), SpreadConfig().model_dump()
    wider = {p.spread: max(own[p.spread], _WIDER * usual[p.spread]) for p in untold if p.spread}
    return twin.model_copy(update={"spread": twin.spread.model_copy(update=wider)})


def _told(
    parameter: Parameter, was: TwinConfig, now: TwinConfig, error: float | None
) -> Identified:
    value = identify.value_of(now, parameter)
    size = 2 * np.hypot(error or 0.0, parameter.bias) * (parameter.unit or value)
    within = None if error is None else float(f"{size:.2g}")
    return Identified(
        name=parameter.name,
        key=f"twin.{parameter.key}",
        was=identify.value_of(was, parameter),
        now=value,
        within=within,
        at_least=parameter == TORQUE and error == 0.0,
    )


def _misfits(twin: TwinConfig, bounces: Sequence[Bounce]) -> list[float]:
    """The rms error within a bounce, at the median bounce. A few that were pushed do not count."""
    pairs = zip(replayed(twin, bounces), logged_motion(bounces), strict=True)
    errors = (
        np.nan_to_num(ours - theirs, nan=1e3, posinf=1e3, neginf=-1e3) for ours, theirs in pairs
    )
    return [round(float(np.median(np.sqrt((e**2).mean(axis=(1, 2))))), 5) for e in errors]


def _check_explains(misfits: Sequence[Misfit], mjcf: str) -> None:
    if not (wrong := [each for each in misfits if each.now > each.limit]):
        return
    misses = "; ".join(
        f"the {each.name} by {each.now:.2g} {each.unit} (limit {each.limit:g})" for each in wrong
    )
    if mjcf:
        raise BadInputError(
            f"the twin in {mjcf} does not explain the logs, and zdp does not change that file. On "
            f"held-out hops it misses {misses}. Correct the file until it does."
        )
    raise BadInputError(
        f"no twin explains the logs, so its gates would say nothing of this robot. On held-out "
        f"hops the best one misses {misses}. Check that the log's velocities and attitudes are in "
        "one world frame, with z up, and the order and signs of its wheels. If the robot is built "
        "differently from ARCHER, describe it in twin.mjcf."
    )
