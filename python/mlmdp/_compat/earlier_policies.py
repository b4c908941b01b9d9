"""The reward model of a policy that a release before 0.7 learned from a log.

It was linear in the encoded row and in Fourier features of it. Nothing fits one any more.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from mlmdp._support import checks

NAME = "policy"  # in the header of its file

Array = NDArray[np.float64]


class FourierModel:
    """A fixed function of the encoded row. The arguments are named as in files and pickles."""

    def __init__(self, frequencies: Array, weights: Array, n_actions: int) -> None:
        p, pairs = frequencies.shape
        if weights.shape != (p + 2 * pairs, n_actions):
            raise ValueError("the weights do not fit the features")
        self.arrays = {
            "frequencies": checks.finite_array("frequencies", frequencies),
            "weights": checks.finite_array("weights", weights),
        }

    def estimates(self, x: Array) -> Array:
        """Each action's estimated reward, for encoded rows that are not scaled to length 1."""
        angles = x @ self.arrays["frequencies"]
        return np.asarray(np.hstack([x, np.cos(angles), np.sin(angles)]) @ self.arrays["weights"])
