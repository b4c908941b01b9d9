"""The waves of Fourier features, over the cube [-1, 1]^k."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

# A bound beyond this is no bound.
WIDEST = 1e30
_CONSTANT_SHARE = 0.02

Array = NDArray[np.float64]


def choose(
    k: int, p: int | None, bandwidth: float, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Frequencies (k, p), phases and amplitudes: a constant, then cosine and sine by pairs.

    The vector has length 1 everywhere, or a little less if an even p cuts the last pair.
    """
    from scipy import special
    from scipy.stats import qmc

    p = p or max(127, 4 * k + 1)
    pairs = max(p // 2, 1)
    # A fixed number of waves can resolve fine detail in two dimensions, and only smooth trends in
    # many. Evenly spread frequencies leave fewer blind spots than independent ones.
    spread = min(max(28 / k**2 * min(1, 4 / k), 1.2 / math.sqrt(k)), 10) / bandwidth
    frequencies = spread * special.ndtri(
        qmc.Halton(k, rng=random).random(pairs).clip(1e-6, 1 - 1e-6)
    )
    frequencies = np.vstack([np.zeros(k), np.repeat(frequencies, 2, axis=0)])
    phases = np.r_[0, np.tile([0, math.pi / 2], pairs)]
    amplitudes = np.sqrt(np.r_[_CONSTANT_SHARE, np.full(2 * pairs, (1 - _CONSTANT_SHARE) / pairs)])
    return np.ascontiguousarray(frequencies[:p].T), phases[:p], amplitudes[:p]
