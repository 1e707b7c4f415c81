"""Following a moving goal without lag.

A law holds a speed only while its goal is some way ahead, so it trails a moving goal by a nearly
fixed time. Aiming where the goal will be after that time feeds the goal's velocity forward. The law
still sees just a goal and the true velocity, so it keeps the speeds that it was gated at.
"""

from __future__ import annotations

import numpy as np

from robot.controller import Law

_SPEED_M_S = 0.25
_LONGEST_S = 2.0
_POINTS = 21


def lead_s(law: Law, cruise_lean_s_m: float) -> float:
    """How long the law would trail by, given the lean against each m/s that keeps the speed."""
    if not cruise_lean_s_m:
        return 0.0
    times_s = np.linspace(0.0, _LONGEST_S, _POINTS)
    z = np.zeros((_POINTS, 4), np.float32)
    z[:, 0], z[:, 2] = -_SPEED_M_S * times_s, _SPEED_M_S
    leans = np.asarray(law(z), float)
    if leans.shape != (_POINTS, 2) or not np.isfinite(leans).all():
        return 0.0  # the first tick will say what is wrong with this law
    surplus_rad = leans[:, 0] + cruise_lean_s_m * _SPEED_M_S
    return float(np.interp(0.0, np.maximum.accumulate(surplus_rad), times_s))
