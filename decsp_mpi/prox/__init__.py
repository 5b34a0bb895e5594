"""Constraints and non-smooth terms.

Each is a callable `prox(v, step)` that returns the u minimizing step * g(u) + |u - v|^2 / 2, for an array v
whose entries count as one vector. Any function of that form can take their place, and so can any object with
such a method `prox`. `value(v)` is g at a feasible v.
"""

from decsp_mpi.prox.operators import L1, Ball, Box, ElasticNet
from decsp_mpi.prox.protocol import Prox
from decsp_mpi.prox.simplices import Entropy, Simplex

__all__ = ["L1", "Ball", "Box", "ElasticNet", "Entropy", "Prox", "Simplex"]
