"""Curves, plots and tables. Nothing here calls MPI."""
