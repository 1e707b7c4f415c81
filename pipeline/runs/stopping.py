"""Stopping on SIGTERM or Ctrl-C: a command within the 3 s that `ray job stop` allows, and a
function in its own time."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from robot.errors import ZdpError

# Ray kills a stopped job after this many whole seconds, unless the variable gives another number.
_GRACE_S, _GRACE_VARIABLE = 3, "RAY_JOB_STOP_WAIT_TIME_S"
# The end of that time is kept back, and most of it is for giving up a lease.
_KEPT_BACK_S, _RELEASE_S = 0.5, 0.35
_PATIENCE_S = 10.0
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_received: list[int] = []
_saved: list[str] = []
_releases: list[Callable[[], None]] = []


def _message(number: int) -> str:
    cause = f"stopped by {signal.Signals(number).name}."
    return " ".join([cause, *_saved, "Run the same command again to resume."])


def set_saved_step(location: str, step: int | None) -> None:
    """Name the step that a resume would start from, for the message of a stop."""
    _saved[:] = [f"{'No step' if step is None else f'Step {step}'} is saved in {location}."]


@contextmanager
def released_at_end(release: Callable[[], None]) -> Iterator[None]:
    """Call `release` when the block ends, or from another thread if the deadline comes first."""
    _releases.append(release)
    try:
        yield
    finally:
        try:
            release()
        finally:
            _releases.remove(release)


def is_stopping() -> bool:
    return bool(_received)


def raise_if_stopped() -> None:
    """For loops: Python drops an interrupt that lands in a finaliser or a collector callback."""
    if _received:
        raise KeyboardInterrupt


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Unwind the block on the first signal and raise ZdpError. For the main thread only.

    The process is then ended outright if it is still there at the deadline, because Python runs
    no handler while XLA compiles. A run folder survives that as it survives SIGKILL.
    """

    def interrupt(number: int, _: object) -> None:
        if not _received:  # a second signal must not break into the last checkpoint
            _received.append(number)
            # The one exception that Ray's blocking calls let through.
            raise KeyboardInterrupt

    _saved.clear()
    listen, wake = os.pipe()
    os.set_blocking(wake, False)
    unwound = threading.Event()
    threading.Thread(target=_enforce_deadline, args=(listen, unwound), daemon=True).start()
    earlier_wake = signal.set_wakeup_fd(wake)
    earlier = {number: signal.signal(number, interrupt) for number in _SIGNALS}
    try:
        yield
    except KeyboardInterrupt:
        unwound.set()
        raise ZdpError(_message(_received[0] if _received else signal.SIGINT)) from None
    except ZdpError as error:
        if not _received:
            raise
        unwound.set()  # the last save has failed, so it matters all the more which one stands
        raise ZdpError(f"{error}\n{_message(_received[0])}") from error
    finally:
        if not _received:
            for number, handler in earlier.items():
                signal.signal(number, handler)
        signal.set_wakeup_fd(earlier_wake)
        os.close(wake)


@contextmanager
def interruptible() -> Iterator[None]:
    """Unwind the block on Ctrl-C and raise KeyboardInterrupt, in a process that is to live on.

    A SIGTERM that would have ended the process at once still ends it, after the unwinding. Signals
    reach the main thread alone, so in any other this does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    patient_until = 0.0

    def interrupt(number: int, _: object) -> None:
        nonlocal patient_until
        _received.append(number)
        # A second signal must not break into the last checkpoint, unless that seems to hang.
        if time.monotonic() >= patient_until:
            patient_until = time.monotonic() + _PATIENCE_S
            raise KeyboardInterrupt

    earlier = {number: signal.getsignal(number) for number in _SIGNALS}
    if earlier[signal.SIGINT] in (signal.SIG_IGN, None):
        del earlier[signal.SIGINT]
    if earlier[signal.SIGTERM] is not signal.SIG_DFL:
        del earlier[signal.SIGTERM]
    _saved.clear()
    try:
        for number in earlier:
            signal.signal(number, interrupt)
        yield
        raise_if_stopped()
    except (KeyboardInterrupt, Exception) as error:
        if not _received and isinstance(error, Exception):
            raise
        # An error here is a last save that failed, or a library's wrapping of the interrupt.
        said = [str(error)] if isinstance(error, ZdpError) else []
        resume = [*_saved, "Make the same call again to resume."] if _saved else []
        raise KeyboardInterrupt(" ".join([*said, *resume])) from error
    finally:
        patient_until = math.inf
        for number, handler in earlier.items():
            signal.signal(number, handler)
        is_terminated = signal.SIGTERM in _received
        _received.clear()
        if is_terminated:
            signal.raise_signal(signal.SIGTERM)


def _enforce_deadline(listen: int, unwound: threading.Event) -> None:
    with open(listen, "rb", buffering=0) as numbers:
        while number := numbers.read(1):
            if number[0] in _SIGNALS:
                time.sleep(_grace_s() - _KEPT_BACK_S)
                try:
                    if not unwound.is_set():
                        os.write(2, f"\nerror: {_message(number[0])}\n".encode())
                    for release in list(_releases):
                        releasing = threading.Thread(target=release, daemon=True)
                        releasing.start()
                        releasing.join(_RELEASE_S)
                finally:
                    os._exit(ZdpError.exit_code)


def _grace_s() -> int:
    given = os.environ.get(_GRACE_VARIABLE, "").strip()
    return max(int(given), 1) if given.isdecimal() else _GRACE_S
