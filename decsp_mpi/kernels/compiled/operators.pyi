from decsp_mpi.kernels.fallback.operators import *  # The tests hold both to `kernels.interface`.
