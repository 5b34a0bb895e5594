"""The kernels in NumPy: the readable definition, and what runs where nothing was compiled."""
