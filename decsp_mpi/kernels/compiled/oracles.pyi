from decsp_mpi.kernels.fallback.oracles import *  # The tests hold both to `kernels.interface`.
