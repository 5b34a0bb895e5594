from decsp_mpi.kernels.fallback.iterate import *  # The tests hold both to `kernels.interface`.
