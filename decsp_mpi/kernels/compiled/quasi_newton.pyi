from decsp_mpi.kernels.fallback.quasi_newton import *  # The tests hold both to `kernels.interface`.
