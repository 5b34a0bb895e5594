"""The mean of the nodes' operators, as quantized changes along the tree, with a few figures beside."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.compression.changes import make_changes
from decsp_mpi.methods.node import Node, State
from decsp_mpi.network.messages import tree_sum
from decsp_mpi.network.messages.tree_link import TreeLink

_HEADER = struct.Struct("<BH")  # the news and the noise
_CHECKSUM_BYTES = 2

# The news. These go up from any node, and the root's reply has them all.
PAUSE = 1
PARTED = 2  # Two nodes' last steps have differed.
LOST = 4  # An edge has timed out.
# These are the root's decisions.
ACCEPT, JUDGE, RESCALE = 8, 16, 32


class Figures:
    """Numbers of 0 or more whose mean rides up with the sum, in two bytes each. The first `down` come back.

    Each `unpack` returns the rest of its message.
    """

    def __init__(self, up: int, down: int, nodes: int) -> None:
        self.values, self._nodes = [0.0] * up, nodes
        self._up, self._down, self.up_bytes = struct.Struct(f"<{up}H"), struct.Struct(f"<{down}H"), 2 * up

    def begin(self, own: Sequence[float]) -> None:
        self.values = [value / self._nodes for value in own]

    def pack_up(self) -> bytes:
        return self._up.pack(*map(tree_sum.to_short, self.values))

    def unpack_up(self, message: Any) -> Any:
        for i, short in enumerate(self._up.unpack_from(message)):
            self.values[i] += tree_sum.from_short(short)
        return message[self._up.size :]

    def pack_down(self) -> bytes:
        return self._down.pack(*map(tree_sum.to_short, self.values[: self._down.size // 2]))

    def unpack_down(self, message: Any) -> Any:
        self.values[: self._down.size // 2] = map(tree_sum.from_short, self._down.unpack_from(message))
        return message[self._down.size :]


class GradientSum:
    """A node adds its share to its children's H, and sends its parent the quantized change of that sum. The
    root does the same downward, and every node forwards its message unchanged. So all hold the same `mean`.

    The squared errors of all those messages add up to the `noise`, which is infinite if an operator is not
    finite. A checksum of the point rides up too, by which a parent sees that its child has another.

    Once the root `leads`, the way up is exact, and the reply carries its next point instead.
    """

    def __init__(self, node: Node, link: TreeLink, figures: Figures) -> None:
        self._node, self._link, self.figures = node, link, figures
        self._size, self._nodes = node.blocks.shared.size, node.world.size
        self.news, self.noise, self.leads = 0, 0.0, False
        self._scale, self._allowed, self._reply = np.ones(self._size), math.inf, b""
        self._checksum, self._kernels = b"", kernels.load()
        self.begin_anew()

    def begin_anew(self, leads: bool = False) -> None:
        """With every H at 0, since the tree has changed or its ends may disagree."""
        node, settings, self.leads = self._node, self._node.settings, self.leads or leads
        sizes = [block.size for block in node.blocks.shared.nonempty]
        bits = "none" if self.leads else settings.bits
        coding = "fixed" if self.leads else settings.coding
        self._changes, longest = make_changes(sizes, node.codec_rng, bits or "auto", coding, settings.block)
        self.capacity = _HEADER.size + _CHECKSUM_BYTES + self.figures.up_bytes + longest
        self._held, self._total = np.zeros((1 + len(self._link.children), self._size)), np.zeros(self._size)

    def mean(self) -> np.ndarray:
        """A new vector."""
        return self._total / self._nodes

    def collect(
        self, own: np.ndarray, point: np.ndarray, diagonal: np.ndarray, noise: float, news: int
    ) -> None:
        """The way up, with about that `noise`. The root then has the `mean`, and everyone's `news`."""
        self.news, self.noise = news, 0.0
        if self.leads:
            self._scale[:], self._allowed, self._checksum = 1.0, 0.0, b""
        else:
            self._allowed = noise * self._nodes  # Each node's part of it, in a sum that is yet to be divided.
            self._checksum = self._kernels.checksum(point, diagonal).to_bytes(_CHECKSUM_BYTES, "little")
            np.sqrt(diagonal, out=self._scale)
        total = tree_sum.add_up(self._link, own, self._held, self)
        if self._link.is_root:
            self._reply = self._packed(total, self._total)
            self.noise = tree_sum.from_short(tree_sum.to_short(self.noise))  # as the others will have it
            self.figures.unpack_down(self.figures.pack_down())

    def distribute(self, decisions: int, point: np.ndarray) -> np.ndarray:
        """The way down, with the root's `decisions`. Returns `point`, or the root's if that leads."""
        link, message = self._link, None
        if link.is_root:
            self.news |= decisions
            reply = point.tobytes() if self.leads else self._reply
            message = self._message(self.figures.pack_down() + reply)
        message = tree_sum.pass_down(link, message, self.capacity)
        if not message.size:
            self.news = LOST
        elif not link.is_root:
            self.news, short = _HEADER.unpack_from(message.data)
            self.noise, body = tree_sum.from_short(short), self.figures.unpack_down(message[_HEADER.size :])
            if self.leads:
                return np.frombuffer(body).copy()
            self._changes.unpack(body, self._total, self._scale)
        return point

    def pack(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        return self._message(self._checksum + self.figures.pack_up() + self._packed(value, held))

    def unpack(self, message: np.ndarray, held: np.ndarray) -> None:
        if not message.size:
            self.news |= LOST
            return
        (news, short), start = _HEADER.unpack_from(message.data), _HEADER.size + len(self._checksum)
        self.news |= news | PARTED * (message[_HEADER.size : start].tobytes() != self._checksum)
        self.noise += tree_sum.from_short(short)
        self._changes.unpack(self.figures.unpack_up(message[start:]), held, self._scale)

    def state(self) -> State:
        return {"held": self._held.copy(), "total": self._total.copy(), "leads": self.leads}

    def restore(self, state: State) -> None:
        self.leads = state["leads"]
        self.begin_anew()
        self._held[:], self._total[:] = state["held"], state["total"]

    def _packed(self, value: np.ndarray, held: np.ndarray) -> bytes:
        body, error = self._changes.pack(value, held, self._scale, self._allowed)
        self.noise += error / self._nodes**2
        return body

    def _message(self, body: bytes) -> np.ndarray:
        return np.frombuffer(_HEADER.pack(self.news, tree_sum.to_short(self.noise)) + body, np.uint8)
