"""The link to the flywheel board, which answers each command with one state."""

from __future__ import annotations

import math

from robot.elementwise import Vector
from robot.runtime import packets
from robot.runtime.settings import BoardSettings
from robot.runtime.udp import Port
from robot.state import BoardReading

# Longer than this between states is an outage, and not a lost packet or two.
OUTAGE_S = 0.01
_STEADY_S = 0.25
_LEVEL = BoardReading((0.0, 0.0, 0.0), (0.0, 0.0, 0.0), (1.0, 0.0, 0.0, 0.0), False, 0.0, 0.0)


class Link:
    """Call `receive`, then `send`, at every tick.

    The board does not say when it has cut its motors off. `cut_off` is set when it may have: when
    it is not known to have had a command for 100 ms, be the fault the cable's or this PC's.
    """

    def __init__(self, settings: BoardSettings) -> None:
        self.port = Port(settings.local_address, settings.local_port, "the board")
        self.latest = _LEVEL
        self.cut_off = False
        self.silent_s = math.inf
        self.malformed = self.foreign = 0
        self.longest_period_s = 0.0
        self._board = (settings.address, settings.port)
        self._limit_nm = packets.wire_limit_nm(settings.torque_limit_nm)
        self._send_error = ""
        self._state_s = -math.inf
        self._tick_s = self._steady_from_s = 0.0
        # The board has had a command that was sent at this time or later.
        self._heard_s = math.inf

    def receive(self, now_s: float) -> BoardReading | None:
        """The newest good state since the last tick."""
        reading = None
        for data, sender in self.port.receive():
            if sender != self._board:
                self.foreign += 1
            elif decoded := packets.decode_state(data):
                reading = self.latest = decoded
            else:
                self.malformed += 1
        if now_s - self._heard_s >= packets.CUT_OFF_S:
            self.cut_off = True
        if self.silent_s > OUTAGE_S:
            self._steady_from_s = now_s
        if reading is not None:
            self._state_s, self._heard_s = now_s, self._tick_s
        self.longest_period_s = max(self.longest_period_s, now_s - self._tick_s)
        self._tick_s, self.silent_s = now_s, now_s - self._state_s
        return reading

    def send(self, torques_nm: Vector) -> None:
        """The desired attitude and rate are the board's own latest ones.

        The board adds a PD on them, in its IMU's frame. Its gains should be zero; if they are not,
        this leaves it next to no error to act on.
        """
        latest = self.latest
        packet = packets.encode_command(
            latest.imu_quat_wxyz, latest.rate_rad_s, torques_nm, self._limit_nm
        )
        self._send_error = self.port.send(packet, self._board)

    def send_spin_down(self) -> None:
        self.port.send(packets.SPIN_DOWN, self._board)

    def reset(self) -> None:
        """Take the operator's word that the board was restarted."""
        self.cut_off, self._heard_s = False, math.inf

    def problem(self) -> str | None:
        """Why the link is not fit to arm on."""
        if self.silent_s > OUTAGE_S:
            causes = [
                f"sending fails: {self._send_error}" if self._send_error else "",
                f"{self.malformed} malformed packets" if self.malformed else "",
                f"{self.foreign} packets from other addresses" if self.foreign else "",
            ]
            silent = "no state from the board at {}:{}".format(*self._board)
            return ", ".join(filter(None, [silent, *causes]))
        if self.cut_off:
            return "the board may have cut its motors off: restart it, then type reset"
        if self._tick_s - self._steady_from_s < _STEADY_S:
            return "the board's states are not yet steady"
        return None
