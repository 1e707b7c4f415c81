"""UDP sockets that never block the control thread."""

from __future__ import annotations

import errno
import select
import socket

from robot.errors import BadInputError

_LARGEST_DATAGRAM = 65535
# So that a flood cannot keep a tick from ending.
_MOST_A_TICK = 64


class Port:
    """A bound socket. `what` says in errors what it is for."""

    def __init__(self, address: str, port: int, what: str, shared: bool = False) -> None:
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
        try:
            self.socket.bind((address, port))
        except OSError as error:
            self.socket.close()
            hint = " Is another copy running?" if error.errno == errno.EADDRINUSE else ""
            raise BadInputError(
                f"cannot listen on {address}:{port} for {what}: {error.strerror}.{hint}"
            ) from error
        self._buffer = memoryview(bytearray(_LARGEST_DATAGRAM))
        self._poll = select.poll()
        self._poll.register(self.socket, select.POLLIN)

    def wait(self, timeout_s: float) -> bool:
        """True as soon as there is something to receive."""
        return bool(self._poll.poll(1000.0 * timeout_s))

    def receive(self) -> list[tuple[bytes, tuple[str, int]]]:
        """What has arrived and who sent it, oldest first."""
        datagrams: list[tuple[bytes, tuple[str, int]]] = []
        while len(datagrams) < _MOST_A_TICK and self._poll.poll(0):
            try:
                length, sender = self.socket.recvfrom_into(self._buffer)
            except OSError:
                break
            datagrams.append((self._buffer[:length].tobytes(), sender))
        return datagrams

    def send(self, data: bytes, to: tuple[str, int]) -> str:
        """Why it could not be sent, or "". To the other end, that is a lost datagram."""
        try:
            self.socket.sendto(data, to)
        except OSError as error:
            return str(error.strerror)
        return ""

    def close(self) -> None:
        self.socket.close()
