"""Loss, samples a second and time left: a bar on a terminal, plain lines anywhere else."""

import sys
import time
from collections import deque
from collections.abc import Callable
from datetime import timedelta
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from pipeline.progress import note
from pipeline.runs.metrics import StepMetrics

_BAR_EVERY_S, _LINE_EVERY_S = 0.25, 5.0
_RATE_OVER_STEPS = 100


class TrainingProgress:
    """`end_at` gives the step that training is heading for, at any step."""

    def __init__(self, end_at: Callable[[int], int]) -> None:
        self._end_at, self._steps = end_at, end_at(0)
        self._recent: deque[StepMetrics] = deque(maxlen=_RATE_OVER_STEPS)
        self._next_at = 0.0
        self._bar: Progress | None = None
        console = Console(stderr=True)
        if sys.stderr.isatty() and not console.is_dumb_terminal:
            text = TextColumn("{task.description}", markup=False)
            # Redrawn from `show` alone: a refresh thread would take time from the workers.
            self._bar = Progress(
                BarColumn(None), text, console=console, auto_refresh=False, redirect_stdout=False
            )
            self._task = self._bar.add_task("", total=self._steps)

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def show(self, metrics: StepMetrics) -> None:
        self._recent.append(metrics)
        now, self._steps = time.monotonic(), self._end_at(metrics.step)
        if now < self._next_at and metrics.step < self._steps:
            return
        self._next_at = now + (_BAR_EVERY_S if self._bar else _LINE_EVERY_S)
        if self._bar:
            description = self._describe()
            self._bar.update(
                self._task, total=self._steps, completed=metrics.step, description=description
            )
            self._bar.refresh()
        else:
            note(f"step {self._describe()}  workers {metrics.workers}")

    def _describe(self) -> str:
        first, last = self._recent[0], self._recent[-1]
        loss = "-" if last.loss is None else f"{last.loss:.2e}"
        parts = [
            f"{last.step}/{self._steps}",
            f"loss {loss}",
            f"{last.unsolved_share:.1%} unsolved",
        ]
        seconds = last.elapsed_s - first.elapsed_s
        if seconds > 0:
            left_s = (self._steps - last.step) * seconds / (last.step - first.step)
            parts.append(f"{(last.samples - first.samples) / seconds:,.0f} samples/s")
            parts.append(f"{timedelta(seconds=round(left_s))} left")
        return "  ".join(parts)
