from decsp_mpi.kernels.fallback.changes import *  # The tests hold both to `kernels.interface`.
