"""Curves, plots and HTML pages. Nothing here calls MPI."""
