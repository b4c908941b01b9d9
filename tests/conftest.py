import dataclasses
import json
import os
from types import SimpleNamespace

# The reference's matrices are small, and threads only slow them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gymnasium
import numpy as np
import pytest

from mlmdp._cli import main
from mlmdp_fast import kernels

# Gymnasium 0.29, which rlberry needs, has these tasks under older ids.
for new, old in {"Taxi-v4": "Taxi-v3", "CliffWalking-v1": "CliffWalking-v0"}.items():
    if new not in gymnasium.registry:
        gymnasium.registry[new] = dataclasses.replace(gymnasium.registry[old], id=new)


@pytest.fixture
def random():
    return np.random.default_rng(7)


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
