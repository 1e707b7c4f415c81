"""Ending a run that has stopped learning from its samples."""

from collections import deque

import numpy as np

from pipeline.config.training import TrainConfig
from pipeline.progress import note
from robot.errors import ZdpError
from zdp_core import Status

_WINDOW_STEPS = 20
_SKIPS_IN_A_ROW = 10


class UnsolvedError(ZdpError):
    """Too many samples are unsolved. `status` is how most of those ended."""

    def __init__(self, message: str, status: Status) -> None:
        super().__init__(message)
        self.status = status


class Health:
    def __init__(self, config: TrainConfig) -> None:
        self._config = config
        self._recent: deque[np.ndarray] = deque(maxlen=_WINDOW_STEPS)
        self._skips = 0

    def check(self, step: int, status_counts: np.ndarray, skipped: bool) -> None:
        self._recent.append(status_counts)
        self._skips = self._skips + 1 if skipped else 0
        stuck = self._skips >= _SKIPS_IN_A_ROW or self._skips == self._config.steps
        if stuck or len(self._recent) == _WINDOW_STEPS or step == self._config.steps:
            self._check_unsolved(step)
        if stuck:
            raise ZdpError(
                f"the gradient was not finite in the {self._skips} steps up to step {step}, and "
                "the weights were left as they were. Check that the system's step map and cost "
                "have finite derivatives over the whole region, or lower train.learning_rate."
            )
        if skipped:
            note(f"warning: step {step} has no finite gradient, and leaves the weights unchanged")

    def _check_unsolved(self, step: int) -> None:
        counts = np.sum(self._recent, axis=0)
        shares = counts / counts.sum()
        if counts.sum() - counts[Status.SOLVED] <= self._config.max_unsolved_share * counts.sum():
            return
        lines = [
            f"{1 - shares[Status.SOLVED]:.1%} of the samples in the {len(self._recent)} steps "
            f"up to step {step} were not solved, more than train.max_unsolved_share = "
            f"{self._config.max_unsolved_share:g}:"
        ]
        unsolved = [status for status in Status if status != Status.SOLVED and counts[status]]
        unsolved.sort(key=lambda status: -shares[status])
        lines += [f"  {shares[status]:.1%} {status.name}" for status in unsolved]
        raise UnsolvedError("\n".join(lines), unsolved[0])
