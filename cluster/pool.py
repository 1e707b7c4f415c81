"""The learner's view of the workers: weights and a step in, the whole batch's sums out."""

import time
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, Self

import numpy as np
import ray

from cluster.connection import Connection
from cluster.dispatcher import Dispatcher, Handle, PoolSettings
from cluster.errors import ClusterError
from cluster.placement import Shape, WorkerRequest, describe_wait, install_allowance_s
from cluster.shards import Batch, Subtrees, Sums
from cluster.worker import Reply, Task, import_solver

_REVIEW_EVERY_S = 2.0
_FIRST_REPORT_S, _REPORT_EVERY_S = 10.0, 60.0


class Stage(Enum):
    """How far a pool has come."""

    NO_TASK = auto()
    LOADED = auto()  # nobody has asked for a worker yet
    AWAITED = auto()
    STARTED = auto()  # it has summed a batch, or has been closed


class GradientPool:
    """Ray workers that sum the loss and its gradient over a batch, and survive lost workers.

    Use it as a context manager: `load` a task once, then call `sum_batch` for each step. The
    workers start in the background, and there are never more of them than shards. The shards of a
    worker that dies or hangs are computed again, so the sums are the same, bit for bit.

    Args:
        connection: The cluster, from `connect`.
        batch: The number of samples in a step, and in a shard.
        request: How many workers to start, and with what resources.
        note: Called with each line of news for the user, such as a lost worker.
        preparation: What each worker runs as soon as it starts, before it has the task.
    """

    def __init__(
        self,
        connection: Connection,
        batch: Batch,
        request: WorkerRequest,
        note: Callable[[str], None],
        preparation: Callable[[], None] = import_solver,
    ) -> None:
        self._connection, self._batch, self._request, self._note = connection, batch, request, note
        self._settings = PoolSettings(batch, request.hang_timeout_s, preparation)
        self._dispatcher = Dispatcher(self._settings, note, self._review)
        self._asked_for = 0
        self._has_task = False
        self.stage = Stage.NO_TASK
        self._review_at = self._report_at = 0.0
        self._last_report = ""
        self._alone_since: float | None = None
        self._starting = [connection.in_background(self._grow)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def workers(self) -> int:
        """How many workers are ready for shards."""
        return self._dispatcher.workers

    @property
    def ray_start_s(self) -> float:
        """How many seconds it took to connect to Ray."""
        return self._connection.start_s

    def load(self, task: Task) -> None:
        """Have every worker compile the task, and every later one too."""
        if self._has_task:
            raise ValueError("a pool takes one task")
        try:
            pickled = ray.cloudpickle.dumps(task)
        except Exception as error:  # pickling runs the code of a user's system
            raise ClusterError(f"the task cannot be sent to the workers: {error}") from error
        self._has_task, self.stage = True, Stage.LOADED
        self._starting.append(
            self._connection.in_background(lambda: self._dispatcher.load(pickled))
        )

    def wait_for_workers(self, count: int = 1) -> None:
        """Block until this many workers have compiled the task, or raise ClusterError."""
        if not self._has_task:
            raise ValueError("the pool has no task: call load first")
        if self.stage is Stage.LOADED:
            self.stage = Stage.AWAITED
        if self._starting:
            self._connection.wait()
            while self._starting:
                self._starting.pop(0).result()
            self._report_at = time.monotonic() + _FIRST_REPORT_S
        self._dispatcher.wait_for(count)

    def sum_batch(self, weights: np.ndarray, step: int) -> Sums:
        """The gradient, loss and status counts, summed over the step's batch at flat `weights`."""
        self.wait_for_workers()
        subtrees = self._dispatcher.sum_shards(weights, step, self._batch.shards)
        self.stage = Stage.STARTED
        return subtrees[self._batch.shards]

    def close(self) -> None:
        """Give the workers' CPUs and GPUs back."""

        def dismiss() -> None:
            while self._dispatcher.handles:
                self._dispatcher.remove(self._dispatcher.handles[-1])

        self.stage = Stage.STARTED
        # In turn, after any start that is still under way.
        self._connection.in_background(dismiss)

    def _grow(self) -> None:
        wanted = self._request.shapes()[: len(self._batch.shards)]
        new = [(f"worker {i + 1}", shape) for i, shape in enumerate(wanted)][self._asked_for :]
        self._asked_for += len(new)
        size = self._request.team_size
        if len(self._dispatcher.handles) + len(new) <= size:
            for name, shape in new:
                self._dispatcher.add(Handle.worker(name, shape))
            return
        relays = -(-len(new) // size)
        for i in range(relays):
            workers = dict(new[i * len(new) // relays : (i + 1) * len(new) // relays])
            self._dispatcher.add(_relay_for(workers, self._settings))

    def _review(self) -> None:
        """Take on new nodes, say who is waiting, and give up after too long without any worker."""
        now = time.monotonic()
        self._alone_since = None if self.workers else self._alone_since or now
        if self._alone_since:
            self._check_patience(now - self._alone_since)
        if now < self._review_at:
            return
        self._review_at = now + _REVIEW_EVERY_S
        if self._request.fills_cluster and self._asked_for < len(self._batch.shards):
            self._grow()
        if now >= self._report_at:
            report = self._waiting()
            if report and (report != self._last_report or not self.workers):
                self._note(f"{report}; {self.workers} at work")
                self._report_at = now + _REPORT_EVERY_S
            self._last_report = report

    def _check_patience(self, alone_s: float) -> None:
        limit_s = self._request.start_timeout_s
        if alone_s > limit_s:  # only then is Ray asked about its nodes
            limit_s += install_allowance_s(s for h in self._dispatcher.handles for s in h.shapes)
        if alone_s > limit_s:
            cause = self._waiting() or "the workers are placed, but have not finished compiling"
            raise ClusterError(
                f"no worker was ready within {limit_s:g} s: {cause}. "
                "Ask for less, add nodes, or raise cluster.start_timeout_s."
            )

    def _waiting(self) -> str:
        shapes = list(self._dispatcher.unplaced())
        return describe_wait(shapes) if shapes else ""


@ray.remote(num_cpus=0, scheduling_strategy="SPREAD")
class Relay:
    """In a large pool, the actor between the learner and up to `team_size` workers.

    It answers like a single fast worker, so the learner's cost grows with the number of relays and
    not of workers. Its workers end with it, and its replacement starts new ones.
    """

    def __init__(self, workers: dict[str, Shape], settings: PoolSettings) -> None:
        self._notes: list[str] = []
        self._dispatcher = Dispatcher(settings, self._notes.append)
        for name, shape in workers.items():
            self._dispatcher.add(Handle.worker(name, shape))

    def placed(self) -> None:
        """Answers as soon as one of its workers has a node."""
        ray.wait([handle.placed for handle in self._dispatcher.handles])

    def prepare(self, preparation: object) -> None:
        """Does nothing: a relay computes no gradients, and its dispatcher prepares the workers."""

    def load(self, pickled_task: bytes, batch: Batch) -> Reply:
        self._dispatcher.load(pickled_task)
        self._dispatcher.wait_for(1)
        return self._reply({})

    def sum_shards(self, weights: np.ndarray, step: int, shards: range) -> Reply:
        return self._reply(self._dispatcher.sum_shards(weights, step, shards))

    def _reply(self, subtrees: Subtrees) -> Reply:
        notes = tuple(self._notes)
        self._notes.clear()
        shards_per_s = sum(handle.shards_per_s for handle in self._dispatcher.handles)
        workers, unplaced = self._dispatcher.workers, self._dispatcher.unplaced()
        return Reply(shards_per_s, subtrees, workers, notes, unplaced)


def _relay_for(workers: dict[str, Shape], settings: PoolSettings) -> Handle:
    actor_class: Any = Relay
    names = list(workers)
    options = actor_class.options(enable_task_events=False)
    name = f"the relay of {names[0]} to {names[-1]}"
    return Handle(name, list(workers.values()), lambda _: options.remote(workers, settings))
