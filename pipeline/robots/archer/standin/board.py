"""The firmware of the flywheel board and of the foot's board, as far as it is known."""

import math
from enum import StrEnum

from robot.archer import TICK_S
from robot.elementwise import Vector
from robot.runtime import packets
from robot.state import BoardReading

# 0.1 A per rad/s, at 0.083 N m/A.
_SPIN_DOWN_NM_S_RAD = 0.0083
_STOPPED_RAD_S = 1.0
_IMU_NORMS = (0.95, 1.05)


class Switch(StrEnum):
    """The switches on the board's SD card.

    `comms_on` changes nothing here. With it off, the board still answers and applies torques.
    """

    SEND_TORQUE = "send_torque"
    COMMS_ON = "comms_on"
    FOOT_ON = "foot_on"


class Board:
    """The leg is live from boot, and the time-out starts only with the first command.

    `halted` says why the board has halted, which is for good. Its own PD has zero gains.
    """

    def __init__(self, switched_off: frozenset[Switch] = frozenset()) -> None:
        self.halted = ""
        self.stopped = False  # whether it halted on a command of no torque and then silence
        self.commanded_nm: Vector = packets.NO_TORQUE
        self.spinning_down = False
        self.state_packet = bytes(packets.STATE.size)
        self._off = switched_off
        self._command_s = math.inf
        self._applied_nm: Vector = packets.NO_TORQUE
        self._waiting_ticks = 0

    @property
    def cut_off(self) -> bool:
        """Whether it has halted."""
        return bool(self.halted)

    @property
    def leg_driven(self) -> bool:
        return not self.halted and Switch.FOOT_ON not in self._off

    def wait_for_card(self, duration_s: float) -> None:
        """Hold up the main loop. Commands are still answered, but state and torques stand still."""
        self._waiting_ticks = round(duration_s / TICK_S)

    def sense(self, reading: BoardReading) -> None:
        """A board that has halted, or waits for its card, keeps its last state byte for byte."""
        if self.halted or self._waiting_ticks:
            return
        wheel_speeds, rate, quat, *foot = reading
        # With the foot's board off, the end of the packet is whatever the buffer held.
        foot = foot if self.leg_driven else [0.0, 0.0, 0.0]
        self.state_packet = packets.STATE.pack(*wheel_speeds, *rate, *quat, *foot)
        if not _IMU_NORMS[0] <= math.hypot(*quat) <= _IMU_NORMS[1]:
            self.halted = "the IMU gave a quaternion that is not of unit length"

    def take(self, time_s: float, command: bytes) -> bool:
        """True if the board answers it."""
        if len(command) != packets.COMMAND.size:
            return False
        self._check_silence(time_s)
        self._command_s = time_s
        self.spinning_down = self.spinning_down or command.startswith(packets.SPIN_DOWN_BYTES)
        a, b, c = packets.COMMAND.unpack(command)[-3:]
        self.commanded_nm = (a, b, c) if math.isfinite(a + b + c) else packets.NO_TORQUE
        return True

    def torques_nm(self, time_s: float, wheel_speeds_rad_s: Vector) -> Vector:
        """Call at every tick. While `spinning_down`, no limit on the current holds."""
        if self._waiting_ticks:
            self._waiting_ticks -= 1
        else:
            self._check_silence(time_s)
            self._applied_nm = self._asked_nm(wheel_speeds_rad_s)
        return self._applied_nm

    def _asked_nm(self, wheel_speeds_rad_s: Vector) -> Vector:
        if max(map(abs, wheel_speeds_rad_s)) < _STOPPED_RAD_S:
            self.spinning_down = False
        if self.halted or Switch.SEND_TORQUE in self._off:
            return packets.NO_TORQUE
        if self.spinning_down:
            a, b, c = (-_SPIN_DOWN_NM_S_RAD * speed for speed in wheel_speeds_rad_s)
            return a, b, c
        return self.commanded_nm

    def _check_silence(self, time_s: float) -> None:
        if not self.halted and time_s - self._command_s >= packets.CUT_OFF_S:
            self.halted = "no command came for 100 ms"
            self.stopped = not any(self.commanded_nm)
