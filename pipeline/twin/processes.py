"""Spreading independent flights over this machine's cores."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from robot.errors import ZdpError

Runner = Callable[[Sequence[Callable[[], Any]]], Iterator[Any]]


def run_here(jobs: Sequence[Callable[[], Any]]) -> Iterator[Any]:
    return (job() for job in jobs)


@contextmanager
def runner(processes: int) -> Iterator[Runner]:
    """A function from jobs, which must pickle, to their results in order."""
    if processes == 1:
        yield run_here
        return
    # A forked copy of a process that has JAX's or onnxruntime's threads can deadlock.
    pool = ProcessPoolExecutor(processes, mp_context=multiprocessing.get_context("spawn"))
    try:
        yield lambda jobs: (future.result() for future in [pool.submit(job) for job in jobs])
    except BrokenProcessPool as error:
        raise ZdpError("a twin process died; if memory ran out, use fewer --processes") from error
    finally:
        pool.shutdown(cancel_futures=True)
