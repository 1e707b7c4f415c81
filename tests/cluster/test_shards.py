import math
from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cluster.shards import Batch, Sums, add_up, deal, gaps, subtrees_within

repeatably = settings(deadline=None, derandomize=True, database=None)


def pairwise_sum(values):
    """The documented order, written bottom up: neighbours in pairs, and an odd one carried."""
    while len(values) > 1:
        values = [sum(values[i + 1 : i + 2], values[i]) for i in range(0, len(values), 2)]
    return values[0]


@repeatably
@given(st.integers(1, 200), st.lists(st.lists(st.floats(0, 1), max_size=9), min_size=1, max_size=3))
def test_any_overlapping_division_of_labour_gives_the_same_bits(count, divisions):
    random = np.random.default_rng(count)
    values = list(random.normal(size=(count, 50)) * 10 ** random.uniform(-5, 5, (count, 50)))
    values = [value.astype(np.float32) for value in values]
    leaves = {range(i, i + 1): Sums(v, v[0], np.ones(1, int)) for i, v in enumerate(values)}
    done = {}
    for cuts in divisions:
        for start, stop in pairwise(sorted({0, count, *(int(cut * count) for cut in cuts)})):
            subtrees = list(subtrees_within(range(start, stop), range(count)))
            assert len(subtrees) <= 2 * math.log2(stop - start) + 1
            done |= {subtree: add_up(subtree, leaves.get) for subtree in subtrees}
    total = add_up(range(count), done.get)
    assert total.gradient.tobytes() == pairwise_sum(values).tobytes()
    assert total.status_counts == count


@repeatably
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 10))))
def test_gaps_are_what_is_not_covered(stretches):
    covered = [range(start, start + length) for start, length in stretches]
    missing = [shard for gap in gaps(range(5, 25), covered) for shard in gap]
    assert missing == sorted(set(range(5, 25)).difference(*covered))


def test_faster_workers_are_dealt_more():
    assert deal(range(4), [100.0, 80.0]) == [range(2), range(2, 4)]
    assert [len(hand) for hand in deal(range(24), [10.0, 1.0, 1.0])] == [20, 2, 2]
    assert [len(hand) for hand in deal(range(4), [1.0, 50.0])] == [0, 4]


def test_the_last_shard_is_short():
    batch = Batch(size=10, shard_size=4)
    assert [batch.samples_of(s) for s in batch.shards] == [range(4), range(4, 8), range(8, 10)]
