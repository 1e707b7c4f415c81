"""The kernel's codes for a gamepad's buttons and axes.

A joystick device numbers the controls that it has from 0, so a number means another button on each
kind of pad. The codes, from linux/input-event-codes.h, are the same on all.
"""

from __future__ import annotations

import fcntl
import struct
from typing import IO

_BUTTONS = "A B C X Y Z TL TR TL2 TR2 SELECT START MODE THUMBL THUMBR"
_AXES = "X Y Z RX RY RZ"
# By kind of control, the name of each code.
NAMES = {
    "button": {code: f"BTN_{name}" for code, name in enumerate(_BUTTONS.split(), 0x130)},
    "axis": {code: f"ABS_{name}" for code, name in enumerate(_AXES.split())},
}
_LABELS = {"TL": "L1", "TR": "R1", "TL2": "L2", "TR2": "R2"}
# By kind, from linux/joystick.h: the requests for the count and for the codes, and the codes' form.
_REQUESTS = {
    "button": (0x80016A12, 0x84006A34, struct.Struct("=512H")),
    "axis": (0x80016A11, 0x80406A32, struct.Struct("=64B")),
}
_WIRED_XBOX = {
    "button": [f"BTN_{name}" for name in _BUTTONS.split() if name not in ("C", "Z", "TL2", "TR2")],
    "axis": list(NAMES["axis"].values()),
}


def controls_of(device: IO[bytes]) -> dict[str, list[str]]:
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
        controls[kind] = [NAMES[kind].get(code, f"number {i}") for i, code in enumerate(codes)]
    return controls


def label_of(button: str) -> str:
    """What is printed on a button with this name."""
    name = button.rpartition("_")[2]
    return _LABELS.get(name, name.capitalize())
