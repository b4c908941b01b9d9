"""Builds the compiled core.

MLMDP_CHECKED=1 adds bounds checks and the sanitizers. MLMDP_OPTIMISE=0 or 1 builds sooner, by
optimising all but the kernels less.
"""

import os
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("MLMDP_CHECKED") == "1"
OPTIMISE = os.environ.get("MLMDP_OPTIMISE", "3")
BUILD = "build/checked" if CHECKED else "build/release" if OPTIMISE == "3" else f"build/O{OPTIMISE}"
# Cython's memoryview code, compiled once for all modules.
SHARED = "mlmdp_fast._cyutility"
JOBS = min(os.cpu_count() or 1, 8)


def remove_stale(folder: Path, pattern: str, sources: Path, suffix: str) -> None:
    """Delete modules that an older checkout's build left behind. One could hide a package."""
    for path in folder.rglob(pattern):
        name = path.name.partition(".")[0]
        source = (sources / path.relative_to(folder)).with_name(name + suffix)
        if not source.exists() and not SHARED.endswith(f".{name}"):
            path.unlink()


class BuildCore(build_ext):
    def run(self) -> None:
        core, built = Path("mlmdp_fast"), Path(self.build_lib)
        remove_stale(built / "mlmdp", "*.py", Path("python/mlmdp"), ".py")
        remove_stale(built / core, "*.pyi", core, ".pyi")
        for folder in (built / core, core):  # an editable install builds in place
            remove_stale(folder, self.get_ext_filename("*"), core, ".pyx")
        super().run()

    def build_extensions(self) -> None:
        # No fused multiply-adds: they would make the kernels disagree in the last bit.
        if self.compiler.compiler_type == "msvc":
            compile_flags, link_flags = ["/O2", "/fp:precise"], []
        else:
            compile_flags = ["-ffp-contract=off", "-fno-math-errno", "-Wall"]
            link_flags = []
            if CHECKED:
                link_flags = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
                compile_flags += ["-O1", "-g1", "-Werror", *link_flags]
            else:
                compile_flags += ["-O3", "-g0"]
        for module in self.extensions:
            is_lowered = "-O3" in compile_flags and not module.name.endswith(".kernels")
            module.extra_compile_args = compile_flags + [f"-O{OPTIMISE}"] * is_lowered
            module.extra_link_args = link_flags
        super().build_extensions()


def extension(source: Path) -> Extension:
    c_files = sorted(Path("csrc").glob("*.c")) if source.stem == "kernels" else []
    return Extension(
        ".".join(source.with_suffix("").parts),
        [path.as_posix() for path in (source, *c_files)],
        include_dirs=["csrc", numpy.get_include()],
        depends=sorted(path.as_posix() for path in Path("csrc").glob("*.h")),
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
    )


os.makedirs(BUILD, exist_ok=True)
setup(
    ext_modules=cythonize(
        [
            *(extension(source) for source in sorted(Path("mlmdp_fast").rglob("*.pyx"))),
            Extension(SHARED, [f"{BUILD}/_cyutility.c"]),
        ],
        shared_utility_qualified_name=SHARED,
        build_dir=f"{BUILD}/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    cmdclass={"build_ext": BuildCore},
    options={"build": {"build_base": BUILD}, "build_ext": {"parallel": JOBS}},
)
