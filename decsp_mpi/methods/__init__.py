"""One file a method, and the step rules."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from decsp_mpi.errors import InputError

if TYPE_CHECKING:
    from decsp_mpi.methods.base import Method

# Names only, so that a run imports the one method it uses.
METHODS = {
    "crdpsg": "crdpsg:CRDPSG",
    "cdpsvrg": "cdpsvrg:CDPSVRG",
    "cdpssg": "cdpssg:CDPSSG",
    "dposg": "baselines.dposg:DPOSG",
    "dmhsgd": "baselines.dmhsgd:DMHSGD",
    "similarity": "baselines.similarity:Similarity",
    "extrastep": "baselines.extrastep:ExtraStep",
    "gteg": "baselines.gteg:GTEG",
    "optimal-vi": "baselines.optimal_vi:OptimalVI",
    "dspawla": "baselines.dspawla:DSPAwLA",
}


def built_in_method(name: str) -> type[Method]:
    if name not in METHODS:
        raise InputError(f"there is no method {name!r}. Choose from {', '.join(METHODS)}")
    module, _, attribute = METHODS[name].partition(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
