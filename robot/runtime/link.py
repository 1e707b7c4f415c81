"""The link to the flywheel board, which answers each command with one state."""

from __future__ import annotations

import math

from robot.elementwise import Vector
from robot.errors import RefusedError
from robot.runtime import packets
from robot.runtime.packets import CUT_OFF_S
from robot.runtime.settings import BoardSettings
from robot.runtime.udp import Port
from robot.state import BoardReading

# Longer than this between states is an outage, and not a lost packet or two.
OUTAGE_S = 0.01
_STEADY_S = 0.25
# Nothing is sent for this long after a stop, so that the board's 100 ms surely run out.
_SILENCE_S = 0.25
# A live gyro is noisy, and never reads the same for this long.
_FROZEN_GYRO_S = 0.02
# Nor does a live attitude stay the same while the gyro, beyond its bias, turns this far.
_FROZEN_ATTITUDE_RAD, _GYRO_BIAS_RAD_S = 0.01, 0.05
_LEVEL = BoardReading((0.0, 0.0, 0.0), (0.0, 0.0, 0.0), (1.0, 0.0, 0.0, 0.0), False, 0.0, 0.0)


class Link:
    """Call `receive`, then `send`, at every tick.

    The leg is live from the board's boot. Once the board has had a command, 100 ms without one
    halt it for good, and that is the only way to stop the leg. So a stop is one command of no
    torque, and then silence. A silent link cannot know whether the board was restarted since.

    Attributes:
        stopped: Why this end has fallen silent, or "".
        stop_is_open: Whether a stop's command is yet to be sent or answered.
        stop_unanswered: Whether the last stop's command got no answer.
        fault: An event and its cause, if no new and good state has come for 100 ms.
    """

    def __init__(self, settings: BoardSettings) -> None:
        self.port = Port(settings.local_address, settings.local_port, "the board")
        self.malformed = self.foreign = 0
        self.longest_period_s = 0.0
        self._settings, self._board = settings, (settings.address, settings.port)
        self._limit_nm = packets.wire_limit_nm(settings.torque_limit_nm)
        self._send_error = ""
        self._tick_s = self._steady_from_s = self._stopped_s = 0.0
        self._answered_s = -math.inf
        self._begin()

    def _begin(self) -> None:
        self.stopped = ""
        self.fault: tuple[str, str] | None = None
        self.stop_is_open = self.stop_unanswered = self._stop_is_owed = False
        self.silent_s, self._state_s = math.inf, -math.inf
        self._latest, self._packet, self._imu_frozen = _LEVEL, b"", False
        self._packet_s, self._repeated_s, self._gyro_s = math.inf, -math.inf, math.inf
        self._turned_rad = 0.0
        # The board has had a command that was sent at this time or later.
        self._heard_s = math.inf

    @property
    def has_answered(self) -> bool:
        """Whether a board has ever answered."""
        return math.isfinite(self._answered_s)

    def receive(self, now_s: float) -> BoardReading | None:
        """The newest good state since the last tick. A repeated state is no news."""
        reading = None
        for data, sender in self.port.receive():
            if sender != self._board:
                self.foreign += 1
                continue
            self._answered_s = now_s
            if len(data) != packets.STATE.size:
                self.malformed += 1
            elif data == self._packet:
                self._repeated_s = now_s
            else:
                self._packet, self._packet_s = data, now_s
                if (decoded := packets.decode_state(data)) is None:
                    self.malformed += 1
                elif self._imu_is_live(decoded, now_s):
                    reading = self._latest = decoded
        if now_s - self._heard_s >= CUT_OFF_S or now_s - self._packet_s >= CUT_OFF_S:
            self.fault = self.fault or self._fault(now_s)
        if self.silent_s > OUTAGE_S:
            self._steady_from_s = now_s
        if reading is not None:
            self._state_s, self._heard_s = now_s, self._tick_s
        if now_s - self._tick_s > self.longest_period_s:
            self.longest_period_s = now_s - self._tick_s
        self._tick_s, self.silent_s = now_s, now_s - self._state_s
        return None if self.stopped else reading

    def send(self, torques_nm: Vector) -> None:
        """While the link is stopped, this only sees the stop through."""
        if not self.stopped:
            self._command(torques_nm)
        elif self.stop_is_open:
            self._follow_stop()

    def stop(self, cause: str) -> None:
        """Send one command and fall silent. It is zero, since the board holds it until it halts.

        If the link is silent already, the command is for a board that was restarted since. It waits
        for the last stop to take effect: a kill key that is held down must not keep the board live.
        """
        self.stop_is_open = self._stop_is_owed = True
        if not self.stopped:
            self.stopped, self._stopped_s = cause, -math.inf
        self._follow_stop()

    def reset(self) -> None:
        """Take the operator's word that the board was restarted, and send again."""
        if self.stopped and (self.stop_is_open or self._tick_s - self._stopped_s < _SILENCE_S):
            raise RefusedError("the board has not halted yet")
        self._begin()

    def problem(self) -> str | None:
        """Why the link is not fit to arm on."""
        if self.stopped:
            return f"{self.stopped}. To go on with the board, restart it, then type reset"
        if self.silent_s > OUTAGE_S:
            return "no state from the board at {}:{}: {}".format(*self._board, self._why_unheard())
        if self._tick_s - self._steady_from_s < _STEADY_S:
            return "the board's states are not yet steady"
        return None

    def _command(self, torques_nm: Vector) -> None:
        """The desired attitude and rate are the board's own latest ones.

        The board adds a PD on them, in its IMU's frame. Its gains should be zero; if they are not,
        this leaves it next to no error to act on.
        """
        latest = self._latest
        packet = packets.encode_command(
            latest.imu_quat_wxyz, latest.rate_rad_s, torques_nm, self._limit_nm
        )
        self._send_error = self.port.send(packet, self._board)

    def _follow_stop(self) -> None:
        has_been_silent = self._tick_s - self._stopped_s >= _SILENCE_S
        if self._stop_is_owed:
            if has_been_silent:
                self._command(packets.NO_TORQUE)
                self._stopped_s = self._tick_s
                self._stop_is_owed = self.stop_unanswered = False
        elif self._answered_s > self._stopped_s - OUTAGE_S:
            self.stop_is_open = False
        elif has_been_silent:
            self.stop_is_open, self.stop_unanswered = False, True

    def _imu_is_live(self, reading: BoardReading, now_s: float) -> bool:
        """The rest of a state goes on changing when the IMU's cable comes loose."""
        rate, before = reading.rate_rad_s, self._latest
        if rate != before.rate_rad_s:
            self._gyro_s = now_s
        if reading.imu_quat_wxyz != before.imu_quat_wxyz:
            self._turned_rad = 0.0
        elif (speed_rad_s := math.hypot(*rate)) > _GYRO_BIAS_RAD_S:
            self._turned_rad += speed_rad_s * min(now_s - self._tick_s, OUTAGE_S)
        self._imu_frozen = (
            now_s - self._gyro_s > _FROZEN_GYRO_S or self._turned_rad > _FROZEN_ATTITUDE_RAD
        )
        return not self._imu_frozen

    def _fault(self, now_s: float) -> tuple[str, str]:
        """The board does not say that it has halted. It repeats its last state."""
        if self._repeated_s > max(self._packet_s, now_s - OUTAGE_S):
            why = "after 100 ms without a command, or a bad IMU reading"
            return "halted", f"the board has halted ({why}), and repeats its last state"
        if self._imu_frozen:
            return "cut_off", "the board's IMU is frozen: check its cable"
        garbled = f" ({self.malformed} malformed packets)" if self.malformed else ""
        return "cut_off", f"100 ms passed with no command answered{garbled}"

    def _why_unheard(self) -> str:
        if self._send_error:
            return f"sending fails: {self._send_error}"
        if self._repeated_s > self._packet_s:
            return "it repeats its last one"
        if self.malformed:
            return f"{self.malformed} malformed packets. Is foot_on set on its SD card?"
        if self.foreign:
            return f"{self.foreign} packets came from other addresses. Check board.address"
        own = self._settings
        return (
            "check its power and cable, and that this PC has the address and port compiled into "
            "its firmware, which are the only ones it answers to (listening on "
            f"{own.local_address}:{own.local_port}). If it has power, the leg is live"
        )
