"""Downloads that are bounded in size and in time, whatever the other end does."""

from __future__ import annotations

import io
import queue
import socket
import threading
import time
from contextlib import contextmanager
from typing import IO, Iterator

from tuf.api.exceptions import DownloadHTTPError
from tuf.ngclient import FetcherInterface

from robot.delivery.sources import Source, open_source
from robot.errors import RefusedError, ZdpError


class Fetcher(FetcherInterface):
    """Its "URLs" are names inside the registry. `last_name` lets an error say which file it was."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.last_name = ""
        self._read = open_source(source)

    def _fetch(self, url: str) -> Iterator[bytes]:
        return self._read(url)

    @contextmanager
    def download_file(self, url: str, max_length: int) -> Iterator[IO[bytes]]:
        # A socket's timeout starts again with each byte, and covers neither name look-ups nor a
        # hung network folder. Waiting on a thread puts one deadline on all of them.
        self.last_name = url
        outcome: queue.SimpleQueue[bytes | Exception] = queue.SimpleQueue()

        def download() -> None:
            try:
                outcome.put(self._collect(url, max_length))
            except Exception as error:
                outcome.put(error)

        threading.Thread(target=download, daemon=True).start()
        try:
            result = outcome.get(timeout=self.source.timeout_s)
        except queue.Empty:
            result = socket.timeout()
        if isinstance(result, Exception):
            raise self._explained(url, result)
        yield io.BytesIO(result)

    def _collect(self, name: str, max_length: int) -> bytes:
        deadline_s = time.monotonic() + self.source.timeout_s
        data = bytearray()
        for chunk in self._fetch(name):
            data += chunk
            if len(data) > max_length:
                raise RefusedError(
                    f"{name} is oversized: it was changed, or is not the registry's file. "
                    f"At most {max_length} bytes were expected."
                )
            if time.monotonic() > deadline_s:
                raise socket.timeout
        return bytes(data)

    def _explained(self, name: str, error: Exception) -> Exception:
        if isinstance(error, (ZdpError, DownloadHTTPError)):
            return error
        cause = getattr(error, "reason", error)  # urllib wraps the socket's error
        if isinstance(cause, socket.timeout):
            return ZdpError(
                f"the download of {name} from {self.source.location} stalled: it was not done "
                f"in {self.source.timeout_s:g} s (--timeout)"
            )
        return ZdpError(f"cannot download {name} from {self.source.location}: {cause}")
