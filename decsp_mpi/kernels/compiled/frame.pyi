from decsp_mpi.kernels.fallback.frame import *  # The tests hold both to `kernels.interface`.
