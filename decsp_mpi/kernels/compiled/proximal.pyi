# The compiled classes have the interface of their NumPy twins.
from decsp_mpi.kernels.fallback.proximal import Callback as Callback
from decsp_mpi.kernels.fallback.proximal import Proximal as Proximal
from decsp_mpi.kernels.fallback.proximal import Shrink as Shrink
