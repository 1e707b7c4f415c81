"""Which hops a model may be fitted to, and whether they can determine one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pipeline.robots.archer.flight_logs.flight import HiddenTrimTrace
from pipeline.robots.archer.twin import Hops, Trace, hops_of

FEWEST_HOPS = 24
# The model lands with the body still, at the full height of its hop, on level ground.
_STILL_RAD_S = 0.35
_FULL_SPEED_SHARE = 0.87
_UPRIGHT_RAD = 0.5
_LEVEL_M = 0.04
# In s, m and m/s. The lab's CSV keeps six digits.
_SAME_TOUCHDOWN = 1e-3
_LEAST_SPEED_M_S = 0.1
_LEAST_FREE_LEAN_RAD = 0.006

# With fewer steady hops than this, the config's trim is kept.
FEWEST_FOR_A_TRIM = 8
# A hidden trim is taken to be constant over this many steady hops, or up to twice as many.
_STRETCH = 12
# Three hops in a row may all be held out, which would leave their trim unfitted.
_SMALLEST_GROUP = 4


def distinct(hops: Hops) -> np.ndarray:
    """The rows that repeat no earlier hop. A repeat could be both fitted and held out."""
    touchdowns = np.column_stack([hops.time_s, hops.position_m, hops.velocity_m_s])
    rows = np.flatnonzero(np.isfinite(touchdowns).all(axis=1))
    repeats = KDTree(touchdowns[rows]).query_pairs(_SAME_TOUCHDOWN, output_type="ndarray")
    return np.delete(rows, repeats[:, 1])


def on_level_ground(hops: Hops) -> np.ndarray:
    """A mask of the hops that touch down at about the usual height."""
    return np.abs(hops.height_m - np.median(hops.height_m)) < _LEVEL_M


def steady(hops: Hops) -> np.ndarray:
    """A mask of the hops that meet the model's assumptions."""
    if not len(hops):
        return np.zeros(0, bool)
    full_speed = np.quantile(hops.vertical_speed_m_s, 0.75)
    return (
        (np.linalg.norm(hops.lean_rate_rad_s, axis=1) < _STILL_RAD_S)
        & (np.linalg.norm(hops.lean_rad, axis=1) < _UPRIGHT_RAD)
        & (np.abs(hops.vertical_speed_m_s - full_speed) < (1 - _FULL_SPEED_SHARE) * full_speed)
        & on_level_ground(hops)
    )


def held_out(count: int) -> np.ndarray:
    """A mask of a quarter of the hops, in runs of three, since neighbours share a touchdown."""
    return np.arange(count) // 3 % 4 == 2


def lack_of_excitation(hops: Hops, groups: np.ndarray | None = None) -> str | None:
    """Why these steady hops cannot determine a model, or None if they can.

    Each of the `groups` is fitted with its own trim, so only what varies within one counts.
    """
    if len(hops) < FEWEST_HOPS:
        return f"only {len(hops)} are steady, and a fit needs {FEWEST_HOPS}"
    # The model is the same along x and y, so both axes count as samples of one.
    groups = np.zeros(len(hops), int) if groups is None else groups
    velocity, lean = (_centred(each, groups).ravel() for each in (hops.velocity_m_s, hops.lean_rad))
    speed = np.sqrt(velocity @ velocity / len(hops))
    if speed < _LEAST_SPEED_M_S:
        return (
            f"the velocity varies by only {speed:.3f} m/s rms, and a fit needs {_LEAST_SPEED_M_S}"
        )
    free = lean - velocity * (lean @ velocity) / (velocity @ velocity)
    spread = np.sqrt(free @ free / len(hops))
    if spread < _LEAST_FREE_LEAN_RAD:
        return (
            f"the lean follows the velocity to within {spread:.4f} rad rms, and telling their "
            f"effects apart needs {_LEAST_FREE_LEAN_RAD}"
        )
    return None


def _centred(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    means = [values[groups == group].mean(axis=0) for group in range(groups.max() + 1)]
    return values - np.array(means)[groups]


@dataclass(frozen=True, eq=False)
class LoggedHops:
    """`groups` numbers the `steady` hops. If `give_trim`, group 0 has the body's own attitude."""

    found: Hops
    steady: Hops
    groups: np.ndarray
    give_trim: bool


def logged_hops(traces: Sequence[Trace]) -> LoggedHops:
    """The hops of several logs as one table, grouped by the trim that their leans start from.

    In most logs the attitude is the body's own, so all their hops share the robot's trim. Where the
    lab's controller took out a trim that we cannot recover, the hops share only what the operator's
    tuning left over. That differs between logs, and changes as the operator tunes.

    A hop that two logs hold counts once, from the one that gives the trim if either does.
    """
    hidden = [hops_of(trace) for trace in traces if isinstance(trace, HiddenTrimTrace)]
    own = [hops_of(trace) for trace in traces if not isinstance(trace, HiddenTrimTrace)]
    hops = Hops.join(own + hidden)
    # 0 for all hops with the body's own attitude, and from 1 up for each of the other logs.
    sources = np.repeat(range(1 + len(hidden)), [sum(map(len, own)), *map(len, hidden)])
    found = distinct(hops)
    usable = found[steady(hops[found])]

    first, *others = (usable[sources[usable] == source] for source in range(1 + len(hidden)))
    groups = [first]
    for rows in others:
        groups += np.array_split(rows, max(len(rows) // _STRETCH, 1))
    groups = [rows for rows in groups if len(rows) >= _SMALLEST_GROUP] or [first]
    numbers = np.repeat(range(len(groups)), list(map(len, groups)))
    give_trim = len(first) >= FEWEST_FOR_A_TRIM
    return LoggedHops(hops[found], hops[np.concatenate(groups)], numbers, give_trim)
