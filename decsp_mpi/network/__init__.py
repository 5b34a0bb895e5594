"""The graph and its weights, and every MPI call of the package."""
