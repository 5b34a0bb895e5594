"""Decentralized saddle-point solvers on MPI, with compressed and measured communication.

The names in `__all__` and the module `decsp_mpi.prox` are the public interface. The rest may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from decsp_mpi.network.faults import abort as _abort

__version__ = "0.2.0"

if TYPE_CHECKING:
    from decsp_mpi import prox
    from decsp_mpi.compression import Compressor, Quantizer, RandomK, check_compressor
    from decsp_mpi.data.loading import load_data, local_data
    from decsp_mpi.data.shard import Shard
    from decsp_mpi.engine.solve import solve
    from decsp_mpi.errors import InputError
    from decsp_mpi.methods.base import Method
    from decsp_mpi.methods.node import Node
    from decsp_mpi.network.launching.launch import launch
    from decsp_mpi.problems.auc import AucMaximization
    from decsp_mpi.problems.base import Problem
    from decsp_mpi.problems.checks import check_gradient, check_prox
    from decsp_mpi.problems.constants import Constants
    from decsp_mpi.problems.logistic import RobustLogistic
    from decsp_mpi.problems.quadratic import QuadraticGame
    from decsp_mpi.results.result import Result, load_result

# Names load on first use, so that the command line can limit BLAS threads before NumPy starts them.
_HOMES = {
    "compression": ("Compressor", "Quantizer", "RandomK", "check_compressor"),
    "data.shard": ("Shard",),
    "errors": ("InputError",),
    "methods.base": ("Method",),
    "methods.node": ("Node",),
    "network.launching.launch": ("launch",),
    "problems.auc": ("AucMaximization",),
    "problems.base": ("Problem",),
    "problems.checks": ("check_gradient", "check_prox"),
    "problems.constants": ("Constants",),
    "problems.logistic": ("RobustLogistic",),
    "problems.quadratic": ("QuadraticGame",),
    "data.loading": ("load_data", "local_data"),
    "results.result": ("Result", "load_result"),
    "engine.solve": ("solve",),
}
__all__ = sorted(["prox", *(name for names in _HOMES.values() for name in names)])

_abort.guard_exit()  # on import, because a rank may fail before it calls anything here


def __getattr__(name: str) -> Any:
    if name == "prox":
        return importlib.import_module(f"{__name__}.prox")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
