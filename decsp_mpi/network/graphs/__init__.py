"""Graphs, their weights and their failing links. Nothing here calls MPI."""
