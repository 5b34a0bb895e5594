"""The methods by name, each in a file of its own."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from decsp_mpi.errors import InputError

if TYPE_CHECKING:
    from decsp_mpi.methods.base import Method

# Names only, so that a run imports the one method it uses. Studies and legends list them in this order.
METHODS = {
    "cdpsvrg": ("C-DPSVRG", "gossip.cdpsvrg", "CDPSVRG"),
    "crdpsg": ("C-RDPSG", "gossip.crdpsg", "CRDPSG"),
    "cdpssg": ("C-DPSSG", "gossip.cdpssg", "CDPSSG"),
    "dposg": ("DPOSG", "baselines.dposg", "DPOSG"),
    "dmhsgd": ("DM-HSGD", "baselines.dmhsgd", "DMHSGD"),
    "similarity": ("Min-Max similarity", "baselines.similarity", "Similarity"),
    "extrastep": ("Extra step", "baselines.extrastep", "ExtraStep"),
    "gteg": ("GT-EG", "baselines.gteg", "GTEG"),
    "optimal-vi": ("Optimal VI", "baselines.optimal_vi", "OptimalVI"),
    "dspawla": ("DSPAwLA", "baselines.dspawla", "DSPAwLA"),
    "tree-qn": ("tree-qn", "tree_qn.method", "TreeQN"),
}


def built_in_method(name: str) -> type[Method]:
    if name not in METHODS:
        raise InputError(f"there is no method {name!r}. Choose from {', '.join(METHODS)}")
    _, module, attribute = METHODS[name]
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)


def title(name: str) -> str:
    return METHODS[name][0] if name in METHODS else name
