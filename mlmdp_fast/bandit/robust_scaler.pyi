import numpy as np
from numpy.typing import NDArray

CLIPPED_AT: int

def centre_and_scale(ordered: NDArray[np.float64]) -> tuple[float, float]: ...
