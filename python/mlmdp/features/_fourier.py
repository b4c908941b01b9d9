"""Random Fourier features (Rahimi and Recht, 2007): cosines and sines of random projections.

This module draws them for a Box (`for_cube`) and for a table's row (`for_row`).
docs/methods/fourier-features.md gives the formulas.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

# A space's bound counts as infinite if it is larger than this.
LARGEST_BOUND = 1e30
# For a Box: the constant feature's share of the squared length.
_CONSTANT_SHARE = 0.02
# For a table's row: the pairs of cosine and sine, and the typical length of their frequencies.
_PAIRS, _FREQUENCY = 64, 1.5
# The squared lengths of the constant, of the Fourier features and of the row itself.
_CONSTANT, _FOURIER, _ROW = 0.08, 0.24, 0.68

Array = NDArray[np.float64]


def draw_frequencies(
    random: np.random.Generator, inputs: int, pairs: int, scale: ArrayLike, even: bool = False
) -> Array:
    """Gaussian frequencies, as (inputs, pairs), with one `scale` or one for each pair.

    `even` takes them from a scrambled Halton sequence, which leaves fewer gaps between them.
    """
    if even:
        from scipy import special
        from scipy.stats import qmc

        points = qmc.Halton(inputs, rng=random).random(pairs).T
        normals = special.ndtri(points.clip(1e-6, 1 - 1e-6))
    else:
        normals = random.normal(size=(inputs, pairs))
    return np.asarray(normals * scale)


def _as_cosines(frequencies: Array) -> tuple[Array, Array]:
    """The form that the core reads: the frequencies and phases of a constant, then of each pair."""
    inputs, pairs = frequencies.shape
    phases = np.r_[0, np.tile([0, math.pi / 2], pairs)]
    return np.c_[np.zeros(inputs), np.repeat(frequencies, 2, axis=1)], phases


def for_cube(
    k: int, p: int | None, bandwidth: float, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The frequencies (k, p), phases and amplitudes of p features over the cube [-1, 1]^k.

    The vector has length 1 everywhere, or a little less if an even p cuts the last pair.
    """
    p = p or max(127, 4 * k + 1)
    pairs = max(p // 2, 1)
    # A fixed number of features can resolve fine detail in two dimensions, and only smooth trends
    # in many.
    scale = min(max(28 / k**2 * min(1, 4 / k), 1.2 / math.sqrt(k)), 10) / bandwidth
    frequencies, phases = _as_cosines(draw_frequencies(random, k, pairs, scale, even=True))
    amplitudes = np.sqrt(np.r_[_CONSTANT_SHARE, np.full(2 * pairs, (1 - _CONSTANT_SHARE) / pairs)])
    return np.ascontiguousarray(frequencies[:, :p]), phases[:p], amplitudes[:p]


def for_row(width: int, numeric: list[int], random: np.random.Generator) -> dict[str, Array]:
    """The arrays of a `FourierExpansion`: a constant, features of `numeric` columns, the row."""
    pairs = _PAIRS if numeric else 0
    drawn = np.zeros((width, pairs))
    drawn[numeric] = draw_frequencies(random, len(numeric), pairs, _FREQUENCY)
    frequencies, phases = _as_cosines(drawn / math.sqrt(len(numeric) or 1))
    squares = np.r_[_CONSTANT, np.full(2 * pairs, _FOURIER / _PAIRS), np.full(width, _ROW)]
    return {"frequencies": frequencies, "phases": phases, "amplitudes": np.sqrt(squares)}
