"""Python's collector of reference cycles, in the processes that are zdp's own."""

import gc

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000


def collect_garbage_rarely() -> None:
    """Imports and JAX's tracing make millions of objects, and Python collects after every 700."""
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
