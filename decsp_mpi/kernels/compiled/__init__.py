"""The kernels in Cython. Their NumPy twins in `fallback` define what they compute."""

import os
import sys

# Run from a checkout, the sources shadow the installed package, which is where the binaries are.
__path__.extend(
    folder
    for entry in sys.path
    if os.path.isdir(folder := os.path.join(entry, *__name__.split("."))) and folder not in __path__
)

from decsp_mpi.kernels.compiled.changes import Changes, checksum
from decsp_mpi.kernels.compiled.codec import EntropyCodec, FixedCodec, FloatCodec, RandomKCodec, TopKCodec
from decsp_mpi.kernels.compiled.frame import Chart, Framed
from decsp_mpi.kernels.compiled.iterate import Iterate
from decsp_mpi.kernels.compiled.libsvm import parse_libsvm
from decsp_mpi.kernels.compiled.operators import (
    Affine,
    Auc,
    Batches,
    Logistic,
    UserGradient,
    WholeLogistic,
    logistic_loss,
)
from decsp_mpi.kernels.compiled.oracles import Sampled, VarianceReduced, Whole
from decsp_mpi.kernels.compiled.proximal import MetricShrink, Proximal, Shrink, UserProx
from decsp_mpi.kernels.compiled.quasi_newton import Lbfgs, inner, squared_norm
from decsp_mpi.kernels.compiled.relay import Meter, Relay
from decsp_mpi.kernels.compiled.table import split_table
