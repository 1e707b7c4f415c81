"""Branch and bound over Ray. Each round deals the boxes that are left to a few tasks."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cluster.compile_cache import after_the_first, use_compile_cache
from zdp_core.proof.branch_and_bound import Boxes, Found, Search, explore

if TYPE_CHECKING:
    from pipeline.twin.comparison import RunTasks

# The deal does not depend on the cluster, so every cluster finds the same counterexample.
_MOST_TASKS, _BOXES_IN_A_TASK = 8, 8192
_BOXES_FOR_TWO_TASKS = 16_384


def search_all(
    search: Search,
    boxes: Boxes,
    run_tasks: RunTasks,
    deadline: float,
    on_round: Callable[[Found], None],
) -> Found:
    """Until no box is left, there is a suspect, or `time.monotonic` has passed the deadline."""
    found = Found(boxes, boxes.lower[:0], 0)
    while found.left.size and not len(found.suspects):
        if (left_s := deadline - time.monotonic()) <= 0:
            break
        count = min(2 + 2 * (found.left.size // _BOXES_FOR_TWO_TASKS), _MOST_TASKS)
        order = np.random.default_rng(0).permutation(found.left.size)
        deal = [found.left.picked(each) for each in np.array_split(order, count)]
        results = run_tasks(partial(_explore, search, _BOXES_IN_A_TASK, left_s / count), deal)
        left, suspects, bounded = zip(*results, strict=True)
        found = Found(Boxes.join(*left), np.concatenate(suspects), found.bounded + sum(bounded))
        on_round(found)
    return found


def warm_up(search: Search, in_turn: bool = False) -> None:
    """Compile the bounds, which serve any claim about the file. In turn, a node does so once."""
    use_compile_cache()
    with after_the_first() if in_turn else nullcontext():
        explore(search, search.first_boxes().picked(slice(1)), 1, 0.0)


def _explore(search: Search, most_boxes: int, most_s: float, boxes: Boxes) -> Found:
    use_compile_cache()
    return explore(search, boxes, most_boxes, most_s)
