# The compiled classes have the interface of their NumPy twins.
from decsp_mpi.kernels.fallback.relay import Meter as Meter
from decsp_mpi.kernels.fallback.relay import Relay as Relay
