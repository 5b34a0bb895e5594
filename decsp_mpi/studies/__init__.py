"""Comparisons, benchmarks and figures."""
