from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

class BaseCodec:
    capacity: int
    outbox: NDArray[np.uint8]
    sent: NDArray[np.float64]
    def encode(self, vector: NDArray[np.float64]) -> int: ...
    def decode(self, message: NDArray[np.uint8], out: NDArray[np.float64]) -> None: ...
    def disagreement(
        self,
        inbox: NDArray[np.uint8],
        lengths: list[int],
        weights: NDArray[np.float64],
        out: NDArray[np.float64],
    ) -> None: ...

class FloatCodec(BaseCodec):
    def __init__(self, size: int, itemsize: int) -> None: ...

class FixedCodec(BaseCodec):
    def __init__(self, grids: Sequence[tuple[int, int, float]], rng: np.random.Generator) -> None: ...

class EntropyCodec(FixedCodec): ...

class RandomKCodec(BaseCodec):
    def __init__(self, parts: Sequence[tuple[int, int]], rng: np.random.Generator) -> None: ...
