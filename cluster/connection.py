"""Joining a Ray cluster, or starting a private one, without making the caller wait."""

import logging
import os
import secrets
import socket
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import ray

from cluster import ray_internals
from cluster.errors import AddressError, ClusterError, cause_of
from cluster.local_node import LocalNode
from cluster.search_path import check_workers_find_us, hides_nothing

_REACH_TIMEOUT_S = 10.0


class Connection:
    """A connection to Ray, as `connect` yields it. It is made on a background thread."""

    def __init__(self, join: Callable[[], None]) -> None:
        self.start_s = 0.0
        """How long it took to be connected, once `wait` has returned."""
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="ray")
        self._joined = self._thread.submit(self._timed, join)

    def wait(self) -> None:
        """Block until Ray is connected, or raise ClusterError."""
        self._joined.result()

    def in_background(self, work: Callable[[], None]) -> Future[None]:
        """Run `work` once connected, after all that was handed in before it."""

        def when_connected() -> None:
            self.wait()
            work()

        return self._thread.submit(when_connected)

    def _timed(self, join: Callable[[], None]) -> None:
        started = time.monotonic()
        join()
        self.start_s = time.monotonic() - started

    def _finish(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        ray.shutdown()


_open: list[Connection] = []


def is_connected() -> bool:
    return bool(_open)


def current_connection() -> Connection:
    if not _open:
        raise RuntimeError("there is no cluster outside `with cluster.connect(...)`")
    return _open[-1]


@contextmanager
def connect(address: str | None = None) -> Iterator[Connection]:
    """Connect to a Ray cluster for the length of a `with` block.

    A process that has already joined a Ray uses that one, and is still joined afterwards.

    Args:
        address: HOST:PORT or "auto" for a running cluster, or "local" to start a private one on
            loopback. The default is RAY_ADDRESS, which `ray job submit` sets, or else "local".

    Raises:
        AddressError: If the address has none of those forms.
        ClusterError: If the cluster cannot be reached or started.
    """
    with ExitStack() as stack:
        connection = _borrow(stack, address) if ray.is_initialized() else _make(stack, address)
        _open.append(connection)
        stack.callback(_open.pop)
        yield connection


def _borrow(stack: ExitStack, address: str | None) -> Connection:
    joined = ray.get_runtime_context().gcs_address
    if address and address not in ("auto", joined):
        raise AddressError(
            f"this process has joined the Ray at {joined}, so it cannot use {address!r}. "
            "Give no address, or call ray.shutdown() first."
        )
    check_workers_find_us()
    connection = Connection(lambda: None)
    # Nothing is cancelled: this Ray lives on, and so would any worker that was not dismissed.
    stack.callback(connection._thread.shutdown)
    return connection


def _make(stack: ExitStack, address: str | None) -> Connection:
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    if address not in ("local", "auto"):
        _check_reachable(address)
    ray_internals.adjust_driver(stack, _pass_on_warning)
    # One process may join several clusters in turn, each with its own token.
    ray_internals.forget_token()
    stack.callback(ray_internals.forget_token)
    is_local = address == "local"
    connection = Connection(_start_local(stack) if is_local else lambda: _join(address))
    stack.callback(connection._finish)
    if not is_local:
        # Joining is quick, and a wrong token should not come to light only after the pretraining.
        connection.wait()
    return connection


def _pass_on_warning(lines: list[str]) -> None:
    """Ray would print these, such as a node's death, in colour and amid a command's results."""
    for line in lines:
        print(f"ray: {' '.join(line.split())}", file=sys.stderr, flush=True)


def _start_local(stack: ExitStack) -> Callable[[], None]:
    """Start a private node, and return the function that joins it once it is up."""
    # The token lives in memory only, and keeps the machine's other users out.
    token = secrets.token_hex(32)
    for name, value in {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}.items():
        if name in os.environ:
            stack.callback(os.environ.__setitem__, name, os.environ[name])
        else:
            stack.callback(os.environ.pop, name, None)
        os.environ[name] = value
    ray_internals.keep_driver_on_loopback(stack)
    node = LocalNode(token)
    stack.callback(node.stop)
    # The node has a home of its own, but a user's system may read files from the real one.
    home = {"env_vars": {"HOME": str(Path.home())}}
    return lambda: _join(node.address(), runtime_env=home)


def _join(address: str, **options: Any) -> None:
    try:
        # Off the main thread, Ray leaves the SIGTERM handler alone.
        ray.init(
            address=address,
            job_config=ray_internals.job_config(hides_nothing),
            log_to_driver=False,
            logging_level=logging.ERROR,
            **options,
        )
    except Exception as error:
        raise ClusterError(
            f"cannot join the Ray cluster at {address}: {cause_of(error)}"
        ) from error


def _check_reachable(address: str) -> None:
    """Ray itself would retry for minutes."""
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port or "/" in address:
        raise AddressError(
            f"the Ray address {address!r} (from --address or RAY_ADDRESS) is not HOST:PORT, "
            '"auto" or "local". To train on a cluster from outside it, use `ray job submit`.'
        )
    try:
        socket.create_connection((host, port), timeout=_REACH_TIMEOUT_S).close()
    except (OSError, UnicodeError) as error:
        raise ClusterError(f"no Ray cluster answers at {address}: {error}") from error
