"""What the benchmark scripts share. Import it first: it limits BLAS to one thread."""

import os

for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"

import json
import multiprocessing
import platform
import re
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import joblib
import numpy as np

import mlmdp

ROOT = Path(__file__).resolve().parent.parent
TABLES = Path(os.environ.get("MLMDP_TABLES", ROOT / "build" / "tables")).resolve()
BANDIT_PEERS = ["vowpalwabbit==9.11.9", "mabwiser==2.7.4", "river==0.27.0", "coba==8.1.0"]
TURNS = 7
_INSTALLING = threading.Lock()


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"Measured on {os.cpu_count()} cores of {model[1] if model else platform.processor()} "
        f"({mlmdp.kernel()} kernel), {platform.system()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}."
    )


def turns(*measures: Callable[[], float], repeats: int = TURNS) -> Any:
    """Each measure's results. They take turns, so that a busy spell falls on all of them."""
    return np.transpose([[measure() for measure in measures] for _ in range(repeats)])


def side_by_side(function: Callable[..., Any], cases: list[tuple]) -> list[Any]:
    with ThreadPoolExecutor(joblib.cpu_count()) as pool:
        return list(pool.map(lambda case: function(*case), cases))


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def extent(values: Any) -> str:
    return f"{number(min(values))} to {number(max(values))}"


def median_and_extent(values: Any) -> str:
    return f"{number(np.median(values))} ({extent(values)})"


def task_title(name: str, horizon: int | None) -> str:
    return name + (f", horizon {horizon}" if horizon else "")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([cell if isinstance(cell, str) else number(cell) for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def verdict(met: bool, target: str) -> str:
    return target + (" (met)" if met else " (**missed**)")


def publish(page: str, name: str, text: str) -> None:
    """Replace what stands between a page's markers for `name`."""
    path = ROOT / page
    before, rest = path.read_text("utf-8").split(f"<!-- {name} -->\n")
    after = rest.split("<!-- end -->", 1)[1]
    path.write_text(f"{before}<!-- {name} -->\n{text}\n<!-- end -->{after}", "utf-8")
    print(text, end="\n\n", flush=True)


def panels(rows: int, columns: int, height: float = 3.6) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure: Any, name: str) -> None:
    figure.savefig(ROOT / "docs" / "images" / f"{name}.png", dpi=90)


def peak_megabytes() -> float:
    """The most memory that this process has held. Linux only."""
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    assert peak
    return int(peak[1]) * 1024 / 1e6


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh process, so that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peer(name: str, installs: Sequence[Sequence[str]], *arguments: Any) -> Any:
    """What peers/NAME.py prints, in an environment that these calls of pip make once."""
    home = ROOT / "build" / "peers" / name
    python = home / "bin" / "python"
    with _INSTALLING:
        if not (home / "ready").exists():
            subprocess.run([sys.executable, "-m", "venv", home], check=True)
            for packages in installs:
                subprocess.run([python, "-m", "pip", "install", "-q", *packages], check=True)
            (home / "ready").touch()
    variables = os.environ | {"PYTHONPATH": str(ROOT / "bench"), "NUMBA_NUM_THREADS": "1"}
    command = [python, ROOT / "bench" / "peers" / f"{name}.py", *map(str, arguments)]
    output = subprocess.check_output(command, env=variables, cwd=home, text=True)
    return json.loads(output.splitlines()[-1])


def run_sections(page: str, sections: Sequence[Callable[[], str]], chosen: Sequence[str]) -> None:
    """Publish each section, or those named, under the name of its function."""
    if unknown := set(chosen) - {section.__name__ for section in sections}:
        raise SystemExit(f"no section {unknown}: choose from {[s.__name__ for s in sections]}")
    for section in sections:
        if not chosen or section.__name__ in chosen:
            publish(page, section.__name__, section())
    publish(page, "hardware", hardware())
