"""What the benchmark scripts share: timing, tables, plots, peers and the writing of pages.

Each script regenerates one page of docs/benchmarks/. A section is a function that measures
something and returns Markdown, which replaces the text between `<!-- its_name -->` and
`<!-- end -->` on the page. The project's own targets are printed, and are left out of the page.

Import this module before NumPy, because it limits BLAS to one thread.
"""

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
_TARGET = re.compile(r" \[target [^]]*\]")


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"Measured on {os.cpu_count()} cores of {model[1] if model else platform.processor()} "
        f"({mlmdp.kernel()} kernel), {platform.system()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}."
    )


def turns(*measures: Callable[[], float], repeats: int = TURNS) -> Any:
    """A row of results for each measure. They alternate, so that other load affects them alike."""
    return np.transpose([[measure() for measure in measures] for _ in range(repeats)])


def in_parallel(function: Callable[..., Any], cases: list[tuple]) -> Any:
    """Call the function on each case's arguments, with one process for each core, as an array."""
    return np.array(joblib.Parallel(-1)(joblib.delayed(function)(*case) for case in cases))


def in_threads(function: Callable[..., Any], cases: list[tuple]) -> list[Any]:
    """Call the function on each case's arguments, with one thread for each core."""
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


def lost(condition: Any) -> str:
    """The note that follows a figure if it is worse than the peer's."""
    return " (**lost**)" if condition else ""


def target(met: Any, goal: str) -> str:
    """A note to follow a figure on the console. `publish` leaves it out of the page."""
    return f" [target {goal}: {'met' if met else 'MISSED'}]"


def publish(page: str, name: str, text: str) -> None:
    """Print the text, and write it without its targets between the page's markers for `name`."""
    path = ROOT / page
    before, rest = path.read_text("utf-8").split(f"<!-- {name} -->\n")
    after = rest.split("<!-- end -->", 1)[1]
    shown = _TARGET.sub("", text)
    path.write_text(f"{before}<!-- {name} -->\n{shown}\n<!-- end -->{after}", "utf-8")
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


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh process, so that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peer(name: str, installs: Sequence[Sequence[str]], *arguments: Any) -> Any:
    """Run peers/NAME.py in a virtual environment of its own, and return the JSON that it prints.

    The environment is made on first use, with one call of pip for each item of `installs`.
    """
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
    """Publish the sections named in `chosen`, or all of them if it is empty."""
    known = [section.__name__ for section in sections]
    if unknown := set(chosen) - set(known):
        raise SystemExit(f"no section {unknown}: choose from {known}")
    for section in sections:
        if not chosen or section.__name__ in chosen:
            publish(page, section.__name__, section())
    publish(page, "hardware", hardware())
