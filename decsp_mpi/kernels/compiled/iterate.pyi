# The compiled classes have the interface of their NumPy twins.
from decsp_mpi.kernels.fallback.iterate import Iterate as Iterate
