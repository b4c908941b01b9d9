from typing import Any

import numpy as np
from numpy.typing import NDArray

def as_numbers(value: Any, name: str) -> NDArray[np.float64]: ...
def require_memory(size: float, what: str, remedy: str) -> None: ...
def checked_array(
    saved: dict[str, NDArray[Any]], name: str, shape: tuple[int | None, ...]
) -> NDArray[Any]: ...
