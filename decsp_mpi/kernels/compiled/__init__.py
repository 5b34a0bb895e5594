"""The kernels in Cython. Their NumPy twins in `fallback` define what they compute."""

import os
import sys

# Run from a checkout, the sources shadow the installed package, which is where the binaries are.
__path__.extend(
    folder
    for entry in sys.path
    if os.path.isdir(folder := os.path.join(entry, *__name__.split("."))) and folder not in __path__
)
