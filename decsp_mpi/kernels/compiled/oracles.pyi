# The compiled classes have the interface of their NumPy twins.
from decsp_mpi.kernels.fallback.oracles import Sampled as Sampled
from decsp_mpi.kernels.fallback.oracles import VarianceReduced as VarianceReduced
