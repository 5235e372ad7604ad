"""Map the three source folders into one package and compile its Cython kernels."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError
from setuptools.modified import newer_group

FOLDERS = {
    "boldscout": "boldscout",
    "boldscout.bids_app": "bids_app",
    "boldscout.workflows": "workflows",
}
# No -march=native: one build runs on every node of a cluster, and simd.h picks the instruction
# set at run time. No -ffast-math: it changes the arithmetic of the whole process.
OPTIMISE = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
}


class BuildKernels(build_ext):
    """Compile with OpenMP where the compiler has it, and single-threaded where it has not."""

    def build_extensions(self) -> None:
        openmp = ["-fopenmp"] if self._has_openmp() else []
        for extension in self.extensions:
            extension.extra_compile_args += OPTIMISE + openmp
            extension.extra_link_args += openmp
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def build_extension(self, extension: Extension) -> None:
        in_place = Path(self.get_ext_filename(extension.name))
        needs = [*extension.sources, *extension.depends]
        # pip builds an editable install in a new folder, and would compile everything each time.
        if self.editable_mode and not newer_group(needs, in_place, missing="newer"):
            target = Path(self.get_ext_fullpath(extension.name))
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(in_place, target)
            return
        super().build_extension(extension)
        print(f"{extension.name} is built\n", end="", flush=True)

    def _has_openmp(self) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text("#include <omp.h>\nint main(void) { return !omp_get_max_threads(); }")
            try:
                objects = self.compiler.compile([str(probe)], folder, extra_postargs=["-fopenmp"])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=["-fopenmp"])
            except (CompileError, LinkError):
                print("No OpenMP in this compiler: kernels will use one thread.", file=sys.stderr)
                return False
        return True


def kernel(source: Path) -> Extension:
    return Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=["boldscout/models", str(source.parent), numpy.get_include()],
        depends=["boldscout/models/simd.h", *map(str, sorted(source.parent.glob("*.h")))],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
    )


if __name__ == "__main__":
    setup(
        package_dir=FOLDERS,
        packages=[
            name
            for package, folder in FOLDERS.items()
            for name in [package, *(f"{package}.{child}" for child in find_packages(folder))]
        ],
        # The kernels' sources are part of the digest that tells whether a result is current.
        package_data={"": ["*.pyi", "*.pyx", "*.pxd", "*.pxi", "*.h", "py.typed", "templates/*"]},
        include_package_data=False,
        ext_modules=cythonize(
            [kernel(source) for source in sorted(Path("boldscout").rglob("*.pyx"))],
            compiler_directives=DIRECTIVES,
            build_dir="build/cython",
            nthreads=os.cpu_count(),
        ),
        cmdclass={"build_ext": BuildKernels},
    )
