"""The number of threads that a refit may use."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

_JOBS = ContextVar("jobs", default=1)


@contextlib.contextmanager
def shared_among(jobs: int) -> Iterator[None]:
    """Within this, the default is one job's share of the cores."""
    token = _JOBS.set(jobs)
    try:
        yield
    finally:
        _JOBS.reset(token)


def resolve(threads: int | None) -> int:
    """The user's number, or else the cores that the process may use, within `OMP_NUM_THREADS`."""
    if threads is not None:
        return threads
    # OpenMP allows a list, for nested regions, and ignores a value that it cannot read.
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    most = int(first[:9]) if first.isdecimal() else 0
    if most == 1:
        return 1
    import joblib  # which knows the affinity and a container's quota, and is slow to import

    cores: int = max(joblib.cpu_count() // _JOBS.get(), 1)
    return min(cores, most or cores)
