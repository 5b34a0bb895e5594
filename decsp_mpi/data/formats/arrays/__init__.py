"""Arrays of numbers: in memory, or in NumPy, HDF5 and MATLAB files."""
