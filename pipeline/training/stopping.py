"""Ending on SIGTERM or Ctrl-C within the 3 s that `ray job stop` allows."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from robot.errors import ZdpError

_DEADLINE_S = 2.5
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_received: list[int] = []


def _message(number: int) -> str:
    return f"stopped by {signal.Signals(number).name}. Run the same command again to resume."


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
    finally:
        if not _received:
            for number, handler in earlier.items():
                signal.signal(number, handler)
        signal.set_wakeup_fd(earlier_wake)
        os.close(wake)


def _enforce_deadline(listen: int, unwound: threading.Event) -> None:
    with open(listen, "rb", buffering=0) as numbers:
        while number := numbers.read(1):
            if number[0] in _SIGNALS:
                time.sleep(_DEADLINE_S)
                try:
                    if not unwound.is_set():
                        os.write(2, f"\nerror: {_message(number[0])}\n".encode())
                finally:
                    os._exit(ZdpError.exit_code)
