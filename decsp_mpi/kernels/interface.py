"""What both back ends offer. The NumPy classes in `fallback` give the formulas.

Every array is contiguous, and a `Vector` holds float64. A kernel owns the buffers that it returns.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from numpy import empty, zeros
from numpy import ndarray as Vector
from numpy.random import Generator

from decsp_mpi.options import Pair

NO_PAUSE, NOBODY = sys.maxsize, -1


class Codec(Protocol):
    """One node's compression of z = (x, y), with its buffers."""

    capacity: int  # the length of the longest message
    outbox: Vector  # bytes, which start with the last message
    sent: Vector  # Q(vector) of the last `encode`, bit for bit what a receiver decodes

    def encode(self, vector: Vector) -> int:
        """Fills `outbox` and `sent`, and returns the message's length."""

    def decode(self, message: Vector, out: Vector) -> None:
        """Raises MessageError, and leaves `out` undefined, if the message is short, long or malformed."""

    def disagreement(self, inbox: Vector, lengths: list[int], weights: Vector, out: Vector) -> None:
        """out = sum_j weights[j] * (sent - decode(inbox[j, :lengths[j]])), added in the order of j."""


class ChangeKernel(Protocol):
    def pack(self, value: Vector, held: Vector, scale: Vector, error: float) -> tuple[bytes, float]: ...
    def unpack(self, message: Vector, held: Vector, scale: Vector) -> None: ...


class BatchedRows(Protocol):
    width: int

    def times(self, x: Vector) -> Vector: ...
    def moments(self, weights: Vector) -> Vector: ...
    def gram(self, weights: Vector) -> Vector: ...


class BatchOperator(Protocol):
    size: int
    batches: int
    samples: int
    failed_at: Vector | None

    def add(self, batch: int, z: Vector, weight: float, out: Vector) -> None: ...
    def mean(self, z: Vector, out: Vector) -> None: ...


def evaluate(operator: BatchOperator, z: Vector, batch: int | None = None) -> Vector:
    """F_l(z) of that batch, or else the mean over all batches."""
    if batch is None:
        operator.mean(z, value := empty(operator.size))
    else:
        operator.add(batch, z, 1.0, value := zeros(operator.size))
    return value


class Oracle(Protocol):
    def draw(self, z: Vector) -> Vector: ...


class SvrgOracle(Oracle, Protocol):
    w: Vector
    Fw: Vector

    def refer_to(self, z: Vector) -> None: ...


class ProxKernel(Protocol):
    size: int

    def apply(self, v: Vector, s: float) -> None: ...


class ChartKernel(ProxKernel, Protocol):
    def set_metric(
        self, scale: Vector, basis: Vector, gains: Vector, inverse: Vector, prox: ProxKernel
    ) -> None: ...
    def pull(self, G: Vector, out: Vector) -> None: ...


class RoundKernel(Protocol):
    z: Vector
    D: Vector
    H: Vector
    E: Vector
    change: Vector
    last_G: Vector
    activity: Vector
    has_last_G: bool

    def set_steps(self, s: Pair, gamma: Pair, alpha: Pair, local_steps: int, optimistic: bool) -> None: ...
    def descend(self, oracle: Oracle) -> None: ...
    def propose(self, G: Vector) -> Vector: ...
    def correct(self, q: Vector, u: Vector) -> None: ...


class QuasiNewtonKernel(Protocol):
    S: Vector
    Y: Vector
    diagonal: Vector
    count: int
    learnt: int

    def learn(self, s: Vector, y: Vector, predicted: Vector, noise: float, least: float) -> None: ...
    def solve(self, g: Vector) -> Vector: ...
    def minimize(
        self, x: Vector, g: Vector, prox: ProxKernel, steps: Vector, tolerance: float, most: int
    ) -> tuple[Vector, Vector]: ...


class Counters(Protocol):
    rounds: int
    bytes_per_edge: int
    coordinates_per_edge: int
    pause_round: int
    waiting_for: int


class Swap(Protocol):
    def disagreement(self, vector: Vector) -> Vector: ...


class Kernels(Protocol):
    """A back end's package, as the constructors that it exports."""

    def FloatCodec(self, size: int, itemsize: int) -> Codec: ...
    def FixedCodec(self, grids: Sequence[tuple[int, int, float]], rng: Generator) -> Codec: ...
    def EntropyCodec(self, grids: Sequence[tuple[int, int, float]], rng: Generator) -> Codec: ...
    def RandomKCodec(self, parts: Sequence[tuple[int, int]], rng: Generator) -> Codec: ...
    def TopKCodec(self, parts: Sequence[tuple[int, int, int]]) -> Codec: ...
    def Batches(
        self, values: Vector, indices: Any, indptr: Any, width: int, starts: Vector
    ) -> BatchedRows: ...
    def UserGradient(
        self, gradient: Callable, dim_x: int, dim_y: int, batch_sizes: Vector
    ) -> BatchOperator: ...
    def Logistic(self, data: Any, labels: Vector, k: float, lam: float, beta: float) -> BatchOperator: ...
    def WholeLogistic(
        self, data: Any, labels: Vector, k: float, lam: float, beta: float
    ) -> BatchOperator: ...
    def logistic_loss(self, scores: Vector, labels: Vector, shift: float) -> float: ...
    def Auc(self, data: Any, labels: Vector, k: float, lam: float, q: float) -> BatchOperator: ...
    def Affine(self, matrices: Any, offsets: Vector) -> BatchOperator: ...
    def Whole(self, operator: BatchOperator) -> Oracle: ...
    def Sampled(self, operator: BatchOperator, chances: Vector, rng: Generator) -> Oracle: ...
    def VarianceReduced(
        self, operator: BatchOperator, chances: Vector, rng: Generator, p: float
    ) -> SvrgOracle: ...
    def Proximal(self, size: int) -> ProxKernel: ...
    def Shrink(
        self, size: int, l1: float, l2: float, lower: Any, upper: Any, radius: float
    ) -> ProxKernel: ...
    def MetricShrink(
        self,
        size: int,
        l1: float,
        l2: float,
        lower: Any,
        upper: Any,
        radius: float,
        squares: Vector,
        onto_ball: Callable | None,
    ) -> ProxKernel: ...
    def Chart(self, origin: Vector, z: Vector) -> ChartKernel: ...
    def Framed(self, oracle: Oracle, point: Vector, x: ChartKernel, y: ChartKernel) -> Oracle: ...
    def UserProx(self, size: int, prox: Callable[[Vector, float], Vector]) -> ProxKernel: ...
    def Iterate(self, start: Vector, prox_x: ProxKernel, prox_y: ProxKernel) -> RoundKernel: ...
    def Lbfgs(self, size: int, memory: int) -> QuasiNewtonKernel: ...
    def inner(self, a: Vector, b: Vector) -> float: ...
    def squared_norm(self, v: Vector, weights: Vector) -> float: ...
    def Changes(
        self, sizes: Sequence[int], bits: Sequence[int], codec: Callable[[int, int], Codec], length_bytes: int
    ) -> ChangeKernel: ...
    def checksum(self, a: Vector, b: Vector) -> int: ...
    def Meter(self) -> Counters: ...
    def Relay(self, meter: Counters, codec: Codec, wires: Any) -> Swap: ...
    def parse_libsvm(self, text: bytes, largest_index: int) -> tuple[Any, ...]: ...
    def split_table(self, text: str, separator: str, mark: str, kinds: bytes) -> tuple[Any, ...] | None: ...
