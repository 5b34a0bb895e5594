from decsp_mpi.kernels.fallback.codec import *  # The tests hold both to `kernels.interface`.
