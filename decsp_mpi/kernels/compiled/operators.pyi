# The compiled classes have the interface of their NumPy twins.
from decsp_mpi.kernels.fallback.operators import Affine as Affine
from decsp_mpi.kernels.fallback.operators import Auc as Auc
from decsp_mpi.kernels.fallback.operators import Batches as Batches
from decsp_mpi.kernels.fallback.operators import Callback as Callback
from decsp_mpi.kernels.fallback.operators import Logistic as Logistic
from decsp_mpi.kernels.fallback.operators import Operator as Operator
