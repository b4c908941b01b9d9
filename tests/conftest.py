import dataclasses
import json
import os
from types import SimpleNamespace

# The reference's matrices are small, and threads only slow them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# No example may open a window. Matplotlib reads this when it is first imported.
os.environ["MPLBACKEND"] = "agg"

import gymnasium
import numpy as np
import pandas as pd
import pytest

from mlmdp._cli import main
from mlmdp_fast.common import kernels

# Gymnasium 0.29, which rlberry needs, has these tasks under older ids.
for new, old in {"Taxi-v4": "Taxi-v3", "CliffWalking-v1": "CliffWalking-v0"}.items():
    if new not in gymnasium.registry:
        gymnasium.registry[new] = dataclasses.replace(gymnasium.registry[old], id=new)


@pytest.fixture
def random():
    return np.random.default_rng(7)


@pytest.fixture
def frame(random):
    n = 120
    size, colour = random.uniform(500, 3000, n).round(2), random.choice(["red", "grün", "a, b"], n)
    return pd.DataFrame(
        {
            "id": np.arange(n) * 3 + 1000,
            "when": pd.date_range("2024-01-01", periods=n).strftime("%Y-%m-%d"),
            "size": size,
            "tilt": np.where(np.arange(n) % 9 == 4, np.nan, random.normal(size=n).round(3)),
            "colour": colour,
            "kind": np.where(size > 1700, "größer", "=small"),
        }
    )


@pytest.fixture
def use_kernel():
    """Switches kernels until the test ends."""
    before = kernels.current()
    yield kernels.use
    kernels.use(before)


@pytest.fixture
def cli(capsys):
    """Runs the command in this process."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err, json=lambda: json.loads(out))

    return call


@pytest.fixture
def save(tmp_path):
    """The name says nothing of the format."""

    def write(data):
        (tmp_path / "t.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / "t.csv"

    return write
