"""What a user's function returns, as NumPy takes it."""

from __future__ import annotations

from typing import Any

import numpy as np


def as_array(value: Any) -> np.ndarray:
    """It keeps the precision, and imports no tensor library. JAX's arrays convert by themselves."""
    if hasattr(value, "detach"):  # PyTorch converts only a dense tensor, outside its graph, on the CPU.
        value = value.detach().cpu().to_dense()
        value = (value.float() if str(value.dtype) == "torch.bfloat16" else value).numpy()
    array = np.asarray(value)
    return array.astype(np.float32) if array.dtype.kind == "V" and array.dtype.name == "bfloat16" else array
