"""Readers, preprocessing and partitions. Only `loading` uses the network."""
