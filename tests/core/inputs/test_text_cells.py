"""The loops over a joined text agree with Python's work on each cell."""

import math
import random
from decimal import Decimal

import numpy as np
import pytest

from mlmdp.tables._io.number_formats import to_number
from mlmdp_fast.inputs import text_cells

PIECES = [*"0011223459", *".,-+eE $%()'/:_x\t\x1c", "000", "true", "é", "\uff11", "\U0001f600"]


def odd_cells(n):
    draw = random.Random(0)
    return ["".join(draw.choices(PIECES, k=draw.choice([0, 1, 2, 3, 5, 9]))) for _ in range(n)]


def numerals():
    draw = random.Random(0)
    yield from ("-0", "-0.0", "+.5", "5.", "007", "1e999", "1e-999", "1e0000000000000000000001")
    yield from ("9007199254740993", "18446744073709551617", "0." + "0" * 22 + "1", "1e23")
    for _ in range(5000):
        x = draw.gauss(0, 1) * 10 ** draw.randint(-9, 19)
        yield from (repr(x), f"{x:.18e}", f"{x:.{draw.randrange(25)}f}")
        for low in (x, math.nextafter(2.0 ** draw.randint(-9, 60), 0)):
            halfway = (Decimal(low) + Decimal(math.nextafter(low, math.inf))) / 2
            yield f"{halfway:.{draw.randint(16, 20)}g}"


@pytest.mark.parametrize("decimal", ".,")
def test_numbers_have_the_bits_that_float_gives(decimal):
    cells = list(numerals())
    numbers, unclear = text_cells.plain_numbers("\0".join(cells).replace(".", decimal), decimal)
    assert numbers.tobytes() == np.array(list(map(float, cells))).tobytes()
    assert not unclear.any()


@pytest.mark.parametrize("decimal", ".,")
def test_a_cell_that_is_not_unclear_is_what_to_number_makes_of_it(decimal):
    cells = odd_cells(20_000)
    numbers, unclear = text_cells.plain_numbers("\0".join(cells), decimal)
    expected = np.array([to_number(cell, decimal) for cell in cells])
    np.testing.assert_array_equal(numbers[~unclear], expected[~unclear])
    assert not text_cells.plain_numbers("v12\x002020-01-02\x001:30\x00", decimal)[1].any()


def test_an_index_gives_codes_in_order_of_first_appearance():
    cells, index, expected = [*odd_cells(5000), "\ud800"], text_cells.TextIndex(), {}
    for part in (cells[:1], cells[1:700], cells):
        known = index.codes("\0".join(part), add=False)
        assert known.tolist() == [expected.get(cell, -1) for cell in part]
        codes = index.codes("\0".join(part))
        assert codes.tolist() == [expected.setdefault(cell, len(expected)) for cell in part]
        assert index.text(codes) == "\0".join(part)
    assert len(index) == len(expected)


def test_counting_stripping_and_selecting():
    cells = odd_cells(3000)
    for some in (cells, list(filter(str.isascii, cells)), [" " * 999], [""]):
        text, indices = "\0".join(some), np.arange(len(some))[::-3].copy()
        for pattern in (" ", "\0", " 1"):
            assert text_cells.count(text, pattern) == text.count(pattern)
        assert text_cells.strip(text) == "\0".join(map(str.strip, some))
        assert text_cells.select(text, indices) == "\0".join(some[i] for i in indices)


@pytest.mark.parametrize("indices", [[], [-1], [2]])
def test_a_cell_that_does_not_exist_is_refused(indices):
    (index := text_cells.TextIndex()).codes("a\0b")
    with pytest.raises(IndexError):
        index.text(np.array(indices, np.intp))
    with pytest.raises(IndexError):
        text_cells.select("a\0b", np.array(indices, np.intp))
    with pytest.raises(ValueError, match="no such cells"):
        text_cells.join(np.zeros((len(indices), 8), np.uint8), 4, 9)
