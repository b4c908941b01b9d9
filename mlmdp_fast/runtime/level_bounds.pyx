"""Bounds on a frozen ladder's norms that hold for all rows, and so spare `act_batch` many norms.

They are computed once, by NumPy's Python code. So Ctrl-C is heard after each factorisation, and the
agent's lock must not be held.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from mlmdp_fast.common.kernels cimport entry
from mlmdp_fast.common.ridge cimport Ridge
from mlmdp_fast.runtime.rounded_ridge cimport LONGEST, SHORTEST

import numpy as np

cdef enum:
    STEPS_PER_DOUBLING = 10  # so the ratios of norms are found to within 7%
    MOST_STEPS = 200


@cython.final
cdef class LevelBounds:
    """Tells which levels may score each action in a row, from the row's length or from one norm.

    If a standardised row (z, 1) has |z| below `radius`, every action is scored at the top level.
    That settles most rows if the columns are uncorrelated.

    However the columns are correlated, the cells' inverses tend to be alike. So each cell's squared
    norm lies between two multiples of the squared norm under one `shared` matrix, the mean inverse
    of the top level. A level can score an action only if that shared squared norm is between
    `floors[block, level]` and `ceilings[block, level]`. Above, the level's own norm is over its
    limit, and below, a finer level's is not. Rounding to single precision keeps numbers in order,
    so it cannot rule a level out.

    Until `compute` has run, there is no shared matrix, and the bounds rule out nothing.
    """

    def __cinit__(self, blocks, levels):
        floors, ceilings = np.zeros((2, blocks, levels), np.float32)
        floors[:, levels - 1], ceilings[:] = -INFINITY, INFINITY
        self.top, self.shared, self.floors, self.ceilings = levels - 1, None, floors, ceilings

    cdef int compute(self, RoundedRidge rounded, limits) except -1:
        cdef Py_ssize_t block, level, top = self.top
        cdef Ridge ridge = rounded.ridge
        cdef double least_radius = INFINITY if rounded.standardises else 0
        floors, ceilings = np.array(self.floors), np.array(self.ceilings)
        counts = np.asarray(ridge.count)[:rounded.cells].reshape(top + 1, -1)
        # Each search for a ratio starts from the result for the block before.
        lower, upper = [0] * (top + 1), [0] * (top + 1)
        with np.errstate(all="ignore"):
            shares = counts[top] / max(1.0, counts[top].sum(dtype=float))
            self.shared = shares @ np.asarray(ridge.inverse)[top * ridge.blocks:rounded.cells]
            shared = scaled_matrix(rounded, &self.shared[0])
            for block in range(ridge.blocks):
                if not counts[:, block].any():  # all levels score it alike, so the top will do
                    floors[block, :top] = INFINITY
                    continue
                for level in range(top, 0, -1):  # the first level's norm is never needed
                    own = scaled_matrix(rounded, ridge.matrix(ridge.cell(0, level, block)))
                    if level == top and least_radius:
                        least_radius = min(least_radius, radius(rounded, own, limits[top]))
                    floors[block, level - 1] = max(0.0, floors[block, level])
                    low, lower[level] = least_ratio(own, shared, lower[level])
                    if low:  # without it, a norm could be the size of a large negative number
                        reciprocal, upper[level] = least_ratio(shared, own, upper[level])
                        ceilings[block, level] = limits[level] / low
                        floors[block, level - 1] = max(
                            floors[block, level - 1], limits[level] * reciprocal)
        self.radius, self.floors, self.ceilings = least_radius, floors, ceilings
        return 0


cdef object scaled_matrix(RoundedRidge rounded, const double *tiles):
    """A whole symmetric matrix, for rows that are scaled but not centred."""
    cdef Py_ssize_t i, j, p = rounded.ridge.p
    matrix = np.empty((p, p))
    cdef double[:, ::1] view = matrix
    for i in range(p):
        for j in range(i + 1):
            view[i, j] = view[j, i] = tiles[entry(i, j)] * rounded.units[j] * rounded.units[i]
    return matrix


cdef double radius(RoundedRidge rounded, matrix, double limit) except -1:
    """The length of z up to which the bound a |z|^2 + 2 b |z| + c on a squared norm is in `limit`.

    It is 0 if the diagonal shows that a typical row, of length 1, would be too long.
    """
    cdef Py_ssize_t n = len(matrix) - 1
    cdef double a, b, room, size = np.linalg.norm(matrix)
    cdef double rounding = n * 2.0**-48 * rounded.shift * rounded.shift * size + SHORTEST
    centre = np.multiply(rounded.centre, rounded.scales)[:n + 1]
    at_centre = matrix @ centre
    room = limit - abs(centre @ at_centre) - rounding
    if not (size < LONGEST and room > abs(matrix.diagonal()[:n]).max()):
        return 0
    a = abs(np.linalg.eigvalsh(matrix[:n, :n])).max() + rounding
    b = np.linalg.norm(at_centre[:n])
    return 0.999 * room / (b + sqrt(b * b + a * room))


cdef tuple least_ratio(matrix, other, int steps):
    """Find a large r for which x' matrix x >= r x' other x for all x, even after rounding.

    Returns r, or 0 if there is none, and its logarithm in steps. The search starts at `steps`, and
    moves by doubling and then by bisection. That takes a few Cholesky factorisations, which are
    quicker than the generalised eigenvalues. The margin covers their error, and that of both norms.
    """
    cdef double ratio, found = 0, size = np.linalg.norm(matrix), other_size = np.linalg.norm(other)
    cdef int low = -MOST_STEPS, high = MOST_STEPS, jump = 1
    while high - low > 1 and size + other_size < LONGEST:
        if not low < steps < high:
            steps, jump = low + (high - low) // 2, 2 * MOST_STEPS
        ratio = 2.0**(<double>steps / STEPS_PER_DOUBLING)
        if is_positive_definite(matrix - ratio * other,
                                len(matrix)**2 * 2.0**-49 * (size + ratio * other_size)):
            found, low, steps = ratio, steps, steps + jump
        else:
            high, steps = steps, steps - jump
        jump *= 2
    return found, low


cdef bint is_positive_definite(matrix, double margin) except -1:
    """Whether all eigenvalues exceed `margin`. The matrix is overwritten."""
    matrix.flat[::len(matrix) + 1] -= margin
    try:
        # Some builds of LAPACK return NaN instead of failing.
        return np.linalg.cholesky(matrix.T).diagonal().min() > 0
    except np.linalg.LinAlgError:
        return False
