"""Builds the compiled kernels. Everything else is in setup.cfg."""

import os
import shutil
import sysconfig
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

SOURCES = Path("decsp_mpi/kernels/compiled")

# No -march and no fused multiply-add: one build runs on every CPU of a cluster and rounds alike on all.
# Fast math, from CFLAGS or as Intel's default, would remove the tests for NaN. The order of these matters.
FLAGS = ["-O3", "-g0", "-fno-fast-math", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
INTEL_FLAGS = ["-fp-model=precise"]


class BuildAllOrNone(build_ext):
    """If any kernel fails to build, none is installed. A note says why, and the NumPy kernels take over."""

    def run(self):
        self.force = True  # What an earlier build has left may come from another compiler.
        self.parallel = self.parallel or min(os.cpu_count() or 1, 4)
        note = Path("" if self.inplace else self.build_lib, SOURCES.parent, "build-failure.txt")
        note.unlink(missing_ok=True)
        binaries = [Path(self.get_ext_fullpath(extension.name)) for extension in self.extensions]
        inplace = self.inplace
        try:
            super().run()
        except (BaseError, CCompilerError) as error:
            for binary in binaries:
                binary.unlink(missing_ok=True)
            reason, action = self.explain(error)
            self.inplace, self.extensions = inplace, []
            note.parent.mkdir(parents=True, exist_ok=True)
            note.write_text(f"{reason}\n{action}\n")
            self.warn(f"the kernels are not built, because {reason}. {action}")

    def build_extension(self, extension):
        if any(Path(word).name in ("icx", "icc", "mpiicx", "mpiicc") for word in self.compiler.compiler_so):
            extension.extra_compile_args = INTEL_FLAGS + FLAGS
        super().build_extension(extension)

    def explain(self, error):
        compiler = getattr(self.compiler, "compiler_so", ["cc"])[0]
        if not shutil.which(compiler):
            return f"the build found no C compiler ({compiler})", "Install gcc or load its module, or set CC"
        if not any(Path(folder, "Python.h").exists() for folder in self.include_dirs):
            return (
                f"the build found no Python.h in {sysconfig.get_path('include')}",
                "Install python3-dev or python3-devel, or make the venv from a Python that has its headers",
            )
        return (
            f"the build failed ({' '.join(str(error).split())[-200:]})",
            "Set CC to a working gcc or clang; `pip install -v .` shows the compiler's messages",
        )


extensions = cythonize(
    [
        Extension(
            f"decsp_mpi.kernels.compiled.{source.stem}",
            [str(source)],
            include_dirs=[numpy.get_include(), str(SOURCES)],
            depends=[str(header) for header in SOURCES.glob("*.h")],
            define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
            extra_compile_args=FLAGS,
            extra_link_args=["-fno-fast-math"],  # or loading it would flush tiny numbers to zero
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
        "embedsignature": True,  # so that the tests can compare each signature with its protocol
        "embedsignature.format": "clinic",
    },
)
setup(ext_modules=extensions, cmdclass={"build_ext": BuildAllOrNone})
