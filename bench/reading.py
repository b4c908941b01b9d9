"""The `reading` section of `speed.py`: a CSV file into a `LabelledTable`, beside pandas."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from batches import timed
from report import turns

import mlmdp

ROWS = 300_000


def numbers(random: np.random.Generator) -> dict[str, Any]:
    return {f"x{j}": random.normal(size=ROWS).round(5) for j in range(21)}


def mixed(random: np.random.Generator) -> dict[str, Any]:
    """Ids, dates, categories of which some need quoting, counts, and measurements with gaps."""
    start = np.datetime64("2020-01-01")
    columns = {
        "id": np.arange(ROWS),
        "visitor": [f"v{number:012x}" for number in random.integers(2**48, size=ROWS)],
        "day": start + random.integers(1000, size=ROWS),
        "when": start + random.integers(10**8, size=ROWS).astype("timedelta64[s]"),
    }
    for j in range(5):
        towns = [f"town {i}" + ", north" * (j == 0) for i in range(3 ** (j + 1))]
        columns[f"town{j}"] = random.choice(towns, ROWS)
    for j in range(4):
        columns[f"count{j}"] = random.integers(10 ** (j + 1), size=ROWS)
    for j in range(8):
        amounts = random.lognormal(3, 0.5, ROWS).round(2 + j // 2)
        columns[f"amount{j}"] = np.where(random.random(ROWS) < 0.1 * (j % 2), np.nan, amounts)
    return columns


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Recent versions of pandas read a large file on several threads."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def rows() -> list[tuple]:
    """The rows that `speed.comparison` takes. pandas only parses, while we also encode."""
    measured = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for what, make in (("numbers", numbers), ("mixed types", mixed)):
            random = np.random.default_rng(0)
            frame = pd.DataFrame(make(random) | {"label": random.choice(list("abc"), ROWS)})
            frame.to_csv(path, index=False)
            expected = mlmdp.tables.LabelledTable(frame, "label")
            assert mlmdp.tables.LabelledTable(path, "label").columns == expected.columns
            calls = timed(mlmdp.tables.LabelledTable, path, "label"), timed(pd.read_csv, path)
            with one_core():
                own, theirs = turns(*calls)
            work = f"{ROWS:,} rows and {frame.shape[1]} columns of {what}"
            measured.append((work, "pandas.read_csv", own, theirs, " ms", 0.2))
            measured.append(
                ("The same, with all cores", "pandas.read_csv", *turns(*calls), " ms", 0.2)
            )
    return measured
