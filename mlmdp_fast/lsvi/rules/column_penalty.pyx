"""Scales the ladder's ridge penalty to the user's columns, whatever their units and means.

The effect is that of standardising the columns, but the stored sums stay in the user's units, so
the scaling can change during a run. docs/methods/ladder.md gives the formulas.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy

from mlmdp_fast.common.ridge cimport scale

# The penalty of a column that has only been 0, so that any other value there has a huge norm.
cdef double TINY_PENALTY = 1e-200
# A value is an outlier if its squared distance from the mean is this many times the column's
# variance. Beside such a value, the penalty would be lost in rounding.
cdef double OUTLIER_RATIO = 1e6


def memory_size(p):
    return 2 + 5 * (p - 1)


@cython.final
cdef class ColumnPenalty:
    """Holds running sums of the `n` columns, each measured from the column's `first` value.

    The last feature, after the columns, is the constant 1. Read as a Gaussian prior, the penalty
    gives a variance of 1 / `effective_ridge` to a block's prediction at the mean vector, and the
    same to the total effect of its slopes at a typical vector.

    `variances` holds each column's variance divided by the share of samples in which the column
    differs from its first value, so that a rare flag is not mistaken for a column in tiny units.
    For a constant column it holds the square of the value. `n_varying` is the mean number of
    columns that differ in a sample, and `weight` is the number of samples, after any decay.
    """

    def __cinit__(self, Ridge ridge not None, double[::1] memory not None):
        if memory.shape[0] != memory_size(ridge.p) or ridge.p < 2:
            raise ValueError("the memory does not fit the columns")
        self.ridge, self.memory, self.n = ridge, memory, ridge.p - 1
        self.effective_ridge = ridge.ridge / 4
        self.weight, self.n_varying, self.first = &memory[0], &memory[1], &memory[2]
        self.sums, self.squares = self.first + self.n, self.first + 2 * self.n
        self.differing, self.variances = self.first + 3 * self.n, self.first + 4 * self.n
        self.set_penalty()
        ridge.fill_prior_inverse()

    cdef void count(self, const double *x) noexcept nogil:
        if self.weight[0] == 0:
            memcpy(self.first, x, self.n * sizeof(double))
        self.weight[0] += 1
        accumulate(self.n, x, self.first, self.sums, self.squares, self.differing)

    cdef bint observe(self, const double *offered, const double *x) noexcept nogil:
        """Update the sums before x is stored. Return True if the penalty must be set anew first.

        The sums take `offered`, which the caller picks from the available actions in rotation,
        since the chosen actions may all be alike. The chosen x counts too if it is an outlier.
        """
        cdef Py_ssize_t j
        cdef double root = self.ridge.penalty_vector[self.n]
        self.count(offered)
        if not count_outliers(self.n, x, &self.ridge.penalty_vector[0], root, self.variances):
            return False
        self.count(x)
        for j in range(self.n):
            if self.variances[j] == 0 and self.ridge.penalty_vector[j] == 0 and x[j] * x[j] > 0:
                self.variances[j] = x[j] * x[j]
                self.ridge.open_column(j, max(
                    self.effective_ridge * self.n_varying[0] * self.variances[j], TINY_PENALTY))
        return count_outliers(self.n, x, &self.ridge.penalty_vector[0], root, self.variances) > 0

    cdef bint variance_has_doubled(self) noexcept nogil:
        """Whether some column's variance is over twice what it was when the penalty was set."""
        cdef Py_ssize_t j
        for j in range(self.n):
            if self.variances[j] > 0 and (self.squares[j] - self.sums[j]**2 / self.weight[0]
                                          > 2.001 * self.variances[j] * self.differing[j]):
                return True
        return False

    cdef void set_penalty(self) noexcept nogil:
        """Set the ridge's penalty. `refit` must follow."""
        cdef Py_ssize_t j
        cdef double weight = max(self.weight[0], 1e-300), root = sqrt(self.effective_ridge)
        cdef double shift, variance, n_varying = 0
        for j in range(self.n):
            shift = self.sums[j] / weight
            variance = self.squares[j] / weight - shift * shift
            self.ridge.penalty_vector[j] = root * (self.first[j] + shift)
            if variance > 1e-12 * shift * shift and self.differing[j] > 0:
                self.variances[j] = variance * weight / self.differing[j]
                n_varying += self.differing[j] / weight
            else:
                self.variances[j] = (self.first[j] + shift)**2
        self.n_varying[0] = max(n_varying, 1.0)
        for j in range(self.n):
            self.ridge.diagonal[j] = max(
                self.effective_ridge * self.n_varying[0] * self.variances[j], TINY_PENALTY)
        self.ridge.penalty_vector[self.n], self.ridge.diagonal[self.n] = root, 0

    cdef void decay(self, double factor) noexcept nogil:
        self.weight[0] *= factor
        scale(self.sums, 3 * self.n, factor)
        self.set_penalty()

    cdef void rescale(self, Py_ssize_t j, double old, double new) noexcept nogil:
        self.first[j], self.sums[j] = self.first[j] / old * new, self.sums[j] / old * new
        self.squares[j] *= (new / old)**2
        self.set_penalty()

    cdef double relative_length(self, const double *x) noexcept nogil:
        """The prior variance at x divided by that at a typical vector, but at least 1."""
        cdef Py_ssize_t j
        cdef double deviation, total = 0, root = self.ridge.penalty_vector[self.n]
        for j in range(self.n if root else 0):
            if self.variances[j] > 0:
                deviation = root * x[j] - self.ridge.penalty_vector[j]
                total += deviation * deviation / self.ridge.diagonal[j]
        return max((1 + total) / 2, 1.0)

    cdef Py_ssize_t count_zero_columns(self) noexcept nogil:
        """How many columns have only been 0."""
        cdef Py_ssize_t j, count = 0
        for j in range(self.n):
            count += self.variances[j] == 0
        return count


cdef inline void accumulate(Py_ssize_t n, const double *x, const double *first, double *sums,
                            double *squares, double *differing) noexcept nogil:
    """Add x to the sums, in loops that are simple enough for the compiler to vectorise."""
    cdef Py_ssize_t j
    for j in range(n):
        sums[j] += x[j] - first[j]
    for j in range(n):
        squares[j] += (x[j] - first[j]) * (x[j] - first[j])
    for j in range(n):
        differing[j] += 1.0 if x[j] != first[j] else 0.0


cdef inline Py_ssize_t count_outliers(Py_ssize_t n, const double *x, const double *scaled_mean,
                                      double root, const double *variances) noexcept nogil:
    """The number of columns in which x is an outlier. `scaled_mean` is `root` times the mean."""
    cdef Py_ssize_t j, count = 0
    cdef double deviation, limit = OUTLIER_RATIO * root * root
    for j in range(n):
        deviation = root * x[j] - scaled_mean[j]
        count += deviation * deviation > limit * variances[j]
    return count
