from decsp_mpi.kernels.fallback.libsvm import parse as parse
