"""A time limit that long calculations look at between their steps."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_END = ContextVar("end", default=math.inf)


class OutOfTimeError(Exception):
    """The time limit has passed."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Inside, and on this thread, `check_time` raises once so many seconds have passed."""
    token = _END.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _END.reset(token)


def seconds_left() -> float:
    return _END.get() - time.monotonic()


def check_time() -> None:
    if seconds_left() < 0:
        raise OutOfTimeError


def within(seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """For a task in another process: the function's result, or else the OutOfTimeError."""
    try:
        with time_limit(seconds):
            return function(*arguments)
    except OutOfTimeError as error:
        return error
