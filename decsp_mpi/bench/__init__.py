"""Benchmarks. Each module's `measure(options)` returns figures: ratios of medians from alternating runs."""

BENCHMARKS = {
    "race": "our time, bytes and hops against L-BFGS, extragradient and Anderson around an Allreduce",
    "ring": "the race against L-BFGS on a ring of 56 nodes",
    "round": "a plain C-DPSVRG round against a bare MPI exchange, and against the NumPy kernels",
    "callback": "a round with a user's NumPy gradient against those gradient calls plus a bare exchange",
    "startup": "a one-round job against importing NumPy and mpi4py",
    "codec": "encoding and decoding a million coordinates",
    "reader": "the LIBSVM reader against scikit-learn's",
    "table": "the CSV reader against pandas'",
    "rows": "time and memory at 10^5 and 10^6 sparse rows",
    "columns": "time and memory as sparse data gets wider",
    "private": "bytes, time and memory as each node's private variables grow tenfold",
    "nodes": "a node's costs as the network grows, and the cost model",
    "links": "compression, and the race against L-BFGS, on rate-limited links (needs root)",
}
