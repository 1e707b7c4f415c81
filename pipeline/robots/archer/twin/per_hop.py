"""Flying a law that is too slow for 1 kHz: ask it once a hop, and hold its answer."""

from dataclasses import dataclass

import numpy as np

from pipeline.robots.archer.twin.loop import Loop
from robot.controller import Law
from robot.controller_settings import ARCHER, Geometry
from robot.elementwise import Number
from robot.trackers import TouchdownPredictor

# By then the foot has stopped rattling and the filter has seen several poses of the flight.
_TICKS_AFTER_LIFTOFF = 40


@dataclass(frozen=True)
class OncePerHop:
    """Marks a law to be given the predicted touchdown state, early in each flight."""

    law: Law


class HeldLean:
    """The leans that a once-a-hop law last gave to the robots of one loop."""

    def __init__(self, law: Law, loop: Loop, geometry: Geometry = ARCHER) -> None:
        self._law, self._loop = law, loop
        self._touchdown = TouchdownPredictor(loop.ops, geometry)
        # A trial begins in the air, and is due at once.
        self._ticks_in_air: Number = _TICKS_AFTER_LIFTOFF - 1
        self._leans = np.zeros((len(loop.upright), 2))

    def update(self) -> np.ndarray:
        """Have the loop sense, and give its leans for this tick."""
        loop = self._loop
        loop.sense()
        state, (goal_x, goal_y) = loop.state, loop.aim_m
        time_left = self._touchdown.time_left_s(state)
        self._ticks_in_air = loop.ops.where(state.contact, 0, self._ticks_in_air + 1)
        if loop.ops.any(self._ticks_in_air == _TICKS_AFTER_LIFTOFF):
            due = (self._ticks_in_air == _TICKS_AFTER_LIFTOFF) & loop.upright
            (x, y, _), (vx, vy, _) = state.position_m, state.velocity_m_s
            z = np.column_stack([x + vx * time_left - goal_x, y + vy * time_left - goal_y, vx, vy])
            if due.any():
                self._leans[due] = self._law(z[due].astype(np.float32))
        return self._leans
