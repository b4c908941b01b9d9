from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp_fast.inputs.encoder import Encoder

def feature_rows(
    encoder: Encoder, observations: Iterable[Any]
) -> Iterator[tuple[NDArray[np.float64], NDArray[np.int32]]]: ...
