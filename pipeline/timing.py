"""Where a job's wall time goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def timed(timings_s: dict[str, float], stage: str) -> Iterator[None]:
    """Record under `stage` how long the block takes."""
    start_s = time.monotonic()
    yield
    timings_s[stage] = time.monotonic() - start_s
