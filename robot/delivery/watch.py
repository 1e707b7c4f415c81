"""Pulling again and again, more slowly while pulls fail."""

from __future__ import annotations

import logging
import random
import time
from typing import Callable, NoReturn

from robot.errors import ZdpError

_LONGEST_WAIT = 16  # intervals
_JITTER = 0.1  # keeps robots that were switched on together from asking together
_log = logging.getLogger(__name__)


def watch(
    attempt: Callable[[], str], interval_s: float, sleep: Callable[[float], None] = time.sleep
) -> NoReturn:
    """Run `attempt` for ever. Every failure is logged; a success only if it is news."""
    intervals, last_report = 1, ""
    while True:
        try:
            report = attempt()
        except Exception as error:  # whatever it was, the next update may be the cure
            intervals, last_report = min(2 * intervals, _LONGEST_WAIT), ""
            _log.error(
                "error: %s\nnext attempt in about %g s",
                error,
                intervals * interval_s,
                exc_info=not isinstance(error, ZdpError),
            )
        else:
            if report != last_report:
                print(report, flush=True)
            intervals, last_report = 1, report
        sleep(intervals * interval_s * random.uniform(1 - _JITTER, 1 + _JITTER))
