"""Telling the user what is going on, and where a job's wall time went."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def timed(timings_s: dict[str, float], stage: str) -> Iterator[None]:
    """Record under `stage` how long the block takes."""
    start_s = time.monotonic()
    yield
    timings_s[stage] = time.monotonic() - start_s


def note(message: str) -> None:
    """One line on stderr, above the bar if there is one."""
    print(f"{message}\n", end="", file=sys.stderr, flush=True)  # one write: threads share stderr


@contextmanager
def telling(activity: Callable[[], str | None], every_s: float = 5.0) -> Iterator[None]:
    """From a thread, say now and then what `activity` returns, until it returns None."""
    started, ended = time.monotonic(), threading.Event()

    def tell() -> None:
        while not ended.wait(every_s) and (doing := activity()):
            note(f"{doing} ({time.monotonic() - started:.0f} s so far)")

    thread = threading.Thread(target=tell, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
