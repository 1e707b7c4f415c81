"""When to tick: by the wall clock, or in lockstep with a stand-in."""

from __future__ import annotations

import itertools
import os
import time
from typing import Callable, Iterator

from robot.archer import TICK_S
from robot.runtime.link import Link

_LOCKSTEP_PATIENCE_S = 0.25
# A sleep ends late and leaves the caches cold, so the wait is spun. Linux throttles a real-time
# process that never sleeps, for 50 ms in every second, so that kind spins only this long.
_REAL_TIME_SPIN_S = 3e-4
# A warm-up is begun only if one of the usual length would end this long before the tick is due.
_WARM_UP_MARGIN_S = 7e-5


def real_time(keep_warm: Callable[[], None]) -> Iterator[float]:
    """Times one tick apart. Ticks that were missed are dropped, not made up in a burst.

    `keep_warm` is called again and again during the wait, for as long as there is time for it.
    """
    is_real_time = os.sched_getscheduler(0) in (os.SCHED_FIFO, os.SCHED_RR)
    start_s = due_s = time.monotonic()
    usual_s = 0.5 * TICK_S
    while True:
        now_s = time.monotonic()
        yield now_s - start_s
        due_s = max(due_s + TICK_S, now_s + 0.5 * TICK_S)
        if is_real_time:
            time.sleep(max(due_s - _REAL_TIME_SPIN_S - time.monotonic(), 0.0))
        usual_s *= 0.99  # so that a busy spell does not end the warm-ups for good
        while (now_s := time.monotonic()) < due_s:
            if now_s + usual_s + _WARM_UP_MARGIN_S < due_s:
                keep_warm()
                # One that was interrupted says little about the next.
                usual_s = min(time.monotonic() - now_s, 2.0 * usual_s)
            os.sched_yield()  # also lets go of the GIL, for the other threads


def lockstep(link: Link) -> Iterator[float]:
    """The time of a stand-in that steps once a command: each tick waits for its answer."""
    for tick in itertools.count():
        yield tick * TICK_S
        link.port.wait(_LOCKSTEP_PATIENCE_S)
