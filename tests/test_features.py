"""The built-in waves are those that docs/ladder.md describes."""

import numpy as np
import pytest

from mlmdp.features import Fourier


@pytest.mark.parametrize(
    ("k", "p", "spread"), [(1, 127, 10), (2, 127, 7), (5, 127, 0.896), (36, 145, 0.2)]
)
def test_the_number_and_spread_of_the_waves(k, p, spread):
    assert Fourier([0] * k, [1] * k, 2).p == p
    saved = Fourier([0] * k, [1] * k, 2, p=8001, bandwidth=2)._saved()
    assert saved["frequencies"].std() == pytest.approx(spread / 2, rel=0.005)
    assert saved["amplitudes"][0] ** 2 == pytest.approx(0.02)
    waves = saved["amplitudes"] * np.cos(saved["frequencies"].sum(axis=0) + saved["phases"])
    assert np.linalg.norm(waves) == pytest.approx(1)
