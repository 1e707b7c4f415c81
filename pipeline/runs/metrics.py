"""metrics.jsonl, one line a step, and the same figures as TensorBoard events."""

import json
import os
import re
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, Self

from robot import atomic

METRICS = "metrics.jsonl"
EVENTS = "tensorboard"
_HELD_OUT = ("held_out_converged", "held_out_cost")
_PLOTTED = (
    "loss",
    "held_out_loss",
    "unsolved_share",
    "gradient_norm",
    "learning_rate",
    "workers",
    *_HELD_OUT,
)
_EVENTS_FLUSH_S = 5.0
# Other writers add their host's name after the time.
_OUR_EVENTS = re.compile(r"events\.out\.tfevents\.[0-9]+")


class StepMetrics(NamedTuple):
    """One line. Loss and gradient norm are None where they are not finite.

    Only the steps at which the held-out states were run have those two keys. `held_out_loss` is
    there at the end of each cycle of a retraining.
    """

    step: int
    loss: float | None
    samples: int
    elapsed_s: float
    unsolved_share: float
    gradient_norm: float | None
    learning_rate: float
    workers: int
    skipped: bool
    held_out_converged: float | None = None
    held_out_cost: float | None = None
    held_out_loss: float | None = None


OnStep = Callable[[dict[str, float]], object]
"""A user's logger. It is given the numbers of each step's line."""


def read_metrics(folder: Path) -> list[StepMetrics]:
    """The lines of a run, in order, without any that a crash has torn."""
    try:
        lines = (folder / METRICS).read_bytes().splitlines()
    except FileNotFoundError:
        return []
    rows = {}
    for line in lines:
        try:
            values = json.loads(line)
            rows[int(values["step"])] = StepMetrics(
                **{key: values[key] for key in StepMetrics._fields if key in values}
            )
        except (ValueError, KeyError, TypeError):
            continue
    return [rows[step] for step in sorted(rows)]


def _line(metrics: StepMetrics) -> bytes:
    absent: tuple[str, ...] = _HELD_OUT if metrics.held_out_converged is None else ()
    absent += ("held_out_loss",) if metrics.held_out_loss is None else ()
    values = {key: value for key, value in metrics._asdict().items() if key not in absent}
    return json.dumps(values, allow_nan=False).encode() + b"\n"


class MetricsLog:
    """Appends after `step`. Any later lines are dropped, since those steps will be redone."""

    def __init__(self, folder: Path, step: int) -> None:
        from tensorboardX.proto.event_pb2 import Event
        from tensorboardX.record_writer import RecordWriter

        self.kept = kept = [row for row in read_metrics(folder) if row.step <= step]
        self.lost_lines = step - len(kept)
        self.elapsed_s = kept[-1].elapsed_s if kept else 0.0
        atomic.write_file(folder / METRICS, b"".join(map(_line, kept)), overwrite=True)
        (folder / EVENTS).mkdir(exist_ok=True)
        for path in (folder / EVENTS).iterdir():
            if _OUR_EVENTS.fullmatch(path.name):
                path.unlink()
        self._files = ExitStack()
        self._lines = self._files.enter_context((folder / METRICS).open("ab"))
        # Not SummaryWriter: its thread costs more than a step's optimiser, and hides a full disk.
        self._event = Event
        self._events = RecordWriter(str(folder / EVENTS / f"events.out.tfevents.{time.time():.0f}"))
        self._files.callback(self._events.close)
        header = Event(wall_time=time.time(), file_version="brain.Event:2")
        self._events.write(header.SerializeToString())
        self._flush_at = time.monotonic() + _EVENTS_FLUSH_S
        for row in kept:
            self._plot(row, time.time() - self.elapsed_s + row.elapsed_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def append(self, metrics: StepMetrics) -> None:
        self._lines.write(_line(metrics))
        self._lines.flush()
        self._plot(metrics, time.time())
        if time.monotonic() > self._flush_at:
            self._events.flush()
            self._flush_at = time.monotonic() + _EVENTS_FLUSH_S

    def make_durable(self) -> None:
        """Called before each checkpoint, so that none is ahead of the lines after a power cut."""
        os.fsync(self._lines.fileno())
        self._events.flush()

    def _plot(self, metrics: StepMetrics, wall_time: float) -> None:
        event = self._event(wall_time=wall_time, step=metrics.step)
        for name in _PLOTTED:
            if (value := getattr(metrics, name)) is not None:
                event.summary.value.add(tag=name, simple_value=value)
        self._events.write(event.SerializeToString())
