"""Works on a column's cells without making a Python object of each.

The cells come as one *joined text*, with a zero character between one cell and the next. Its UTF-8
bytes end in a zero as well, so a scan that stops at a zero never leaves them.
"""

cimport cython
from cpython.conversion cimport PyOS_string_to_double
from cpython.unicode cimport PyUnicode_1BYTE_DATA, PyUnicode_1BYTE_KIND, PyUnicode_KIND
from libc.math cimport NAN, frexp, ldexp
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy

import numpy as np

cdef enum:
    MAX_NUMERAL = 63  # characters
    MAX_DIGITS = 19  # as many as always fit in 64 bits
    MAX_POWER = 22  # the last power of ten that a double holds exactly

cdef uint64_t MAX_EXACT = 2**53
cdef double POWERS_OF_TEN[MAX_POWER + 1]
cdef int64_t POWERS_OF_FIVE[MAX_POWER + 1]
cdef uint64_t FIRST_BYTES[9]  # masks of the first 0 to 8 bytes of a word
POWERS_OF_TEN[:] = [float(f"1e{power}") for power in range(MAX_POWER + 1)]
POWERS_OF_FIVE[:] = (5 ** np.arange(MAX_POWER + 1, dtype=np.int64)).tolist()
FIRST_BYTES[:] = (255 * np.tri(9, 8, -1, np.uint8)).view(np.uint64).ravel().tolist()


cdef bytes encoded(str text):
    return text.encode("utf-8", "surrogatepass")


cdef str decoded(const uint8_t *start, Py_ssize_t size):
    return (<const char *>start)[:size].decode("utf-8", "surrogatepass")


cdef Py_ssize_t occurrences(const uint8_t *text, Py_ssize_t size, bytes pattern) noexcept:
    cdef Py_ssize_t i, n, total = 0, gap = len(pattern) - 1
    cdef uint8_t first = pattern[0], last = pattern[gap]
    cdef uint8_t some  # a narrow sum lets the compiler compare many bytes at once
    size -= gap
    while size > 0:
        some, n = 0, min(size, 240)
        for i in range(n):
            some += (text[i] == first) & (text[i + gap] == last)
        total, text, size = total + some, text + n, size - n
    return total


def count(str text not None, str pattern not None):
    """Return `text.count(pattern)` for one or two different ASCII characters, but faster."""
    if not (1 <= len(pattern) == len(set(pattern)) <= 2 and pattern.isascii()):
        raise ValueError(f"{pattern!r} is not one or two different ASCII characters")
    if PyUnicode_KIND(text) == PyUnicode_1BYTE_KIND:
        return occurrences(PyUnicode_1BYTE_DATA(text), len(text), encoded(pattern))
    return text.count(pattern)


cdef Py_ssize_t[::1] cell_starts(bytes data):
    """Where each cell starts, and lastly where one more would."""
    cdef const uint8_t *text = data
    cdef Py_ssize_t i, n = 1, size = len(data)
    cdef Py_ssize_t[::1] starts = np.empty(occurrences(text, size, b"\0") + 2, np.intp)
    starts[0] = 0
    for i in range(size + 1):
        starts[n] = i + 1
        n += text[i] == 0
    return starts


def join(const uint8_t[:, ::1] rows not None, Py_ssize_t start, Py_ssize_t stop):
    """Return the joined text of `rows[:, start:stop]`, whose cells are padded with zeros."""
    if not (0 <= start < stop <= rows.shape[1] and rows.shape[0]):
        raise ValueError("the rows have no such cells")
    cdef uint8_t[::1] text = np.empty(rows.shape[0] * (stop - start + 1), np.uint8)
    cdef Py_ssize_t i, j, length, size = 0, width = stop - start
    cdef const uint8_t *cell
    for i in range(rows.shape[0]):
        cell, length = &rows[i, start], 0
        memcpy(&text[size], cell, width)
        for j in range(width):
            length += cell[j] != 0
        text[size + length] = 0
        size += length + 1
    return decoded(&text[0], size - 1)


cdef str gather(const uint8_t *cells, Py_ssize_t[::1] starts, const Py_ssize_t[::1] indices):
    cdef Py_ssize_t i, length, size = 0
    for i in range(indices.shape[0]):
        if not 0 <= indices[i] < starts.shape[0] - 1:
            raise IndexError(f"there is no cell {indices[i]}")
        size += starts[indices[i] + 1] - starts[indices[i]]
    if not size:
        raise IndexError("a joined text must have at least one cell")
    cdef uint8_t[::1] chosen = np.empty(size, np.uint8)
    size = 0
    for i in range(indices.shape[0]):
        length = starts[indices[i] + 1] - starts[indices[i]]
        memcpy(&chosen[size], cells + starts[indices[i]], length)
        size += length
    return decoded(&chosen[0], size - 1)


def select(str text not None, const Py_ssize_t[::1] indices not None):
    """Return the joined text of the cells at these indices."""
    cdef bytes data = encoded(text)
    return gather(data, cell_starts(data), indices)


cdef inline bint is_space(uint8_t c) noexcept:
    return 9 <= c <= 13 or 28 <= c <= 32


def strip(str text not None):
    """Return the joined text of the cells without the ASCII white space at their ends."""
    cdef bytes data = encoded(text)
    cdef const uint8_t *cells = data
    cdef Py_ssize_t[::1] starts = cell_starts(data)
    cdef uint8_t[::1] stripped = np.zeros(len(data) + 1, np.uint8)
    cdef Py_ssize_t i, start, stop, size = 0
    for i in range(starts.shape[0] - 1):
        start, stop = starts[i], starts[i + 1] - 1
        while is_space(cells[start]):
            start += 1
        while stop > start and is_space(cells[stop - 1]):
            stop -= 1
        memcpy(&stripped[size], cells + start, stop - start)
        size += stop - start + 1
    return decoded(&stripped[0], size - 1)


cdef inline bint is_digit(uint8_t c) noexcept:
    return c'0' <= c <= c'9'


cdef inline const uint8_t *read_digits(const uint8_t *at, uint64_t *number) noexcept:
    """Append the digits to the number, which may overflow, and return where they end."""
    cdef uint64_t value = number[0]
    while is_digit(at[0]):
        value = 10 * value + (at[0] - c'0')
        at += 1
    number[0] = value
    return at


cdef inline double quotient(uint64_t digits, Py_ssize_t places) noexcept:
    """`digits / 10**places` correctly rounded, or NaN in the rare cases that need more care."""
    cdef double estimate = <double>digits / POWERS_OF_TEN[places]
    if digits <= MAX_EXACT:  # both operands are exact, so there was only one rounding
        return estimate
    # The estimate is mantissa / 2**(shift + places), and is off by at most two last places. The
    # error is remainder / 5**places of them, so the remainder is small, and overflow cancels in it.
    cdef int exponent
    cdef uint64_t mantissa = <uint64_t>(frexp(estimate, &exponent) * MAX_EXACT)
    cdef Py_ssize_t shift = 53 - exponent - places
    if not (0 <= shift < 64 and MAX_EXACT // 2 + 2 < mantissa < MAX_EXACT - 2):
        return NAN
    cdef int64_t unit = POWERS_OF_FIVE[places]  # it is odd, so there are no ties
    cdef int64_t twice = 2 * <int64_t>((digits << shift) - mantissa * <uint64_t>unit)
    mantissa += (twice > unit) + (twice > 3 * unit) - (twice < -unit) - (twice < -3 * unit)
    return ldexp(<double>mantissa, exponent - 53)


cdef inline double plain_number(const uint8_t *cell, Py_ssize_t size, uint8_t mark) except? -1:
    """What `float` makes of a numeral such as -1.5e3, or NaN for any other cell."""
    cdef uint64_t digits = 0, exponent = 0
    cdef const uint8_t *first = cell + (cell[0] == c'-') + (cell[0] == c'+')
    cdef const uint8_t *point = read_digits(first, &digits)
    cdef const uint8_t *end = point
    cdef const uint8_t *power
    cdef Py_ssize_t places = 0
    if point[0] == mark:
        end = read_digits(point + 1, &digits)
        places = end - point - 1
    if point == first and not places or size > MAX_NUMERAL:
        return NAN
    cdef bint fits = point - first + places <= MAX_DIGITS
    if not fits:
        while first[0] == c'0' or first[0] == mark:
            first += 1
        fits = end - first <= MAX_DIGITS
    if end[0] == c'e' or end[0] == c'E':
        power = end + 1 + (end[1] == c'-') + (end[1] == c'+')
        if not is_digit(power[0]):
            return NAN
        end = read_digits(power, &exponent)
        if end - power > 3:
            fits = False
        else:
            places += <Py_ssize_t>exponent * (1 if (power - 1)[0] == c'-' else -1)
    if end[0]:
        return NAN
    cdef double value = quotient(digits, places) if fits and 0 <= places <= MAX_POWER else NAN
    if value == value:
        return (1 - 2 * (cell[0] == c'-')) * value
    cdef char numeral[MAX_NUMERAL + 1]
    memcpy(numeral, cell, size + 1)
    if point[0] == mark:
        numeral[point - cell] = c'.'
    return PyOS_string_to_double(numeral, NULL, NULL)


cdef inline bint may_be_number(const uint8_t *cell, Py_ssize_t size) noexcept:
    """False for most words, ids and dates, which no way of writing a number resembles."""
    cdef Py_ssize_t i
    cdef uint8_t lower
    if 4 <= size <= 5 and cell[size - 1] | 32 == c'e':  # true and false are numbers
        return True
    for i in range(size):
        lower = cell[i] | 32
        if c'a' <= lower <= c'z' and lower != c'e' or cell[i] == c':' or cell[i] == c'/':
            return False
        if cell[i] == c'-' and i and is_digit(cell[i - 1]) and is_digit(cell[i + 1]):
            return False
    return size > 0


def plain_numbers(str text not None, str decimal not None):
    """Return each cell's number or NaN, and which of the NaNs may be numbers in another style."""
    cdef uint8_t mark = c',' if decimal == "," else c'.'
    cdef bytes data = encoded(text)
    cdef const uint8_t *cells = data
    cdef Py_ssize_t[::1] starts = cell_starts(data)
    cdef Py_ssize_t i, size, n = starts.shape[0] - 1
    result = np.empty(n), np.zeros(n, bool)
    cdef double[::1] numbers = result[0]
    cdef uint8_t[::1] unclear = result[1].view(np.uint8)
    for i in range(n):
        size = starts[i + 1] - starts[i] - 1
        numbers[i] = plain_number(cells + starts[i], size, mark)
        if numbers[i] != numbers[i]:
            unclear[i] = may_be_number(cells + starts[i], size)
    return result


cdef inline uint64_t hash_of(const uint8_t *cell, Py_ssize_t size) noexcept:
    """It reads up to 8 bytes past the cell. No two cells of at most 8 bytes have the same hash."""
    cdef uint64_t word, value = 0
    while True:
        memcpy(&word, cell, 8)
        value = (value ^ (word & FIRST_BYTES[min(size, 8)])) * 0x9E3779B97F4A7C15ULL
        value = (value ^ (value >> 32)) * 0x9E3779B97F4A7C15ULL
        value ^= value >> 32
        if size <= 8:
            return value
        cell, size = cell + 8, size - 8


cdef struct Slot:
    uint64_t hash
    int32_t size  # with the cell's zero, so that 0 marks a free slot
    int32_t code


@cython.final
cdef class TextIndex:
    """Gives each distinct cell a code, in order of first appearance."""

    cdef bytearray cells  # the distinct cells, each ended by a zero
    cdef Py_ssize_t[::1] starts  # by code
    cdef object memory  # of `slots`
    cdef Slot *slots  # a hash table with linear probing, which is never more than half full
    cdef Py_ssize_t count, n_slots

    def __cinit__(self):
        self.cells, self.starts = bytearray(), np.zeros(1, np.intp)

    def __len__(self):
        return self.count

    cdef int grow(self) except -1:
        cdef Py_ssize_t i, n_slots = max(2 * self.n_slots, 256)
        cdef uint64_t[::1] memory = np.zeros(n_slots * sizeof(Slot) // 8, np.uint64)
        cdef Slot *slots = <Slot *>&memory[0]
        cdef uint64_t at
        for i in range(self.n_slots):
            if self.slots[i].size:
                at = self.slots[i].hash & (n_slots - 1)
                while slots[at].size:
                    at = (at + 1) & (n_slots - 1)
                slots[at] = self.slots[i]
        self.starts = np.append(self.starts[: self.count + 1], np.empty(n_slots // 2, np.intp))
        self.memory, self.slots, self.n_slots = memory, slots, n_slots
        return 0

    cdef inline Slot *find(self, const uint8_t *cell, Py_ssize_t size, uint64_t hash) noexcept:
        """The slot that holds this cell, or else the free one that would."""
        cdef uint64_t at = hash
        cdef Slot *slot
        while True:
            slot = &self.slots[at & (self.n_slots - 1)]
            if not slot.size or slot.hash == hash and slot.size == size and (
                size <= 9 or not memcmp(<char *>self.cells + self.starts[slot.code], cell, size)
            ):
                return slot
            at += 1

    def codes(self, str text not None, bint add=True):
        """Return each cell's code. Unless `add`, a new cell has the code -1."""
        cdef bytes data = encoded(text)
        cdef Py_ssize_t[::1] starts = cell_starts(data)
        data += bytes(8)
        cdef const uint8_t *cells = data
        cdef Py_ssize_t i, size, end, n = starts.shape[0] - 1
        cdef uint64_t[::1] hashes = np.empty(n, np.uint64)
        cdef Slot *slot
        result = np.empty(n, np.intp)
        cdef Py_ssize_t[::1] codes = result
        for i in range(n):  # in a loop of its own, so that the look-ups overlap their cache misses
            hashes[i] = hash_of(cells + starts[i], starts[i + 1] - starts[i] - 1)
        for i in range(n):
            if 2 * self.count == self.n_slots:
                self.grow()
            size = starts[i + 1] - starts[i]
            slot = self.find(cells + starts[i], size, hashes[i])
            if not slot.size and add:
                end = self.starts[self.count]
                if end + size > len(self.cells):
                    self.cells.extend(bytes(end + size))
                memcpy(<char *>self.cells + end, cells + starts[i], size)
                slot[0] = Slot(hashes[i], size, self.count)
                self.count += 1
                self.starts[self.count] = end + size
            codes[i] = slot.code if slot.size else -1
        return result

    def text(self, const Py_ssize_t[::1] codes not None):
        """Return the joined text of the cells that have these codes."""
        return gather(self.cells, self.starts[: self.count + 1], codes)
