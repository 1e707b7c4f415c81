"""JAX's compiled programs, kept on each node from one run to the next."""

import hashlib
import os
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock
import platformdirs

_FOLDER_SETTING = "jax_compilation_cache_dir"
_SETTINGS = {
    # With a limit JAX also locks the folder, so that no worker reads what another is writing.
    "jax_compilation_cache_max_size": 256 * 2**20,
    "jax_persistent_cache_min_compile_time_secs": 0.1,
}
_LONGEST_WAIT_S = 60.0


def cache_folder() -> Path:
    return Path(os.environ.get("ZDP_CACHE_DIR") or platformdirs.user_cache_dir("zdp")).absolute()


def _processor() -> str:
    """Machine code for one processor may crash another, and nodes may share a home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = [platform.node()]
    else:
        lines = [line for line in lines if line.startswith(("model name", "flags", "Features"))]
    described = "\n".join([platform.machine(), *sorted(set(lines))])
    return hashlib.sha256(described.encode()).hexdigest()[:12]


def use_compile_cache() -> None:
    """Turn the cache on in this process, unless its folder is unwritable or open to others."""
    folder = cache_folder() / f"xla-{_processor()}"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return
    # The entries are code that this process will run.
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        return
    _configure({_FOLDER_SETTING: str(folder), **_SETTINGS})


@contextmanager
def after_the_first() -> Iterator[None]:
    """Around a compilation that all of a node's workers make.

    The first to come does it. The others wait for that one, and then find the program in the cache.
    """
    import jax

    with ExitStack() as held:
        if folder := getattr(jax.config, _FOLDER_SETTING):
            lock = filelock.FileLock(Path(folder).parent / "compiling.lock")
            # Without the lock, or after too long a wait, the work is only done twice.
            with suppress(OSError, NotImplementedError):
                try:
                    held.enter_context(lock.acquire(blocking=False))
                except filelock.Timeout:
                    lock.acquire(_LONGEST_WAIT_S)
                    lock.release()
        yield


@contextmanager
def compile_cache_kept() -> Iterator[None]:
    """Undo any `use_compile_cache` of the block."""
    import jax

    before = {name: getattr(jax.config, name) for name in (_FOLDER_SETTING, *_SETTINGS)}
    try:
        yield
    finally:
        _configure(before)


def _configure(settings: dict[str, object]) -> None:
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    if any(getattr(jax.config, name) != value for name, value in settings.items()):
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()  # JAX reads these when it first compiles, and otherwise never again
