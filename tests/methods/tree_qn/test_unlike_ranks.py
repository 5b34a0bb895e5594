"""Ranks that round differently, as those on different processors do, still take the same steps."""

import json
import platform

import pytest

from decsp_mpi.network.launching.mpirun import run_job
from tests.commands import ENVIRONMENT

SCRIPT = """
import json, os
from decsp_mpi.network.launching.mpi_init import launched

rank = launched()[1]
if rank:
    os.environ["OPENBLAS_CORETYPE"] = ["Nehalem", "Prescott"][rank % 2]
    os.environ["NPY_DISABLE_CPU_FEATURES"] = "X86_V3 X86_V4 AVX2 FMA3 AVX512F AVX512_SKX AVX512_ICL"
import numpy as np
from mpi4py.MPI import COMM_WORLD
from decsp_mpi import Problem, QuadraticGame, RobustLogistic, load_data, prox, solve

u, v = np.random.default_rng(0).normal(size=(2, 20, 1000))
roundings = len(set(COMM_WORLD.allgather((u @ v.T).tobytes())))
A = np.random.default_rng(rank).normal(size=(40, 50))
problems = [
    RobustLogistic(load_data("synthetic:300x40"), lam=0.01, radius_x=1, l1=0.001),
    QuadraticGame(rank, 3, dim_x=40, dim_y=30, radius_y=1),
    Problem(lambda x, y, _: (A @ y, x @ A), 40, 50, prox_x=prox.Simplex(), prox_y=prox.Simplex()),
]
results = [solve(problem, "tree-qn", tol=1e-8) for problem in problems]
if not rank:
    runs = [[r.stop_reason, r.summary["steps"]["root_leads"], np.ptp(r.nodes_x, 0).max()] for r in results]
    print(json.dumps([roundings, runs]))
"""


@pytest.mark.launches
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the script names instruction sets of x86")
def test_other_blas_kernels_and_vector_instructions_part_no_rank():
    job = run_job(3, ["-c", SCRIPT], 120, environment=ENVIRONMENT)
    assert job.returncode == 0, job.stderr
    roundings, runs = json.loads(job.stdout)
    if roundings == 1:
        pytest.skip("this BLAS rounds alike with every kernel")
    assert runs == [["converged", False, 0]] * 3
