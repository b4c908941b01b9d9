"""Plant a fault in each default constant and each rule, and see that a test catches it.

`python tests/planted_faults.py [PATTERN]` needs Cython, setuptools and a C compiler. It builds one
copy of the project that holds all the faults of faults/*.txt, each behind a switch.

In those files a heading, `== FILE: ARGUMENTS`, names a source file and pytest's arguments for its
faults, where `name.py` stands for `test_name.py`. Each line under it is a piece of that file, with
«the right expression → a wrong one». ⏎ stands for a line's end.
"""

import contextlib
import multiprocessing
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

TESTS = Path(__file__).resolve().parent
ROOT = TESTS.parent
SWITCH = '''
cdef extern from *:
    """
    #include <stdlib.h>
    static int planted(int n) {
        static int chosen = -2;
        if (chosen == -2) chosen = atoi(getenv("FAULT"));
        return n == chosen;
    }
    """
    bint planted(int n) noexcept nogil
'''


def find_test(match):
    (path,) = TESTS.rglob(f"test_{match[0]}")
    return path.relative_to(ROOT).as_posix()


def read_faults(path):
    """Each is (file, pytest's arguments, before, right, after, wrong)."""
    faults = []
    for line in path.read_text("utf-8").splitlines():
        if heading := re.fullmatch(r"== (\S+): (.*)", line):
            file, tests = heading[1], shlex.split(re.sub(r"\w+\.py", find_test, heading[2]))
        elif line and not line.startswith("#"):
            parts = re.fullmatch(r"(.*)«(.*) → (.*)»(.*)", line).groups()
            before, right, wrong, after = (part.replace("⏎", "\n") for part in parts)
            faults.append((file, tests, before, right, after, wrong))
    return faults


def plant(home, faults):
    for file in {fault[0] for fault in faults}:
        text, places = (home / file).read_text("utf-8"), []
        for n, (where, _, before, right, after, wrong) in enumerate(faults):
            if where == file:
                if text.count(before + right + after) != 1:
                    raise SystemExit(f"{file} must hold this just once: {before}{right}{after}")
                places.append((text.index(before + right + after) + len(before), right, wrong, n))
        # A module sees the switches of the .pxd files that it imports, so each has its own name.
        compiled, name = not file.endswith(".py"), "planted_" + re.sub(r"\W", "_", file)
        for start, right, wrong, n in sorted(places, reverse=True):
            chosen = f"{name}({n})" if compiled else f"__import__('os').environ['FAULT'] == '{n}'"
            text = (
                f"{text[:start]}(({wrong}) if {chosen} else ({right})){text[start + len(right) :]}"
            )
        switch = SWITCH.replace("planted", name)
        if file.endswith(".pxd"):
            text = switch + text
        elif compiled:
            text = text.replace('"""\n\n', '"""\n' + switch + "\n", 1)
        (home / file).write_text(text, "utf-8")


@contextlib.contextmanager
def planted_copy(faults):
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder, "project")
        shutil.copytree(ROOT, home, ignore=shutil.ignore_patterns(".*", "build", "*.so"))
        plant(home, faults)
        # Without this, an installed copy would come before a folder that is no package.
        (home / "mlmdp_fast" / "__init__.py").touch()
        build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
        subprocess.run(build, cwd=home, check=True, stdout=subprocess.DEVNULL)
        yield home


def variables(home, fault):
    """Those that make Python use the copy, with this fault switched on; with none if it is -1."""
    return {"PYTHONPATH": os.pathsep.join([str(home / "python"), str(home)]), "FAULT": str(fault)}


def python(home, fault, *arguments):
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=home, env=os.environ | variables(home, fault), capture_output=True, text=True,
    )  # fmt: skip


def run_tests(home, tests, fault, log):
    import pytest

    os.environ |= variables(home, fault)
    sys.path[:] = [str(home / "python"), str(home), *(p for p in sys.path if p != str(TESTS))]
    os.chdir(home)
    with log.open("w") as file:
        os.dup2(file.fileno(), 1)
    sys.exit(pytest.main(["-xq", "--assert=plain", "-pno:cacheprovider", *tests]))


def pytest(home, tests, fault):
    """Fork from a process that has imported the libraries, which take longer than most tests."""
    context, log = multiprocessing.get_context("forkserver"), home.parent / f"{fault}.log"
    context.set_forkserver_preload(["gymnasium", "pandas", "pytest", "scipy.special"])
    (process := context.Process(target=run_tests, args=(home, tests, fault, log))).start()
    process.join()
    return subprocess.CompletedProcess(tests, process.exitcode, log.read_text("utf-8"))


def main(pattern=""):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy is imported
    faults = [
        fault
        for path in sorted((TESTS / "faults").glob("*.txt"))
        for fault in read_faults(path)
        if re.search(pattern, "".join([fault[0], *fault[2:]]))
    ]
    with planted_copy(faults) as home:
        sound = pytest(
            home, sorted({x for fault in faults for x in fault[1] if x.endswith(".py")}), -1
        )
        if sound.returncode:
            raise SystemExit(f"the tests fail with no fault switched on:\n{sound.stdout}")
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            runs = pool.map(lambda n: pytest(home, faults[n][1], n), range(len(faults)))
            missed = 0
            for (file, _, before, right, after, wrong), done in zip(faults, runs, strict=True):
                catcher = re.search(r"^FAILED (\S+)", done.stdout, re.MULTILINE)
                missed += not catcher
                print(f"{Path(file).name}: {before}«{right} → {wrong}»{after}".replace("\n", "⏎"))
                print("    " + (f"caught by {catcher[1]}" if catcher else "NOT CAUGHT"), flush=True)
    print(f"{len(faults) - missed} of {len(faults)} planted faults were caught")
    return int(missed > 0 or not faults)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
