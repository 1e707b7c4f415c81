"""The robot's own estimator and controller, run on a batch as machine code.

In NumPy a tick is a thousand small operations, which take far longer than the physics.
"""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pipeline.robots.archer.twin.machine_code import LANES, Program, Symbol
from robot.elementwise import ARRAYS, Number

Stage = Callable[..., Sequence[Number]]
"""Takes the memory and what it is given. It changes the memory, and tells some numbers."""

BRANCHLESS = ARRAYS._replace(any=lambda _: True)
"""The `Ops` for compiled code, which cannot skip a branch that no robot takes."""

# After so many calls, whatever in the memory ever changes has become an array.
_CALLS_IN_NUMPY = 2


class Compiled:
    """Runs stages on a memory, which is a nest of objects and tuples that is theirs from now on.

    Each of the memory's vectors has one entry a robot. The stages must take turns.
    """

    def __init__(self, memory: Any, count: int) -> None:
        self._memory, self._count, self._blocks = memory, count, -(-count // LANES)
        self._calls = Counter[Stage]()
        self._programs: dict[Stage, tuple[Callable[[], None], list[np.ndarray], np.ndarray]] = {}
        self._table: np.ndarray | None = None

    def run(self, stage: Stage, *given: Any) -> np.ndarray:
        """What the stage tells, as [numbers, robots]. Its next call overwrites that.

        Each of `given` is [numbers, robots], in the same shape at every call.
        """
        if stage not in self._programs:
            self._calls[stage] += 1
            if self._calls[stage] <= _CALLS_IN_NUMPY:
                told = stage(self._memory, *(np.array(each, float) for each in given))
                return np.array([np.broadcast_to(each, self._count) for each in told], float)
            self._programs[stage] = self._compile(stage, [*map(len, given)])
        function, places, results = self._programs[stage]
        for place, values in zip(places, given, strict=True):
            place[...] = values
        function()
        return results

    def _compile(self, stage: Stage, sizes: Sequence[int]) -> tuple[Any, ...]:
        program, leaves = Program(), _leaves(self._memory)
        rows = [each for each in leaves if _is_row(each)]
        if self._table is None:
            # A block's numbers lie together, which suits the processor's cache.
            values, blocks = self._buffer(len(rows))
            values[...] = np.reshape(rows, values.shape)
            self._table = blocks.copy()
        loaded = [program.load(self._table, i, row.dtype == bool) for i, row in enumerate(rows)]
        symbols = iter(loaded)
        memory = _mapped(self._memory, lambda x: next(symbols) if _is_row(x) else x)

        places, blocks = self._buffer(sum(sizes))
        ends = np.cumsum(sizes).tolist()
        given = [
            [program.load(blocks, row) for row in range(end - size, end)]
            for end, size in zip(ends, sizes, strict=True)
        ]
        told = stage(memory, *given)

        changed = []
        for before, after in zip(leaves, _leaves(memory), strict=True):
            if _is_row(before):
                changed.append(after)
            elif after is not before and (isinstance(after, Symbol) or after != before):
                raise TypeError(f"{stage.__name__} changes a constant of its memory: {before!r}")
        for row, (before, after) in enumerate(zip(loaded, changed, strict=True)):
            if after is not before:
                program.store(self._table, row, after)
        results, blocks = self._buffer(len(told))
        for row, value in enumerate(told):
            program.store(blocks, row, value)
        return program.compiled(), np.split(places, ends[:-1]), results

    def _buffer(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Two views of new memory: [rows, robots], and [blocks, rows, lanes] for the program."""
        # Without the spare block, the rows of 1,024 robots would compete for one set of the cache.
        width = self._blocks + 1
        whole = np.zeros((rows, width * LANES))
        return whole[:, : self._count], whole.reshape(rows, width, LANES)[:, :-1].swapaxes(0, 1)


def _is_row(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.ndim == 1


def _mapped(nest: Any, change: Callable[[Any], Any]) -> Any:
    """A copy, with each leaf changed."""
    if isinstance(nest, tuple):
        return tuple.__new__(type(nest), [_mapped(each, change) for each in nest])
    if isinstance(nest, Symbol) or callable(nest) or not hasattr(nest, "__dict__"):
        return change(nest)
    other = copy.copy(nest)
    vars(other).update({name: _mapped(each, change) for name, each in vars(nest).items()})
    return other


def _leaves(nest: Any) -> list[Any]:
    found: list[Any] = []
    _mapped(nest, found.append)
    return found
