"""Decentralized saddle-point solvers on MPI, with compressed and measured communication."""

__version__ = "0.1.0"
