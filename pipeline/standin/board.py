"""The flywheel board's firmware, as far as it is known."""

import math

from robot.controller import ControllerSettings
from robot.elementwise import Vector
from robot.runtime import packets
from robot.state import BoardReading

# The firmware's own gain is not known, so this is the controller's.
_SPIN_DOWN_NM_S_RAD = ControllerSettings().spin_down_nm_s_rad


def encode_state(reading: BoardReading) -> bytes:
    wheel_speeds, rate, quat, contact, leg_m, leg_rate = reading
    return packets.STATE.pack(*wheel_speeds, *rate, *quat, contact, leg_m, leg_rate)


class Board:
    """Its own PD has zero gains. After the cut-off it answers on, as if nothing had happened."""

    def __init__(self) -> None:
        self.cut_off = False
        self.commanded_nm: Vector = packets.NO_TORQUE
        self.spinning_down = False
        self._command_s = math.inf

    def take(self, time_s: float, command: bytes) -> bool:
        """False if that was no command."""
        if len(command) != packets.COMMAND.size:
            return False
        self._check_cut_off(time_s)
        self._command_s = time_s
        self.spinning_down = command.startswith(packets.SPIN_DOWN_BYTES)
        a, b, c = packets.COMMAND.unpack(command)[-3:]
        usable = math.isfinite(a + b + c) and not self.spinning_down
        self.commanded_nm = (a, b, c) if usable else packets.NO_TORQUE
        return True

    def torques_nm(self, time_s: float, wheel_speeds_rad_s: Vector) -> Vector:
        self._check_cut_off(time_s)
        if self.cut_off:
            return packets.NO_TORQUE
        if self.spinning_down:
            a, b, c = (-_SPIN_DOWN_NM_S_RAD * speed for speed in wheel_speeds_rad_s)
            return a, b, c
        return self.commanded_nm

    def _check_cut_off(self, time_s: float) -> None:
        self.cut_off = self.cut_off or time_s - self._command_s >= packets.CUT_OFF_S
