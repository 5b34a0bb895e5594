"""Traces with known answers."""

import numpy as np

from decsp_mpi.studies.runs import Run, Series


def falling(rounds_a_decade, rounds, *, bytes_a_round=100, hops_a_round=0, floor=0.0, stop_reason="rounds"):
    """A run whose distance starts at 1, and is 10^-k just before round k * rounds_a_decade."""
    at = np.arange(rounds + 1)
    distance = np.maximum(0.999 * 10.0 ** (-at / rounds_a_decade), floor)
    trace = {"round": at, "gradients": 7 * at, "bytes": bytes_a_round * at, "seconds": at / 10}
    trace |= {"distance": distance, "compression_error": distance * (at > 0)}
    trace |= {"hops": hops_a_round * at} if hops_a_round else {}
    return Run(
        stop_reason=stop_reason,
        message="",
        trace={name: column.tolist() for name, column in trace.items()},
        steps={"s_x": 0.1, "s_y": 0.2},
    )


def series(method, *runs, **labels):
    place = {"study": "methods", "steps": "tuned", "topology": "torus", "nodes": 20}
    return Series(method=method, runs=list(runs), **place | labels)
