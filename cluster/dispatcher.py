"""Dividing one step's shards among a few actors, and redoing those of any that fail or lag."""

import statistics
import time
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray
from ray.exceptions import ActorUnavailableError, RayError, RayTaskError, RuntimeEnvSetupError

from cluster.errors import ClusterError, GpuError, NoWorkerLeftError, cause_of
from cluster.placement import Shape
from cluster.shards import Batch, Subtrees, add_up, deal, gaps, subtrees_within
from cluster.worker import GradientWorker, Reply

# A call is late after this long plus so many times what the actor's speed predicts.
_LAG_S, _LAG_FACTOR, _HANG_FACTOR = 0.25, 3.0, 10.0
# Assumed until an actor has been timed. Being wrong costs one call's worth of repeated work.
_UNTIMED_SHARDS_PER_S = 2.0
_FAILURES_IN_A_ROW = 3
_MEMORY_ADVICE = "Do the nodes have the memory?"
_GPU_ADVICE = (
    "A GPU node needs a working NVIDIA driver (try nvidia-smi there) and zdp's `cuda` extra. "
    "To train on CPUs, give --set cluster.gpu_workers=0."
)
_LONGEST_WAIT_S = 1.0
_FEW_ACTORS = 4
# An actor too slow to get shards has its speed estimate raised by this, until it is tried again.
_BENEFIT_OF_DOUBT = 1.02


@dataclass(frozen=True)
class Call:
    """A pending request for some shards, with the times at which it counts as late and as hung."""

    round: int
    shards: range
    late_at: float
    hung_at: float


class Handle:
    """The dispatcher's record of one actor: its pending call, its speed and its failures.

    The actor is a worker, or a relay with the workers of `shapes` behind it. `spawn` makes it,
    given the nodes to keep away from.
    """

    def __init__(self, name: str, shapes: list[Shape], spawn: Callable[[Set[str]], Any]) -> None:
        self.name, self.shapes, self._spawn = name, shapes, spawn
        self.failures_in_a_row = 0
        self.bad_nodes: set[str] = set()  # where its GPU has failed
        self.start()

    @classmethod
    def worker(cls, name: str, shape: Shape) -> "Handle":
        actor_class: Any = GradientWorker

        def spawn(avoid: Set[str]) -> Any:
            # Ray would otherwise report every call to its dashboard.
            options = actor_class.options(enable_task_events=False, **shape.ray_options(avoid))
            return options.remote(name, shape)

        return cls(name, [shape], spawn)

    def start(self) -> None:
        self.actor = self._spawn(self.bad_nodes)
        self.placed = self.actor.placed.remote()
        self.unplaced: Sequence[Shape] = self.shapes
        self.answer: ray.ObjectRef | None = None
        self.call: Call | None = None
        self.workers = 0  # none until the task is compiled
        self.shards_per_s = 0.0  # zero until it has been timed

    def load(self, pickled_task: ray.ObjectRef, batch: Batch) -> None:
        self.answer = self.actor.load.remote(pickled_task, batch)

    def ask(self, weights: Any, step: int, shards: range, round: int, patience_s: float) -> None:
        now = time.monotonic()
        expected_s = len(shards) / (self.shards_per_s or _UNTIMED_SHARDS_PER_S)
        self.call = Call(
            round,
            shards,
            late_at=now + _LAG_S + _LAG_FACTOR * expected_s,
            # The limit doubles after each failure, so that a shard that is only slow can finish.
            hung_at=now + (patience_s + _HANG_FACTOR * expected_s) * 2**self.failures_in_a_row,
        )
        self.answer = self.actor.sum_shards.remote(weights, step, shards)


@dataclass(frozen=True)
class PoolSettings:
    """What all the dispatchers of a pool have in common."""

    batch: Batch
    hang_timeout_s: float
    preparation: Callable[[], None]


class Dispatcher:
    """Shares out each step's shards. Normally each actor gets one call, and this thread sleeps.

    `note` gets news for the user. `on_wait` is called at least once a second while the
    dispatcher waits, and may raise to give up.
    """

    def __init__(
        self,
        settings: PoolSettings,
        note: Callable[[str], None],
        on_wait: Callable[[], None] = lambda: None,
    ) -> None:
        self.handles: list[Handle] = []
        self._settings, self._batch = settings, settings.batch
        self._note, self._on_wait = note, on_wait
        self._task: ray.ObjectRef | None = None
        # Counts calls of sum_shards: a late answer to an earlier one is for other weights.
        self._round = 0
        self._done: Subtrees = {}

    @property
    def workers(self) -> int:
        """How many workers have compiled the task."""
        return sum(handle.workers for handle in self.handles)

    def unplaced(self) -> tuple[Shape, ...]:
        """The workers for which Ray has found no node yet."""
        starting = {handle.placed: handle for handle in self.handles if not handle.workers}
        if starting:
            for placed in ray.wait(list(starting), num_returns=len(starting), timeout=0)[0]:
                starting[placed].unplaced = ()
        return tuple(shape for handle in self.handles for shape in handle.unplaced)

    def add(self, handle: Handle) -> None:
        self.handles.append(handle)
        # What fails here fails again in `load`, whose answer is awaited.
        handle.actor.prepare.remote(self._settings.preparation)
        if self._task is not None:
            handle.load(self._task, self._batch)

    def load(self, pickled_task: bytes) -> None:
        self._task = ray.put(pickled_task)
        for handle in self.handles:
            handle.load(self._task, self._batch)

    def wait_for(self, workers: int) -> None:
        while self.workers < workers:
            self._collect(_LONGEST_WAIT_S)

    def sum_shards(self, weights: np.ndarray, step: int, shards: range) -> Subtrees:
        """The sums of the subtrees that tile `shards`."""
        self._round += 1
        self._done = {}
        if any(handle.answer for handle in self.handles):
            self._collect(0.0)  # take on those that have arrived or caught up
        # Through the object store, a node gets one copy for all its workers. That pays for many.
        shared = ray.put(weights) if len(self.handles) > _FEW_ACTORS else weights
        while gaps(shards, list(self._done)):
            now = time.monotonic()
            awaited = [h.call for h in self.handles if h.call and h.call.round == self._round]
            on_time = [call.shards for call in awaited if call.late_at > now]
            self._deal(shared, step, gaps(shards, [*self._done, *on_time]))
            alarms = [h.call.late_at - now for h in self.handles if h.call and h.call.late_at > now]
            self._collect(min([*alarms, _LONGEST_WAIT_S]))
        return {
            subtree: add_up(subtree, self._done.get)
            for subtree in subtrees_within(shards, self._batch.shards)
        }

    def _deal(self, weights: Any, step: int, stretches: list[range]) -> None:
        for stretch in stretches:
            idle = [handle for handle in self.handles if handle.workers and not handle.answer]
            if not idle:
                return
            typical = statistics.median([h.shards_per_s for h in idle if h.shards_per_s] or [1.0])
            hands = deal(stretch, [handle.shards_per_s or typical for handle in idle])
            for handle, shards in zip(idle, hands, strict=True):
                if shards:
                    handle.ask(weights, step, shards, self._round, self._settings.hang_timeout_s)
                elif handle.shards_per_s < typical:
                    handle.shards_per_s *= _BENEFIT_OF_DOUBT

    def _collect(self, timeout_s: float) -> None:
        """Sleep until an answer comes, take all that have come, and replace actors that hang."""
        owing = {handle.answer: handle for handle in self.handles if handle.answer}
        # Ray calls an answer ready once it is on this node, so no dead node can block the fetch.
        ready, others = ray.wait(list(owing), timeout=timeout_s)
        if ready and others:
            ready += ray.wait(others, num_returns=len(others), timeout=0)[0]
        for answer in ready:
            self._receive(owing[answer], answer)
        now = time.monotonic()
        for handle in [h for h in self.handles if h.call and h.call.hung_at < now]:
            self._replace(handle, "it stopped answering")
        self._on_wait()

    def _receive(self, handle: Handle, answer: ray.ObjectRef) -> None:
        try:
            reply: Reply = ray.get(answer)
        except (RayTaskError, RuntimeEnvSetupError) as error:
            self._take_failure(handle, error)
            return
        except ActorUnavailableError:
            self._replace(handle, "its process or node is gone")
            return
        except RayError as error:
            self._replace(handle, cause_of(error))
            return
        if handle.call:
            handle.failures_in_a_row = 0
            if handle.call.round == self._round:
                self._done.update(reply.subtrees)
        handle.answer = handle.call = None
        # A relay with no worker left is still asked, so that it looks for new ones.
        handle.workers, handle.shards_per_s = max(1, reply.workers), reply.shards_per_s
        handle.unplaced = reply.unplaced
        for note in reply.notes:
            self._note(note)

    def _take_failure(self, handle: Handle, error: RayError) -> None:
        match getattr(error, "cause", None):
            case GpuError(message=message, node_id=node_id):
                handle.bad_nodes.add(node_id)
                self._replace(handle, message, _GPU_ADVICE)
            case NoWorkerLeftError() as cause:  # a relay, which has tried each of its workers
                self.remove(handle)
                self._go_on_without(f"{handle.name} has no worker left: {cause.loss}", cause.advice)
            case _:  # the task's own exception: another worker would raise it too
                raise ClusterError(f"{handle.name} failed: {cause_of(error)}") from error

    def _replace(self, handle: Handle, cause: str, advice: str = _MEMORY_ADVICE) -> None:
        self.remove(handle)
        handle.failures_in_a_row += 1
        if handle.failures_in_a_row < _FAILURES_IN_A_ROW:
            self._note(f"lost {handle.name} ({cause}); its shards are redone and it is replaced")
            handle.start()
            self.add(handle)
        else:
            loss = f"lost {handle.name} {_FAILURES_IN_A_ROW} times in a row ({cause})"
            self._go_on_without(loss, advice)

    def remove(self, handle: Handle) -> None:
        ray.kill(handle.actor)
        self.handles.remove(handle)

    def _go_on_without(self, loss: str, advice: str) -> None:
        if not self.handles:
            raise NoWorkerLeftError(loss, advice)
        self._note(f"{loss}; going on without it")
