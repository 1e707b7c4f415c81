"""A named pipe that speaks Linux's joystick protocol, as each of three pads does.

No pipe answers the kernel's requests for a pad's codes, so `answer_requests` stands in for that.
"""

import fcntl
import os
import struct
from pathlib import Path

# From linux/input-event-codes.h and linux/joystick.h. A test holds them to those headers.
CODES = {
    **{"ABS_X": 0, "ABS_Y": 1, "ABS_Z": 2, "ABS_RX": 3, "ABS_RY": 4, "ABS_RZ": 5},
    **{"BTN_A": 304, "BTN_B": 305, "BTN_C": 306, "BTN_X": 307, "BTN_Y": 308, "BTN_Z": 309},
    **{"BTN_TL": 310, "BTN_TR": 311, "BTN_TL2": 312, "BTN_TR2": 313, "BTN_SELECT": 314},
    **{"BTN_START": 315, "BTN_MODE": 316, "BTN_THUMBL": 317, "BTN_THUMBR": 318},
}
REQUESTS = {
    **{"JSIOCGAXES": 0x80016A11, "JSIOCGBUTTONS": 0x80016A12},
    **{"JSIOCGAXMAP": 0x80406A32, "JSIOCGBTNMAP": 0x84006A34},
}
AXES = ["ABS_X", "ABS_Y", "ABS_Z", "ABS_RX", "ABS_RY", "ABS_RZ"]
BUTTONS = {
    "wired Xbox": "A B X Y TL TR SELECT START MODE THUMBL THUMBR",
    "Bluetooth Xbox": "A B C X Y Z TL TR TL2 TR2 SELECT START MODE THUMBL THUMBR",
    "PS4": "A B X Y TL TR TL2 TR2 SELECT START MODE THUMBL THUMBR",
}
LEFT_SIDEWAYS, LEFT_UP_DOWN, RIGHT_SIDEWAYS = 0, 1, 3
LEFT = UP = -32767
_ioctl = fcntl.ioctl


def answer_requests(descriptor, request, buffer=0, *more):
    """In place of `fcntl.ioctl`. A file beside the pipe says which pad it is."""
    if request not in REQUESTS.values():
        return _ioctl(descriptor, request, buffer, *more)
    number = descriptor if isinstance(descriptor, int) else descriptor.fileno()
    model = Path(os.readlink(f"/proc/self/fd/{number}") + ".model").read_text()
    buttons = [CODES[f"BTN_{name}"] for name in BUTTONS[model].split()]
    answers = bytes([len(AXES)]), bytes([len(buttons)]), bytes(CODES[name] for name in AXES)
    answers = *answers, struct.pack(f"={len(buttons)}H", *buttons)
    assert len(buffer) == request >> 16 & 0x3FFF, "the kernel would write beyond the buffer"
    return dict(zip(REQUESTS.values(), answers, strict=True))[request].ljust(len(buffer), b"\0")


class Pad:
    def __init__(self, path):
        self.path = str(path)
        os.mkfifo(path)

    def plug_in(self, model="PS4", held=()):
        """Waits for a reader, and then tells it the state of every control, as the kernel does."""
        Path(self.path + ".model").write_text(model)
        self._buttons, self._pipe = BUTTONS[model].split(), os.open(self.path, os.O_WRONLY)
        for number, name in enumerate(self._buttons):
            self._send(name in held, 0x81, number)
        for number, name in enumerate(AXES):
            # The triggers rest at one end of their travel.
            self._send(-32767 * name.endswith("Z"), 0x82, number)

    def unplug(self):
        os.close(self._pipe)

    def move(self, axis, value):
        self._send(value, 0x02, axis)

    def press(self, name, values=(1, 0)):
        for value in values:
            self._send(value, 0x01, self._buttons.index(name))

    def _send(self, value, kind, number):
        os.write(self._pipe, struct.pack("<IhBB", 1234, value, kind, number))
