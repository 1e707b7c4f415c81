"""A batch cut into shards, and the one order in which their gradients are added.

Floating-point addition is not associative. Shards are therefore always added as the same binary
tree over their indices, ((0 + 1) + (2 + 3)) + ..., whoever computes which subtree. The total is
then the same, bit for bit, for any number of workers, any relays and any shards done twice.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_MOST_SAMPLES_A_LAUNCH = 16_384


class Sums(NamedTuple):
    """Gradient and loss summed over solved samples, and the number of samples of each status."""

    gradient: np.ndarray
    loss: np.ndarray
    status_counts: np.ndarray


Subtrees = dict[range, Sums]
"""Sums of whole subtrees, by the shards that each covers."""


@dataclass(frozen=True)
class Batch:
    """The `size` samples of one training step, cut into shards of `shard_size`.

    A shard is the unit of work that a worker is given. The last one may be short.
    """

    size: int
    shard_size: int

    @property
    def shards(self) -> range:
        """The indices of the shards."""
        return range(-(-self.size // self.shard_size))

    @property
    def shards_a_launch(self) -> int:
        """How many shards a GPU solves at once. It is the same for any number of workers."""
        return max(1, min(len(self.shards), _MOST_SAMPLES_A_LAUNCH // self.shard_size))

    def samples_of(self, shard: int) -> range:
        """The indices, within the batch, of the samples in this shard."""
        return range(shard * self.shard_size, min((shard + 1) * self.shard_size, self.size))


def _halves(subtree: range) -> tuple[range, range]:
    """The two children. The left one's length is the largest power of two below the parent's."""
    left = 1 << (len(subtree) - 1).bit_length() - 1
    return subtree[:left], subtree[left:]


def subtrees_within(shards: range, tree: range) -> Iterator[range]:
    """The largest subtrees of `tree` that tile `shards`: at most 2 log2(len(shards)) + 1."""
    if shards.start <= tree.start and tree.stop <= shards.stop:
        yield tree
    elif shards.start < tree.stop and tree.start < shards.stop:
        for half in _halves(tree):
            yield from subtrees_within(shards, half)


def add_up(subtree: range, known: Callable[[range], Sums | None]) -> Sums:
    """The sum of a subtree, from the largest parts of it that are known. Each shard counts once."""
    sums = known(subtree)
    if sums is not None:
        return sums
    left, right = (add_up(half, known) for half in _halves(subtree))
    # An overflow is the learner's to judge: it sees a gradient that is not finite.
    with np.errstate(over="ignore", invalid="ignore"):
        return Sums(*(a + b for a, b in zip(left, right, strict=True)))


def gaps(shards: range, covered: list[range]) -> list[range]:
    """The stretches of `shards` that lie in none of `covered`, which may overlap."""
    found, start = [], shards.start
    for stretch in sorted(covered, key=lambda stretch: stretch.start):
        if start < min(stretch.start, shards.stop):
            found.append(range(start, min(stretch.start, shards.stop)))
        start = max(start, stretch.stop)
    if start < shards.stop:
        found.append(range(start, shards.stop))
    return found


def deal(shards: range, shards_per_s: list[float]) -> list[range]:
    """Split the shards by the workers' speeds, so that all are done soonest. Some may get none."""
    total = sum(shards_per_s)
    counts = [int(len(shards) * rate / total) for rate in shards_per_s]
    for _ in range(len(shards) - sum(counts)):
        counts[min(range(len(counts)), key=lambda i: (counts[i] + 1) / shards_per_s[i])] += 1
    stretches = []
    for count in counts:
        stretches.append(shards[:count])
        shards = shards[count:]
    return stretches
