from decsp_mpi.kernels.fallback.relay import *  # The tests hold both to `kernels.interface`.
