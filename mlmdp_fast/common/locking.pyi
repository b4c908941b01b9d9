from collections.abc import Callable
from typing import TypeVar

import numpy as np

from mlmdp_fast.common.learner import Learner

_T = TypeVar("_T")

class Lockable:
    _engine: Learner
    def _locked(self, function: Callable[[], _T]) -> _T: ...
    def _reseed(self, seed: np.random.SeedSequence | None) -> None: ...
