"""Gradients and constants of the problems. Nothing here calls MPI."""
