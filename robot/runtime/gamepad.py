"""A gamepad, read through Linux's joystick interface by a thread of its own."""

from __future__ import annotations

import fcntl
import os
import stat
import struct
import threading
from typing import IO, Callable, NamedTuple

from robot.runtime.settings import CONTROL_NAMES, GamepadSettings

_EVENT = struct.Struct("=IhBB")  # time, value, kind, number
_BUTTON, _AXIS = 0x01, 0x02
_INITIAL = 0x80  # added to the kind of the events that give the state on opening
_FULL_TRAVEL = 32767
_DEAD_ZONE = 0.15
_TRIM_STEPS_RAD = (0.0001, 0.001, 0.01)
_RETRY_S = 0.25

_LABELS = {"TL": "L1", "TR": "R1", "TL2": "L2", "TR2": "R2"}
# By kind, from linux/joystick.h: the requests for the count and for the codes, and the codes' form.
_REQUESTS = {
    "button": (0x80016A12, 0x84006A34, struct.Struct("=512H")),
    "axis": (0x80016A11, 0x80406A32, struct.Struct("=64B")),
}
_NOT_ON_XBOX = ("BTN_C", "BTN_Z", "BTN_TL2", "BTN_TR2")
_WIRED_XBOX = {
    "button": [name for name in CONTROL_NAMES["button"].values() if name not in _NOT_ON_XBOX],
    "axis": list(CONTROL_NAMES["axis"].values()),
}


class Sticks(NamedTuple):
    """What the sticks add to the goal and to the heading."""

    x_m: float = 0.0
    y_m: float = 0.0
    yaw_rad: float = 0.0


CENTRED = Sticks()


class Gamepad:
    """Buttons become orders, which are passed to `give`. `problem` is why it cannot be used.

    With no device in the settings there is no problem, and the sticks are always centred.
    """

    def __init__(self, settings: GamepadSettings, give: Callable[[str], None]) -> None:
        self.sticks, self.problem = CENTRED, ""
        self.device, self.kill_presses = settings.device, 0
        self._settings, self._give, self._step = settings, give, 1
        # The controls of the pad that is plugged in, and of the last one whose kill button worked.
        self._controls: dict[str, list[str]] = {}
        self._tried = self._controls
        self._kill_labels: list[str] = []
        self._kills_held: set[int] = set()
        self._closed = threading.Event()
        if self.device:
            self.problem = f"the gamepad {self.device} is not open yet"
            threading.Thread(target=self._watch, name="gamepad", daemon=True).start()

    @property
    def trim_step_rad(self) -> float:
        return _TRIM_STEPS_RAD[self._step]

    def why_it_cannot_stop(self) -> str:
        """Why the operator may not count on the kill button, or ""."""
        if self.problem:
            return self.problem
        if self._kills_held:
            return "the gamepad's kill button is held down"
        if self._tried != self._controls:
            *others, last = self._kill_labels
            which = f"{', '.join(others)} or {last}" if others else last
            return f"press the gamepad's kill button ({which}) once, to show that it works"
        return ""

    def close(self) -> None:
        self._closed.set()

    def _watch(self) -> None:
        """A gamepad that is plugged in again is opened again."""
        while True:
            try:
                cause = self._read()
            except OSError as error:
                cause = str(error.strerror)
            self.problem, self.sticks = f"no gamepad at {self.device}: {cause}", CENTRED
            if self._closed.wait(_RETRY_S):
                return

    def _read(self) -> str:
        """Follow the device for as long as it lasts, and say why that ended."""
        if stat.S_ISREG(os.stat(self.device).st_mode):
            return "that is a plain file"
        with open(self.device, "rb", buffering=0) as device:
            axes, buttons = self._take_up(_controls_of(device))
            size = _EVENT.size
            while len(data := device.read(size)) == size and not self._closed.is_set():
                _, value, kind, number = _EVENT.unpack(data)
                if kind & ~_INITIAL == _AXIS:
                    self._move(axes.get(number), value / _FULL_TRAVEL)
                elif kind & ~_INITIAL != _BUTTON:
                    return "that is not a joystick device"
                elif buttons.get(number) == "kill_button":
                    self._follow_kill(number, bool(value), pressed_now=kind == _BUTTON)
                elif value and kind == _BUTTON:
                    self._press(buttons.get(number))
        return "it was unplugged"

    def _take_up(self, controls: dict[str, list[str]]) -> tuple[dict[int, str], dict[int, str]]:
        """The setting that each axis and each button of this pad serves, by its number."""
        axes, buttons = (self._settings.roles(kind, controls[kind]) for kind in ("axis", "button"))
        kills = sorted(number for number, role in buttons.items() if role == "kill_button")
        if kills:
            self._kill_labels = [_label_of(controls["button"][number]) for number in kills]
            self._controls, self._kills_held, self.problem = controls, set(), ""
        else:
            self.problem = (
                f"the gamepad has no button for gamepad.kill_button = "
                f"{self._settings.kill_button!r}, or another setting has taken its number"
            )
        return axes, buttons

    def _follow_kill(self, number: int, down: bool, pressed_now: bool) -> None:
        """A button that is down when the pad is opened kills too, but it may be stuck."""
        if not down:
            self._kills_held.discard(number)
            return
        self._kills_held.add(number)
        if pressed_now:
            self._tried, self.kill_presses = self._controls, self.kill_presses + 1
        self._give("kill")

    def _move(self, role: str | None, travel: float) -> None:
        """Linux counts down and right as positive. Up is +x here, and left is +y and +yaw."""
        settings, beyond = self._settings, max(abs(travel) - _DEAD_ZONE, 0.0) / (1.0 - _DEAD_ZONE)
        share = min(beyond, 1.0) * (-1.0 if travel > 0 else 1.0)
        if role == "x_axis":
            self.sticks = self.sticks._replace(x_m=share * settings.reach_m)
        elif role == "y_axis":
            self.sticks = self.sticks._replace(y_m=share * settings.reach_m)
        elif role == "yaw_axis":
            self.sticks = self.sticks._replace(yaw_rad=share * settings.turn_rad)

    def _press(self, role: str | None) -> None:
        step = self.trim_step_rad
        nudges = {
            "trim_forward_button": (step, 0),
            "trim_back_button": (-step, 0),
            "trim_left_button": (0, step),
            "trim_right_button": (0, -step),
        }
        if role in nudges:
            self._give("nudge {} {}".format(*nudges[role]))
        elif role == "finer_button":
            self._step = max(self._step - 1, 0)
        elif role == "coarser_button":
            self._step = min(self._step + 1, len(_TRIM_STEPS_RAD) - 1)


def _controls_of(device: IO[bytes]) -> dict[str, list[str]]:
    """By kind, the name of each control, in the order of their numbers.

    A device that gives no codes, such as a pipe, is taken to be numbered as a wired Xbox pad is.
    """
    controls = {}
    for kind, (for_count, for_codes, layout) in _REQUESTS.items():
        try:
            (count,) = fcntl.ioctl(device, for_count, bytes(1))
            codes = layout.unpack(fcntl.ioctl(device, for_codes, bytes(layout.size)))[:count]
        except OSError:
            return _WIRED_XBOX
        names = CONTROL_NAMES[kind]
        controls[kind] = [names.get(code, f"number {i}") for i, code in enumerate(codes)]
    return controls


def _label_of(button: str) -> str:
    """What is printed on a button with this name."""
    name = button.rpartition("_")[2]
    return _LABELS.get(name, name.capitalize())
