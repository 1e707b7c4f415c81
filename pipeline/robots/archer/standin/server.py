"""The twin behind the board's and Motive's ports."""

import math
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from pipeline.robots.archer.standin.board import Board, Switch
from pipeline.robots.archer.standin.motive import Motive
from pipeline.robots.archer.twin import Trial, TwinConfig
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.sensors import Sensors
from robot.archer import FALLEN_TILT_RAD, TICK_S
from robot.elementwise import Vector
from robot.errors import BadInputError
from robot.rotations import up_axis
from robot.runtime.settings import RobotSettings
from robot.runtime.udp import Port

_PICK_UP_AFTER_S = 2.0
_IDLE_WAIT_S = 0.1
# The runtime takes a sensor with no noise at all for a frozen one.
_NEVER_SILENT, _LEAST_NOISE = ("pose_position_m", "pose_attitude_rad", "gyro_rad_s"), 1e-5
# In lockstep, a wait this long for a command is no slow runtime: it has gone silent.
_SILENT_AFTER_S = 2.0
# In ticks. Further behind the wall clock than this, the twin lets its own clock slip.
_LONGEST_CATCH_UP = 200


class StandIn:
    """The robot is held at `start` until torque is commanded, and put back there after a fall.

    Like the real board, it answers to one address alone: the PC's in `settings`. `falls_s` leaves
    out the drop that follows a stop, which is a command of no torque and then silence.
    """

    def __init__(
        self,
        settings: RobotSettings,
        twin: TwinConfig,
        start: Trial | None = None,
        say: Callable[[str], None] = lambda _: None,
        switched_off: Iterable[Switch] = (),
    ) -> None:
        pc_address = settings.board.local_address
        pc_address = "127.0.0.1" if pc_address == "0.0.0.0" else pc_address
        if not (settings.on_loopback and pc_address.startswith("127.")) or settings.mocap.multicast:
            raise BadInputError(
                "the twin stands in on loopback only: board.address, board.local_address and "
                "mocap.address must begin with 127, and mocap.multicast must be false"
            )
        self._twin, self._start, self._say = twin, start or Trial(), say
        self.plant, self.board = Plant(twin, self._start), Board(frozenset(switched_off))
        self.falls_s: list[float] = []
        self.held, self.time_s, self._ticks = True, 0.0, 0
        self._fallen_s: float | None = None
        self._largest_torque_nm = 0.0
        noise = {name: max(getattr(twin.noise, name), _LEAST_NOISE) for name in _NEVER_SILENT}
        self._sensors = Sensors(twin.noise.model_copy(update=noise), self._start.seed)
        self.reading, _ = self._sensors.read(self.plant.state)
        self.board.sense(self.reading)
        self._pc = pc_address, settings.board.local_port
        self._halt_told, self._commanded_s = False, math.inf
        self.port = Port(settings.board.address, settings.board.port, "the board's commands")
        try:
            self.motive = Motive(settings.mocap)
        except BadInputError:
            self.port.close()
            raise

    def step(self) -> None:
        """One tick of physics and sensors."""
        self._ticks += 1
        self.time_s = self._ticks * TICK_S
        torques_nm = self.board.torques_nm(self.time_s, self.plant.state.wheel_speeds_rad_s)
        if self.board.halted and not self._halt_told:
            self._halt_told = True
            self._tell(f"{self.board.halted}: wheels and leg are off until the twin is restarted")
        if self._fallen_s is not None:
            if self.time_s - self._fallen_s >= _PICK_UP_AFTER_S:
                self.plant = Plant(self._twin, self._start, self.plant.model)
                self._fallen_s, self.held = None, True
                self._tell("picked up, and held at the start")
        elif not self.held:
            self._move(torques_nm)
        elif any(self.board.commanded_nm) and not self.board.halted:
            self.held = False
            self._tell("let go")
        self.reading, pose = self._sensors.read(self.plant.state._replace(time_s=self.time_s))
        self.board.sense(self.reading)
        self.motive.answer(self.time_s)
        if pose is not None:
            self.motive.stream(self.time_s, pose)

    def answer(self, lockstep: bool) -> None:
        """Answer each waiting command with a state. In lockstep, each is also one tick."""
        for command, _ in self.port.receive():
            if lockstep:
                self.step()  # under the command before, as in real time
            if self.board.take(self.time_s, command):
                self._commanded_s = time.monotonic()
                self.port.send(self.board.state_packet, self._pc)
                largest_nm = max(map(abs, self.board.commanded_nm))
                self._largest_torque_nm = max(self._largest_torque_nm, largest_nm)

    def serve(self, lockstep: bool, done: Callable[[], bool], spin: bool = False) -> None:
        """With `spin` it never sleeps. On loopback, the sender pays for waking the receiver."""
        start_s = time.monotonic() - self.time_s
        while not done():
            by_the_clock = not lockstep or time.monotonic() - self._commanded_s > _SILENT_AFTER_S
            if spin:
                os.sched_yield()
            else:
                self.port.wait(TICK_S if by_the_clock else _IDLE_WAIT_S)
            if by_the_clock:
                due = int((time.monotonic() - start_s) / TICK_S) - self._ticks
                start_s += max(due - _LONGEST_CATCH_UP, 0) * TICK_S
                for _ in range(min(due, _LONGEST_CATCH_UP)):
                    self.step()
            self.answer(lockstep)

    def summary(self) -> dict[str, Any]:
        """The truth about the rehearsal so far."""
        return {
            "time_s": self.time_s,
            "falls_s": self.falls_s,
            "cut_off": self.board.cut_off,
            "position_m": list(self.plant.state.position_m),
            "largest_torque_nm": self._largest_torque_nm,
        }

    def close(self) -> None:
        self.port.close()
        self.motive.port.close()

    def _move(self, torques_nm: Vector) -> None:
        plant, model = self.plant, self.plant.model
        if self.board.spinning_down:
            plant.model = replace(model, torque_limit_nm=max(map(abs, torques_nm)))
        state = plant.step(torques_nm, self.board.leg_driven)
        plant.model = model
        if not up_axis(state.quat_wxyz)[2] > math.cos(FALLEN_TILT_RAD) or plant.sunk():
            self._fall()

    def _fall(self) -> None:
        """Only the twin's foot meets the floor, so a fallen robot is frozen where it lies."""
        self._fallen_s = self.time_s
        if not self.board.stopped:
            self.falls_s.append(self.time_s)
        at_rest = (0.0, 0.0, 0.0)
        self.plant.state = self.plant.state._replace(rate_rad_s=at_rest, wheel_speeds_rad_s=at_rest)
        self._tell("at rest after the stop" if self.board.stopped else "fallen")

    def _tell(self, message: str) -> None:
        self._say(f"{self.time_s:8.3f} s  {message}")
