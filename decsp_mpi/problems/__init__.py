"""The problems, with the built-in ones by name. Nothing here calls MPI."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from decsp_mpi.problems.built_in import BuiltInProblem

# Names only, so that a run imports the one problem it uses. The first is the command line's default.
PROBLEMS = {
    "robust-logistic": ("logistic", "RobustLogistic"),
    "auc": ("auc", "AucMaximization"),
    "quadratic": ("quadratic", "QuadraticGame"),
}


def built_in_problem(name: object) -> type[BuiltInProblem] | None:
    if not (isinstance(name, str) and name in PROBLEMS):
        return None
    module, attribute = PROBLEMS[name]
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
