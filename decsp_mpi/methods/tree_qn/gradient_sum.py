"""The mean of the nodes' operators, as quantized changes along the tree, with a few figures beside."""

from __future__ import annotations

import math
import struct

import numpy as np

from decsp_mpi import kernels
from decsp_mpi.compression.changes import make_changes
from decsp_mpi.methods.node import Node, State
from decsp_mpi.network.messages import tree_sum
from decsp_mpi.network.messages.tree_link import TreeLink

_HEADER = struct.Struct("<BH")  # the news and the noise
_CHECKSUM_BYTES = 2
_FIGURES_UP, _FIGURES_DOWN = 4, 2

# The news. These go up from any node, and the root's reply has them all.
PAUSE = 1
PARTED = 2  # Two nodes' last steps have differed.
LOST = 4  # An edge has timed out.
# These are the root's decisions.
ACCEPT, JUDGE, RESCALE = 8, 16, 32


class GradientSum:
    """A node adds its share to its children's H, and sends its parent the quantized change of that sum. The
    root does the same downward, and every node forwards its message unchanged. So all hold the same `mean`.

    The squared errors of all those messages add up to the `noise`, which is infinite if an operator is not
    finite. A checksum of the point rides up too, by which a parent sees that its child has another.

    With private variables, a few `figures` of theirs are averaged too, and the first of those come down again.

    Once the root `leads`, the way up is exact, and the reply carries its next point instead.
    """

    def __init__(self, node: Node, link: TreeLink) -> None:
        self._node, self._link, self._size, self._nodes = node, link, node.blocks.shared.size, node.world.size
        self.figures = [0.0] * (_FIGURES_UP * node.blocks.ownership.has_private)
        self._up, self._down = (
            struct.Struct(f"<{min(len(self.figures), n)}H") for n in (_FIGURES_UP, _FIGURES_DOWN)
        )
        self.news, self.noise, self.leads = 0, 0.0, False
        self._scale, self._allowed, self._reply = np.ones(self._size), math.inf, b""
        self._checksum, self._kernels = b"", kernels.load()
        self.begin_anew()

    def begin_anew(self, leads: bool = False) -> None:
        """With every H at 0, since the tree has changed or its ends may disagree."""
        node, settings, self.leads = self._node, self._node.settings, self.leads or leads
        sizes, bits = (
            [block.size for block in node.blocks.shared.nonempty],
            "none" if self.leads else settings.bits,
        )
        coding = "fixed" if self.leads else settings.coding
        self._changes, longest = make_changes(sizes, node.codec_rng, bits or "auto", coding, settings.block)
        self.capacity = _HEADER.size + _CHECKSUM_BYTES + self._up.size + longest
        self._held, self._total = np.zeros((1 + len(self._link.children), self._size)), np.zeros(self._size)

    def mean(self) -> np.ndarray:
        """A new vector."""
        return self._total / self._nodes

    def collect(
        self,
        own: np.ndarray,
        figures: list[float],
        point: np.ndarray,
        diagonal: np.ndarray,
        noise: float,
        news: int,
    ) -> None:
        """The way up, with about that `noise`. The root then has the `mean`, and everyone's `news`."""
        self.news, self.noise, self.figures = news, 0.0, [figure / self._nodes for figure in figures]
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
            self.figures = [tree_sum.from_short(tree_sum.to_short(figure)) for figure in self.figures]

    def distribute(self, decisions: int, point: np.ndarray) -> np.ndarray:
        """The way down, with the root's `decisions`. Returns `point`, or the root's if that leads."""
        link, message = self._link, None
        if link.is_root:
            self.news |= decisions
            message = self._message(
                self._shorts(self._down) + (point.tobytes() if self.leads else self._reply)
            )
        message = tree_sum.pass_down(link, message, self.capacity)
        if not message.size:
            self.news = LOST
        elif not link.is_root:
            self.news, short = _HEADER.unpack_from(message.data)
            self.noise, body = tree_sum.from_short(short), message[_HEADER.size + self._down.size :]
            self.figures = list(map(tree_sum.from_short, self._down.unpack_from(message.data, _HEADER.size)))
            if self.leads:
                return np.frombuffer(body).copy()
            self._changes.unpack(body, self._total, self._scale)
        return point

    def pack(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        return self._message(self._checksum + self._shorts(self._up) + self._packed(value, held))

    def unpack(self, message: np.ndarray, held: np.ndarray) -> None:
        if not message.size:
            self.news |= LOST
            return
        (news, short), start = _HEADER.unpack_from(message.data), _HEADER.size + len(self._checksum)
        self.news |= news | PARTED * (message[_HEADER.size : start].tobytes() != self._checksum)
        self.noise += tree_sum.from_short(short)
        for i, short in enumerate(self._up.unpack_from(message.data, start)):
            self.figures[i] += tree_sum.from_short(short)
        self._changes.unpack(message[start + self._up.size :], held, self._scale)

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

    def _shorts(self, layout: struct.Struct) -> bytes:
        return layout.pack(*map(tree_sum.to_short, self.figures[: layout.size // 2]))

    def _message(self, body: bytes) -> np.ndarray:
        return np.frombuffer(_HEADER.pack(self.news, tree_sum.to_short(self.noise)) + body, np.uint8)
