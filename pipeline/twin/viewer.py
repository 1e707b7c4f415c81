"""Watching a trial in MuJoCo's own viewer, in real time."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from robot.errors import BadInputError

Show = Callable[[Any, Any, int], bool]
"""Takes an MjModel, its MjData and the body to follow. Returns whether the window was closed."""

_FRAME_S = 1 / 60
_CLOSING_S = 60.0
_INSTEAD = "Use --animation FILE.gif, which needs no display."
_OPEN_A_WINDOW = (
    "import glfw, sys; ok = glfw.init(); glfw.window_hint(glfw.VISIBLE, False); "
    "sys.exit(not (ok and glfw.create_window(8, 8, '', None, None)))"
)


def _check_display() -> None:
    """Try a window in another process, because MuJoCo ends the process in which it cannot."""
    if sys.platform == "linux" and not any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY"))):
        raise BadInputError(f"the viewer needs a display, and DISPLAY is not set. {_INSTEAD}")
    if subprocess.run([sys.executable, "-c", _OPEN_A_WINDOW], capture_output=True).returncode:
        raise BadInputError(f"cannot open an OpenGL window on this display. {_INSTEAD}")


@contextmanager
def viewer(wanted: bool) -> Iterator[Show | None]:
    """If wanted, a function to call at every tick, which opens the window and keeps the pace."""
    if not wanted:
        yield None
        return
    _check_display()
    import mujoco.viewer

    window: Any = None
    threads_before = set(threading.enumerate())
    start_s = next_frame_s = 0.0

    def show(model: mujoco.MjModel, data: mujoco.MjData, body: int) -> bool:
        nonlocal window, start_s, next_frame_s
        if window is None:
            try:
                window = mujoco.viewer.launch_passive(model, data)
            except RuntimeError as error:
                raise BadInputError(f"cannot open the viewer: {error}. {_INSTEAD}") from error
            with window.lock():
                window.cam.type = mujoco.mjtCamera.mjCAMERA_TRACKING
                window.cam.trackbodyid = body
                window.cam.distance, window.cam.elevation = 2.5, -15.0
            start_s = time.monotonic()
        if data.time < next_frame_s:
            return False
        next_frame_s += _FRAME_S
        # Syncing replaces the applied forces with the mouse's, which would erase a push.
        pushes = data.xfrc_applied.copy()
        window.sync()
        data.xfrc_applied[...] = pushes
        time.sleep(max(0.0, start_s + data.time - time.monotonic()))
        return not window.is_running()

    try:
        yield show
    finally:
        if window is not None:
            window.close()
            # Closing only asks. A viewer that is still drawing when Python exits crashes it.
            for thread in set(threading.enumerate()) - threads_before:
                thread.join(_CLOSING_S)
