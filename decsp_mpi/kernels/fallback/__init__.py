"""The kernels in NumPy: the readable definition, and what runs where nothing was compiled."""

from decsp_mpi.kernels.fallback.changes import Changes, checksum
from decsp_mpi.kernels.fallback.codec import EntropyCodec, FixedCodec, FloatCodec, RandomKCodec, TopKCodec
from decsp_mpi.kernels.fallback.frame import Chart, Framed
from decsp_mpi.kernels.fallback.iterate import Iterate
from decsp_mpi.kernels.fallback.libsvm import parse_libsvm
from decsp_mpi.kernels.fallback.operators import (
    Affine,
    Auc,
    Batches,
    Logistic,
    UserGradient,
    WholeLogistic,
    logistic_loss,
)
from decsp_mpi.kernels.fallback.oracles import Sampled, VarianceReduced, Whole
from decsp_mpi.kernels.fallback.proximal import MetricShrink, Proximal, Shrink, UserProx
from decsp_mpi.kernels.fallback.quasi_newton import Lbfgs, inner, squared_norm
from decsp_mpi.kernels.fallback.relay import Meter, Relay
from decsp_mpi.kernels.fallback.table import split_table
