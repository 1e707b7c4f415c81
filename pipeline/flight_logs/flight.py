"""What a log holds beside its samples."""

from dataclasses import dataclass
from typing import Any

from pipeline.twin import Trace


@dataclass(frozen=True, eq=False)
class Flight:
    """A log's trace, and what is known of how it was flown."""

    trace: Trace
    # None if the log does not say, or if bundles with different trims flew in it.
    trim_rad: tuple[float, float] | None = None
    # False if the log holds no goal; `trace.goal_m` is then zero.
    has_goal: bool = False
    # The runtime's events in order, each with `time_s`, `event` and `message`.
    events: tuple[dict[str, Any], ...] = ()
    # What was left out of the trace and why, in sentences to show to the user.
    notes: tuple[str, ...] = ()
