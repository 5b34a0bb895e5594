"""Estimating one node's curvature, and the metrics that undo it. Nothing here calls MPI."""
