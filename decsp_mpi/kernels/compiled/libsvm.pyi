from decsp_mpi.kernels.fallback.libsvm import *  # The tests hold both to `kernels.interface`.
