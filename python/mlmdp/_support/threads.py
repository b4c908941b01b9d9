"""The number of threads that a refit may use."""

from __future__ import annotations

import os
from typing import Any

from mlmdp._support import checks


def checked(threads: Any) -> int | None:
    return None if threads is None else checks.whole("threads", threads)


def resolve(threads: int | None) -> int:
    """The user's number, or else the cores that the process may use, within `OMP_NUM_THREADS`.

    joblib sets that variable in its workers, so the runs of `compare` share the cores.
    """
    if threads is not None:
        return threads
    # OpenMP allows a list, for nested regions, and ignores a value that it cannot read.
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    most = int(first[:9]) if first.isdecimal() else 0
    if most == 1:
        return 1
    import joblib  # which knows the affinity and a container's quota, and is slow to import

    cores: int = joblib.cpu_count()
    return min(cores, most or cores)
