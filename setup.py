"""Builds the Cython kernel. Everything else is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("RETIRE_BOUNDS_CHECKS") == "1"

# -fopenmp-simd honours the pragmas in simd.h and links no OpenMP runtime. -fno-trapping-math lets
# comparisons vectorise; unlike -ffast-math it changes no value.
GNU_FLAGS = ["-O3", "-fopenmp-simd", "-fno-trapping-math", "-fno-math-errno"]
GNU_FLAGS.append("-g" if CHECKED else "-g0")


class BuildKernel(build_ext):
    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def run(self):
        super().run()
        if not (self.inplace or CHECKED):
            # Python started in this folder imports the source, so that needs the kernel too.
            self.copy_extensions_to_source()

    def build_extensions(self):
        if self.compiler.compiler_type != "msvc":
            for extension in self.extensions:
                extension.extra_compile_args = GNU_FLAGS
        super().build_extensions()


extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=["retire/_kernel/linalg"],
        depends=["retire/_kernel/linalg/simd.h", "retire/_kernel/linalg/team.h"],
    )
    for source in sorted(Path("retire").rglob("*.pyx"))
]

# Cython's memoryview code, built once: in every module it would triple the build's time.
SHARED = "retire._kernel._cython"
extensions.append(Extension(SHARED, ["retire/_kernel/_cython.c"]))

setup(
    options={"build": {"build_base": "build/checked" if CHECKED else "build"}},
    cmdclass={"build_ext": BuildKernel},
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        shared_utility_qualified_name=SHARED,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
)
