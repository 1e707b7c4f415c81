"""Reading a registry's files from a folder, HTTP(S) or S3. Nothing here trusts what it reads.

Every download is bounded in size and in time, whatever the other end does.
"""

from __future__ import annotations

import io
import os
import queue
import socket
import ssl
import threading
import time
import urllib.error
import urllib.request
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Callable, Iterator
from urllib.parse import quote, urlsplit

from tuf.api.exceptions import DownloadHTTPError
from tuf.ngclient import FetcherInterface

from robot.errors import BadInputError, RefusedError, ZdpError
from robot.location import local_folder, scheme_of

_CHUNK_BYTES = 1 << 16

# From a name such as "metadata/timestamp.json" to the file's bytes, in pieces. A file that is
# missing or forbidden raises DownloadHTTPError, which is how TUF learns that no newer root exists.
Reader = Callable[[str], Iterator[bytes]]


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


@dataclass(frozen=True)
class Source:
    """Where a registry is, and how to reach it."""

    location: str
    timeout_s: float = 60.0  # for each whole file
    ca_file: Path | None = None
    instance_credentials: bool = False


def open_source(source: Source) -> Reader:
    """Check the location and make its reader."""
    folder, scheme = local_folder(source.location), scheme_of(source.location)
    if folder is not None:
        return _folder_reader(folder)
    if scheme in ("http", "https"):
        return _http_reader(source)
    if scheme == "s3":
        return _s3_reader(source)
    raise BadInputError(
        f"cannot pull from {source.location}: give a folder, or an http://, https:// or s3:// URL"
    )


def _folder_reader(folder: Path) -> Reader:
    def read(name: str) -> Iterator[bytes]:
        try:
            with open(folder / name, "rb") as file:
                yield from iter(lambda: file.read(_CHUNK_BYTES), b"")
        except (FileNotFoundError, NotADirectoryError) as error:
            raise DownloadHTTPError("no such file", 404) from error

    return read


def _http_reader(source: Source) -> Reader:
    try:
        url = urlsplit(source.location)
        if not url.hostname or url.port == 0 or url.username or url.query or url.fragment:
            raise ValueError("it takes a host, a port and a path, with no password or query")
    except ValueError as error:
        raise BadInputError(f"the registry's URL cannot be used: {error}") from error
    base = url._replace(path=quote(url.path.rstrip("/"), safe="/%")).geturl()
    try:
        context = ssl.create_default_context(cafile=source.ca_file)
    except OSError as error:
        raise BadInputError(f"cannot use --ca-file {source.ca_file}: {error}") from error
    opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=context))

    def read(name: str) -> Iterator[bytes]:
        # A cache's old copy of timestamp.json would hide an update, or look like a replay.
        request = urllib.request.Request(f"{base}/{name}", headers={"Cache-Control": "no-cache"})
        try:
            with opener.open(request, timeout=source.timeout_s) as response:
                yield from iter(lambda: response.read1(_CHUNK_BYTES), b"")
        except urllib.error.HTTPError as error:
            error.close()
            raise DownloadHTTPError(f"HTTP {error.code} {error.reason}", error.code) from error

    return read


def _s3_reader(source: Source) -> Reader:
    bucket, _, prefix = source.location[len("s3://") :].partition("/")
    if not bucket:
        raise BadInputError(f"{source.location} names no bucket")
    try:
        from botocore.exceptions import BotoCoreError, ClientError
    except ImportError as error:
        raise BadInputError("s3:// needs botocore: install robot/requirements.txt") from error
    try:
        client = _s3_client(source)
    except (BotoCoreError, ValueError) as error:
        raise BadInputError(f"the AWS settings cannot be used: {error}") from error

    def read(name: str) -> Iterator[bytes]:
        try:
            reply = client.get_object(Bucket=bucket, Key=f"{prefix.rstrip('/')}/{name}".lstrip("/"))
        except ClientError as error:
            status = error.response["ResponseMetadata"]["HTTPStatusCode"]
            raise DownloadHTTPError(str(error), status) from error
        with closing(reply["Body"]) as body:
            yield from body.iter_chunks(_CHUNK_BYTES)

    return read


def _s3_client(source: Source) -> Any:
    import botocore.config
    import botocore.session

    session = botocore.session.get_session()
    if not source.instance_credentials:
        # On a lab's network, anyone could answer at a cloud's metadata address. The variable is
        # botocore's only switch for all that asks there: credentials, roles and the region.
        os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
        session.get_component("credential_provider").remove("container-role")
    # With no credentials, a public bucket can still be read.
    signing = {} if session.get_credentials() else {"signature_version": botocore.UNSIGNED}
    config = botocore.config.Config(
        connect_timeout=source.timeout_s,
        read_timeout=source.timeout_s,
        retries={"total_max_attempts": 2},
        **signing,
    )
    verify = str(source.ca_file) if source.ca_file else None
    return session.create_client("s3", config=config, verify=verify)
