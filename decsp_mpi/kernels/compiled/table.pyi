from decsp_mpi.kernels.fallback.table import *  # The tests hold both to `kernels.interface`.
