from decsp_mpi.kernels.fallback.proximal import *  # The tests hold both to `kernels.interface`.
