"""How the ranks' watchdogs tell each other that some rank is still at work.

A rank that waits is inside an MPI call, and MPI allows no second thread without a cost in every round. So
this goes by UDP, through rank 0, and only while no rounds are made. If the datagrams do not arrive, each
watchdog goes by its own rank alone.
"""

from __future__ import annotations

import os
import socket
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from decsp_mpi.network.world import World

_ADDRESS = struct.Struct("!8sH64s")  # the job's token, and rank 0's port and host
_MESSAGE = struct.Struct("!8sd")  # the token, and the seconds that the sender has stood still
_LOOPBACK = "127.0.0.1"
_MOST_AT_ONCE = 10_000


class Pulse:
    """Every rank makes one, together. After that it makes no MPI call."""

    def __init__(self, world: World) -> None:
        self._is_root, self._socket = world.is_root, None
        host = socket.gethostname().encode()
        highest, negated_lowest = world.max([zlib.crc32(host), -zlib.crc32(host)])
        one_host, port = highest == -negated_lowest, 0
        with suppress(OSError):
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            self._socket.setblocking(False)
            self._socket.bind((_LOOPBACK if one_host else "", 0))
            port = self._socket.getsockname()[1]
        address = np.frombuffer(bytearray(_ADDRESS.pack(os.urandom(8), port, host)), np.uint8)
        self._token, port, root = _ADDRESS.unpack(world.broadcast(address).tobytes())
        self._root = _LOOPBACK if root.rstrip(b"\0") == host else root.rstrip(b"\0").decode(), port

    def tell(self, idle: float) -> None:
        """Tell rank 0 that this rank has just moved (`idle` is 0), or else ask it for news."""
        if not self._is_root:
            self._send(idle, self._root)

    def listen(self, idle: float, delay: float) -> float:
        """`idle`, or less if another rank has moved since. An answer is up to `delay` seconds old."""
        heard = list(self._received())
        if not self._is_root:
            return min([idle, *(seconds + delay for seconds, _ in heard)])
        if any(seconds == 0 for seconds, _ in heard):
            idle = 0.0
        for seconds, sender in heard:
            if seconds:
                self._send(idle, sender)
        return idle

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()

    def _send(self, idle: float, address: Any) -> None:
        if self._socket is not None:
            with suppress(OSError):
                self._socket.sendto(_MESSAGE.pack(self._token, idle), address)

    def _received(self) -> Iterator[tuple[float, Any]]:
        if self._socket is not None:
            with suppress(OSError):
                for _ in range(_MOST_AT_ONCE):
                    message, sender = self._socket.recvfrom(_MESSAGE.size + 1)
                    if len(message) == _MESSAGE.size and message.startswith(self._token):
                        yield _MESSAGE.unpack(message)[1], sender
