"""What a command may set for good, a function has to put back: the process is its caller's."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pipeline.progress import note

# Named, since any other variable that changes meanwhile is the work of the caller's own threads.
_VARIABLES = (
    "CRC32C_SW_MODE",  # tensorboardX
    "ORT_DISABLE_TELEMETRY",  # robot/policy.py
    "PYTHONBREAKPOINT",  # Ray
    "RAY_CLIENT_MODE",
    "TF_CPP_MIN_LOG_LEVEL",  # JAX
    "TPU_SKIP_MDS_QUERY",
)
# A process has one connection to Ray and one set of JAX settings.
_turn = threading.RLock()
_counting = threading.Lock()
_calls = 0
_found: dict[str, str | None] = {}


@contextmanager
def borrowed_process() -> Iterator[None]:
    """Wait for this thread's turn, and set JAX up as a command would find it, for the block."""
    if not _turn.acquire(blocking=False):
        note("waiting for a call of zdp in another thread to end")
        _turn.acquire()
    with ExitStack() as stack:
        stack.callback(_turn.release)
        stack.enter_context(environment_kept())
        _set_jax_up(stack)
        yield


@contextmanager
def environment_kept() -> Iterator[None]:
    """Put the variables back once the last of any overlapping blocks has ended."""
    global _calls
    with _counting:
        if not _calls:
            _found.update({name: os.environ.get(name) for name in _VARIABLES})
        _calls += 1
    try:
        yield
    finally:
        with _counting:
            _calls -= 1
            for name, value in () if _calls else _found.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value


def _set_jax_up(stack: ExitStack) -> None:
    """Single precision, and the CPU, since the GPUs are for the workers."""
    import jax

    from cluster.compile_cache import compile_cache_kept

    stack.enter_context(compile_cache_kept())
    wanted = {jax.enable_x64: False, jax.default_device: "cpu"}
    for setting, value in wanted.items():
        # Once for the threads that the stages start, and once against a `with` of the caller's.
        stack.callback(jax.config.update, setting.name, setting.get_global())
        jax.config.update(setting.name, value)
        stack.enter_context(setting(value))
