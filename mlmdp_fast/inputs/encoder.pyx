"""Turns an observation's numbers into checked feature rows, padded as the kernels need them.

An agent's `Features` object builds its `Encoder`. `readers` has already checked an observation's
type and shape; the checks here are on its values, and need no GIL.
"""

cimport cython
from libc.math cimport cos, fabs, floor, isfinite, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from mlmdp_fast.common.kernels cimport LARGEST, active, stride_of
from mlmdp_fast.common.states cimport open_window

import numpy as np

from mlmdp_fast.common.arrays import MOST_ITEMS

KINDS = {"dense": DENSE, "per-action": PER_ACTION, "one-hot": ONE_HOT, "table": TABLE,
         "fourier": FOURIER, "expansion": FOURIER_EXPANSION, "point": POINT, "cells": CELLS}

# Unit vectors that were normalised in single precision are this far from unit length.
NORM_SLACK = 1e-6

cdef double CONSTANT_TILE[8]
CONSTANT_TILE[:] = [1, 0, 0, 0, 0, 0, 0, 0]


cdef inline void close_state(States out, Py_ssize_t n_rows, Py_ssize_t n_slots) noexcept nogil:
    """Make the rows and slots that have been written the one state of `out`."""
    out.n, out.n_rows, out.n_slots = 1, n_rows, n_slots
    out.first_row[1], out.first_slot[1] = <int32_t>n_rows, <int32_t>n_slots
    open_window(out, 0, 1)


cdef inline InputError encode_one_hot(Observation seen, Py_ssize_t first_block,
                                      States out) noexcept nogil:
    """The row is a single 1, which needs no check, and each action has a block of its own."""
    cdef Py_ssize_t action, slots = 0
    for action in range(seen.n_actions):
        out.action_of[slots], out.row_of[slots] = <int32_t>action, 0
        out.block_of[slots] = <int32_t>(first_block + action)
        slots += seen.mask == NULL or seen.mask[action] != 0
    if slots == 0:
        return EMPTY_MASK
    out.rows[0, 0] = out.squares[0] = 1
    close_state(out, 1, slots)
    return NO_ERROR


@cython.final
cdef class Encoder:
    """The arrays and sizes that describe one kind of features.

    An observation is `width` numbers, or for dense features that many for each action. A feature
    row has `p` numbers, and meets one of `blocks` sets of weights. With `row_per_slot` each allowed
    action has its own row; otherwise the actions share one row and differ in their block.

    With `constant`, each row of the user's own features ends in an added 1, which `p` counts. A
    discrete observation is a number in a mixed radix: digit i has `sizes[i]` values from
    `starts[i]`, and in `CELLS` is read from `spans[i]` numbers. `computed` is scratch space.
    """

    def __cinit__(self, kind, bint unit_norm, *, p=1, n_actions=0, sizes=None, starts=None,
                  spans=None, table=None, fourier=None, expansion=None, bint constant=False):
        self.k, self.kind, self.unit_norm = active(), KINDS[kind], unit_norm
        self.limit = (1 + NORM_SLACK)**2 if unit_norm else LARGEST * LARGEST
        width, n_states = p, 0
        if self.kind == TABLE:
            self.table = table
            n_states, n_actions, p = table.shape
            sizes, starts = [n_states], [0]
        elif self.kind == FOURIER:
            (self.centre, self.radius, self.squashed, self.frequencies, self.phases,
             self.amplitudes) = fourier
            width, p = fourier[3].shape
            if [len(part) for part in fourier] != [width] * 4 + [p] * 2:
                raise ValueError("the Fourier arrays do not fit each other")
            self.computed = np.zeros(p)
        elif self.kind == FOURIER_EXPANSION:
            self.frequencies, self.phases, self.amplitudes = expansion
            width, p = expansion[0].shape
            if not p or [len(part) for part in expansion] != [width, p, p + width]:
                raise ValueError("the Fourier arrays do not fit each other")
            p += width
            self.computed = np.zeros(p)
        self.constant = constant and self.kind in (DENSE, PER_ACTION, TABLE)
        p += self.constant
        if sizes is not None:
            width, n_states = len(sizes), 1
            for size in sizes:
                n_states *= size
        if self.kind == CELLS:
            if not all([span in (1, size) for span, size in zip(spans, sizes, strict=True)]):
                raise ValueError("the spans do not fit the sizes")
            self.spans, width = np.array(spans, np.int64), sum(spans)
        self.row_per_slot = self.kind in (DENSE, TABLE)
        blocks = 1 if self.row_per_slot else n_actions * max(n_states, 1)
        if max(p, blocks, n_actions) > MOST_ITEMS:
            raise MemoryError(
                f"{p * blocks:,} features cannot fit in memory: use fewer states or features")
        if sizes is not None:
            self.sizes, self.starts = np.array([sizes, starts], np.int64)
        self.p, self.blocks, self.width = p, blocks, width
        self.n_actions, self.n_states, self.stride = n_actions, n_states, stride_of(p)

    cdef InputError encode(self, Observation seen, States out) noexcept nogil:
        """Put this one state in `out`, which must have room. `raise_for` raises what it returns."""
        cdef const double *data = seen.data
        cdef Py_ssize_t action, i, state, slots = 0
        cdef Py_ssize_t n_rows = seen.n_actions if self.row_per_slot else 1
        cdef int32_t *row_of = &out.row_of[0]
        cdef int32_t *block_of = &out.block_of[0]
        cdef int32_t *action_of = &out.action_of[0]
        out.n = out.n_rows = out.n_slots = 0
        if data == NULL:
            return NO_ERROR
        if self.kind == FOURIER:
            if not self.compute_fourier(data):
                return NOT_FINITE
            data = &self.computed[0]
        elif self.kind == FOURIER_EXPANSION:
            self.compute_expansion(data)
            data = &self.computed[0]
        elif self.n_states:
            state = self.nearest_cell(data) if self.kind == CELLS else self.state_number(data)
            if state < 0:
                return NOT_FINITE if self.kind == CELLS else NO_SUCH_STATE
            if self.kind != TABLE:
                return encode_one_hot(seen, state * self.n_actions, out)
            data = &self.table[state, 0, 0]
        self.k.load(data, n_rows, self.p - self.constant, self.stride, &out.rows[0, 0],
                    &out.squares[0])
        if self.constant:
            for i in range(n_rows):
                if self.p % 8 == 1:  # a tile of its own, which `load` has not cleared
                    memcpy(&out.rows[i, self.p - 1], CONSTANT_TILE, 8 * sizeof(double))
                else:
                    out.rows[i, self.p - 1] = 1
        for i in range(n_rows):
            if not out.squares[i] <= self.limit:
                out.n_rows = i
                for action in range(self.p):
                    if not isfinite(out.rows[i, action]):
                        return NOT_FINITE
                return TOO_LONG if self.unit_norm else TOO_LARGE

        for action in range(seen.n_actions):
            if seen.mask == NULL or seen.mask[action]:
                action_of[slots] = <int32_t>action
                slots += 1
        if slots == 0:
            return EMPTY_MASK
        if self.row_per_slot:
            n_rows = slots
            for i in range(slots):
                row_of[i], block_of[i] = <int32_t>i, 0
            for i in range(slots if slots < seen.n_actions else 0):
                if action_of[i] != i:
                    memcpy(&out.rows[i, 0], &out.rows[action_of[i], 0],
                           self.stride * sizeof(double))
                    out.squares[i] = out.squares[action_of[i]]
        else:
            for i in range(slots):
                row_of[i], block_of[i] = 0, action_of[i]
        close_state(out, n_rows, slots)
        return NO_ERROR

    cdef Py_ssize_t state_number(self, const double *data) noexcept nogil:
        """The index of a discrete observation, or -1 if it is not a state."""
        cdef Py_ssize_t i, state = 0
        cdef double digit
        for i in range(self.width):
            digit = data[i] - self.starts[i]
            if not (0 <= digit < self.sizes[i] and digit == <Py_ssize_t>digit):
                return -1
            state = state * self.sizes[i] + <Py_ssize_t>digit
        return state

    cdef Py_ssize_t nearest_cell(self, const double *data) noexcept nogil:
        """The index of the discrete state nearest to a point, or -1 if that is not finite.

        Each digit is one number, rounded into its range, or the argmax of a one-hot vector.
        """
        cdef Py_ssize_t i, j, digit, state = 0
        for i in range(self.width):
            if not isfinite(data[i]):
                return -1
        for i in range(self.spans.shape[0]):
            digit = 0
            if self.spans[i] == 1:
                digit = <Py_ssize_t>max(
                    0.0, min(floor(data[0] - self.starts[i] + 0.5), self.sizes[i] - 1.0))
            for j in range(1, self.spans[i]):
                digit = j if data[j] > data[digit] else digit
            state = state * self.sizes[i] + digit
            data += self.spans[i]
        return state

    cdef bint compute_fourier(self, const double *data) noexcept nogil:
        """Map a point into [-1, 1] and compute its Fourier features. False if it is not finite."""
        cdef Py_ssize_t i, j
        cdef double z
        cdef double *computed = &self.computed[0]
        memcpy(computed, &self.phases[0], self.p * sizeof(double))
        for i in range(self.width):
            if not isfinite(data[i]):
                return False
            z = max(-1e6, min(1e6, (data[i] - self.centre[i]) / self.radius[i]))
            if self.squashed[i]:
                z = z / sqrt(1 + z * z)
            elif fabs(z) > 1:
                z /= fabs(z)
            for j in range(self.p):
                computed[j] += z * self.frequencies[i, j]
        for j in range(self.p):
            computed[j] = self.amplitudes[j] * cos(computed[j])
        return True

    cdef void compute_expansion(self, const double *data) noexcept nogil:
        """Compute the Fourier features of a table's row, and append the row itself.

        The row comes scaled to length 1. Its first number was 1, so dividing by it undoes that.
        """
        cdef Py_ssize_t i, j, n = self.phases.shape[0]
        cdef double z
        cdef double *computed = &self.computed[0]
        memcpy(computed, &self.phases[0], n * sizeof(double))
        for i in range(self.width):
            z = data[i] / max(fabs(data[0]), 1e-6)
            for j in range(n if z else 0):
                computed[j] += z * self.frequencies[i, j]
            computed[n + i] = self.amplitudes[n + i] * data[i]
        for j in range(n):
            computed[j] = self.amplitudes[j] * cos(computed[j])

    cdef int raise_for(self, InputError error, Observation seen, States out, str name) except -1:
        """Raise the error for what `encode` just returned."""
        cdef Py_ssize_t i
        if error == NOT_FINITE:
            raise ValueError(f"{name} holds NaN or infinity: fill in or drop missing values")
        if error == TOO_LONG:
            raise ValueError(
                f"{name} has a feature norm of {sqrt(out.squares[out.n_rows]):.7g}, and this "
                "agent needs at most 1: divide the features by their largest norm, or use "
                "LadderUCB, which takes any scale")
        if error == TOO_LARGE:
            raise ValueError(f"{name} has a feature norm above {LARGEST:g}: scale it down")
        if error == EMPTY_MASK:
            raise ValueError(f"the mask of {name} allows no action: allow at least one")
        got = ", ".join([f"{seen.data[i]:g}" for i in range(self.width)])
        ranges = ", ".join([f"{self.starts[i]} to {self.starts[i] + self.sizes[i] - 1}"
                            for i in range(self.width)])
        raise ValueError(f"{name} is {got}, which is not a state: give whole numbers from {ranges}")
