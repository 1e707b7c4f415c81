"""What follows each step: a line of metrics, the progress bar, checks, and checkpoints."""

import math
import time
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Self

from pipeline.config.training import TrainConfig
from pipeline.progress import note
from pipeline.runs.checkpoints import BackgroundSaver
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import METRICS, MetricsLog, OnStep, StepMetrics
from pipeline.runs.stopping import raise_if_stopped
from pipeline.training.health import Health
from pipeline.training.held_out import (
    HeldOutLoss,
    Performance,
    Watch,
    ends_cycle,
    has_levelled,
    next_possible_end,
)
from pipeline.training.optimiser import LearnerState, Update, named, to_tree
from pipeline.training.progress import TrainingProgress
from zdp_core import Weights

if TYPE_CHECKING:
    from cluster.shards import Sums


class Record:
    """Logs each step. However its `with` block ends, the last sound step gets a checkpoint."""

    def __init__(
        self,
        run: RunFolder,
        config: TrainConfig,
        like: Weights,
        state: LearnerState,
        is_saved: bool,
        watch: Watch | None = None,
        held_out_loss: HeldOutLoss = lambda _: None,
        on_step: OnStep | None = None,
    ) -> None:
        self._config, self._like, self._state = config, like, state
        self._saved_step = state.step if is_saved else None
        self._health, self._watch, self._held_out_loss = Health(config), watch, held_out_loss
        self._on_step, self._open = on_step, ExitStack()
        self._log = self._open.enter_context(MetricsLog(run.path, state.step))
        if self._log.lost_lines:
            note(f"warning: {METRICS} lacks {self._log.lost_lines} of the steps already done")
        self._seen = [
            (row.step, Performance(row.held_out_converged, row.held_out_cost))
            for row in self._log.kept
            if row.held_out_converged is not None
        ]
        self._measured = [row for row in self._log.kept if row.held_out_loss is not None]
        self._saver = self._open.enter_context(BackgroundSaver(run, self._log.make_durable))
        self._open.callback(self._save)

    def __enter__(self) -> Self:
        self._save()
        if not self.is_done(self._state):
            self._watched(self._state)
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def is_done(self, state: LearnerState) -> bool:
        """At the last step, or once the held-out loss has levelled."""
        levelled = has_levelled(self._config, self._measured, state.step)
        return levelled or state.step >= self._config.steps

    def begin(self) -> None:
        """Start the clock and the bar, once there are workers."""
        self._zero_s = time.monotonic() - self._log.elapsed_s
        self._progress = TrainingProgress(partial(next_possible_end, self._config))
        if not self.is_done(self._state):
            self._open.enter_context(self._progress)

    def step(self, state: LearnerState, sums: "Sums", update: Update, workers: int) -> None:
        solved, batch_size = int(sums.status_counts[0]), self._config.batch_size
        metrics = StepMetrics(
            step=state.step,
            loss=_if_finite(float(sums.loss) / solved) if solved else None,
            samples=state.step * batch_size,
            elapsed_s=round(time.monotonic() - self._zero_s, 4),
            unsolved_share=(batch_size - solved) / batch_size,
            gradient_norm=_if_finite(update.gradient_norm),
            learning_rate=update.learning_rate,
            workers=workers,
            skipped=update.skipped,
        )
        if ends_cycle(self._config, state.step):
            metrics = self._with_held_out_loss(metrics, state)
        is_due = state.step % self._config.checkpoint_every == 0
        if (is_due or self.is_done(state)) and (found := self._watched(state)):
            metrics = metrics._replace(held_out_converged=found.converged, held_out_cost=found.cost)
        self._log.append(metrics)
        self._progress.show(metrics)
        # A step that fails the check is not kept, so running again cannot slip past the check.
        self._health.check(state.step, sums.status_counts, update.skipped)
        self._state = state
        self._saver.check()
        if is_due:
            self._save()
        if self._on_step:
            self._on_step({k: v for k, v in metrics._asdict().items() if v is not None})
        raise_if_stopped()

    def _with_held_out_loss(self, metrics: StepMetrics, state: LearnerState) -> StepMetrics:
        if (loss := self._held_out_loss(state.weights)) is None:
            return metrics
        self._measured.append(metrics := metrics._replace(held_out_loss=loss))
        levelled = has_levelled(self._config, self._measured, state.step)
        end = ", and has stopped falling" if levelled else ""
        note(f"at step {state.step} the held-out loss is {loss:.2e}{end}")
        return metrics

    def _watched(self, state: LearnerState) -> Performance | None:
        """Run the held-out states, and warn if an earlier step did clearly better."""
        if self._watch is None:
            return None
        now = self._watch(named(state.weights, self._like))
        for step, then in sorted(self._seen, key=lambda each: -each[1].converged):
            if how := now.worse_than(then):
                note(
                    f"warning: at step {state.step} the policy is worse in closed loop: "
                    f"{how} at step {step}"
                )
                break
        self._seen.append((state.step, now))
        return now

    def _save(self) -> None:
        if self._saved_step != self._state.step:
            self._saver.start(self._state.step, to_tree(self._state, self._like))
            self._saved_step = self._state.step


def _if_finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
