"""Readers, preprocessing and partitions. Nothing here calls MPI."""
