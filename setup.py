"""Builds the compiled kernels. Everything else is in setup.cfg."""

from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

SOURCES = Path("decsp_mpi/kernels/compiled")

# No -march and no fused multiply-add: one build runs on every CPU of a cluster and rounds alike on all.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]

extensions = cythonize(
    [
        Extension(
            f"decsp_mpi.kernels.compiled.{source.stem}",
            [str(source)],
            include_dirs=[numpy.get_include(), str(SOURCES)],
            depends=[str(header) for header in SOURCES.glob("*.h")],
            define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
            extra_compile_args=FLAGS,
        )
        for source in sorted(SOURCES.glob("*.pyx"))
    ],
    build_dir="build",
    compiler_directives={
        "language_level": 3,
        "boundscheck": False,
        "wraparound": False,
        "cdivision": True,
        "binding": False,  # With the next, it lets the interpreter take its fastest way into a method.
        "always_allow_keywords": False,
    },
)
for extension in extensions:
    extension.optional = True  # Without a C compiler the NumPy kernels take over, and a run says so.

setup(ext_modules=extensions)
