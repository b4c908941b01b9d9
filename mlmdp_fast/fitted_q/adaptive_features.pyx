"""The random ReLU and Fourier features of fitted Q-iteration.

At each refit `FittedQLearner` has them standardise the observations in the replay buffer, and has
`FeatureReplacement` change some of them.
"""

cimport cython
from libc.math cimport M_PI, exp2, fabs, pow, sqrt
from libc.string cimport memset

from mlmdp_fast.common.kernels cimport active
from mlmdp_fast.common.sampling cimport box_muller, normal, uniform
from mlmdp_fast.fitted_q.point_store cimport column_of

import numpy as np

from mlmdp_fast.common.arrays import export_arrays, restore_arrays, total_bytes, zeros

cdef double FREQUENCY = 6  # of a Fourier feature on one coordinate, in radians per deviation
# A value is a coordinate's usual one if it has more of the weight. Rounding must not decide a tie.
cdef double MAJORITY = 0.5 + 1e-9


@cython.final
cdef class AdaptiveFeatures:
    """The directions of the features, and the centre and deviation of the `width` coordinates.

    A row has `n_per_kind` ReLU features, as many Fourier features, a constant, and `n_linear`
    linear features. Column j of `directions` has the intercept of feature j and then its slopes, so
    it multiplies z, which is 1 and then the standardised point. `utility` says how much the last
    fit relied on each feature. Entry i of z is added to feature `linear_of[i]`, counted from the
    constant.

    A coordinate's entry of `shares` is the part of the weight for which it differs from its usual
    value, or 1 if it has none. `shifted` lists the coordinates whose centre is not 0, and then
    `width`. Each thread has a row of `z` and `z_columns` for the points that it has compressed.

    With `takes_standardised`, the points have been standardised already.
    """

    def __cinit__(self, width, n_per_kind, n_linear=None):
        if n_per_kind < 8 or n_per_kind % 8:
            raise ValueError("the number of features of each kind must be a multiple of 8")
        self.k, self.width, self.n_per_kind = active(), width, n_per_kind
        self.n_linear = width if n_linear is None else n_linear
        if not 1 <= self.n_linear <= width:
            raise ValueError("there must be a linear feature, and no more than coordinates")
        self.p = 2 * n_per_kind + 1 + self.n_linear
        self.directions, self.utility = zeros(width + 1, 2 * n_per_kind), zeros(2 * n_per_kind)
        self.centre, self.deviation, self.shares = np.zeros(width), np.ones(width), np.ones(width)
        self.shifted, self.linear_of = np.zeros((2, width + 1), np.int32)
        self.index_coordinates()
        self.set_threads(1, 1)

    cdef int set_threads(self, Py_ssize_t threads, Py_ssize_t n_points) except -1:
        """Make room for each thread to compress so many points at a time."""
        size = n_points * (self.width + 1)
        self.z, self.z_columns = zeros(threads, size), zeros(threads, size, dtype=np.int32)
        return 0

    cdef void draw(self, double[:, ::1] directions, bint sparse, bitgen_t *random) noexcept nogil:
        """Draw random features. `sparse` ones omit some coordinates, and so can ignore noise."""
        cdef Py_ssize_t i, j, always_used, count
        cdef double probability, u, v, squares, in_use, length
        for j in range(2 * self.n_per_kind):
            always_used = <Py_ssize_t>(uniform(random) * self.width)
            probability, squares, in_use, count = pow(self.width, -uniform(random)), 1e-300, 0, 0
            for i in range(self.width):
                u = uniform(random)
                v = uniform(random)
                directions[i + 1, j] = 0
                if uniform(random) < probability or i == always_used or not sparse:
                    directions[i + 1, j] = box_muller(u, v)
                    squares += directions[i + 1, j]**2
                    in_use += self.shares[i]
                    count += 1
            in_use = max(in_use, 1.0)  # how many are non-zero at a typical point
            if j < self.n_per_kind:
                length = 1 / sqrt(squares * (in_use / count))
                directions[0, j] = 0.7 * normal(random)
            else:
                length = FREQUENCY / (2 * M_PI * in_use) * exp2(2 * uniform(random) - 1)
                directions[0, j] = uniform(random)
            for i in range(self.width):
                directions[i + 1, j] *= length

    cdef void find_centres(self, ReplayBuffer buffer, const double *weights,
                           double total_weight) noexcept nogil:
        """Set `shares`, and centre each coordinate on its usual value, or else on its mean."""
        cdef Py_ssize_t i, j, entry
        cdef Point point
        cdef double weight, x
        cdef double *leader = &self.centre[0]
        cdef double *lead = &self.shares[0]
        cdef double *non_zero = &self.deviation[0]
        cdef double *total = &self.z[0, 0]
        for j in range(self.width):
            leader[j] = lead[j] = non_zero[j] = total[j] = 0
        # Boyer and Moore's vote: no non-zero value but the last leader can have a majority.
        for i in range(buffer.n):
            point, weight = buffer.points.at(i), weights[i]
            for entry in range(point.n):
                j, x = column_of(point, entry), point.values[entry]
                if x != 0:
                    total[j] += weight * x
                    non_zero[j] += weight
                    lead[j] += weight if x == leader[j] else -weight
                    leader[j], lead[j] = x if lead[j] < 0 else leader[j], fabs(lead[j])
        self.shares[:] = 0
        for i in range(buffer.n):
            point, weight = buffer.points.at(i), weights[i]
            for entry in range(point.n):
                j, x = column_of(point, entry), point.values[entry]
                lead[j] += weight if x != leader[j] and x != 0 else 0
        for j in range(self.width):
            weight = lead[j] + (total_weight - non_zero[j])  # of all other values than the leader
            if non_zero[j] < weight:
                leader[j], weight = 0, non_zero[j]
            self.shares[j] = weight / total_weight
            if 1 - self.shares[j] <= MAJORITY:
                self.centre[j], self.shares[j] = total[j] / total_weight, 1

    cdef void standardise(self, ReplayBuffer buffer, const double *weights) noexcept nogil:
        """Measure each coordinate's centre, and its root mean square distance from there."""
        cdef Py_ssize_t i, j, entry, n
        cdef double total_weight = 0
        cdef double *squares = &self.deviation[0]
        cdef double *values = &self.z[0, 0]
        cdef int32_t *columns = &self.z_columns[0, 0]
        for i in range(buffer.n):
            total_weight += weights[i]
        self.find_centres(buffer, weights, total_weight)
        self.index_coordinates()
        self.deviation[:] = 0
        for i in range(buffer.n):
            n = self.subtract_centre(buffer.points.at(i), values, columns)
            for entry in range(n):
                squares[columns[entry] - 1] += weights[i] * values[entry]**2
        for j in range(self.width):
            squares[j] /= total_weight
            if squares[j] > 1e-20 * self.centre[j]**2:
                squares[j] = sqrt(squares[j])
            else:  # the coordinate has not varied
                squares[j] = fabs(self.centre[j]) or 1

    cdef void index_coordinates(self) noexcept nogil:
        """List the shifted coordinates, and deal the linear features to those that vary."""
        cdef Py_ssize_t j, n = 0, varying = 0
        for j in range(self.width):
            self.linear_of[j + 1] = <int32_t>(1 + varying % self.n_linear)
            varying += self.shares[j] > 0 or self.n_linear == self.width
            self.shifted[n] = <int32_t>j
            n += self.centre[j] != 0
        self.shifted[n] = <int32_t>self.width

    cdef Py_ssize_t subtract_centre(self, Point point, double *values,
                                    int32_t *columns) noexcept nogil:
        """Write the non-zero differences, with their columns in z, and return their number."""
        cdef Py_ssize_t j, entry = 0, n = 0
        cdef const double *centre = &self.centre[0]
        cdef const int32_t *shifted = &self.shifted[0]
        cdef bint is_held
        if point.columns == NULL:
            for j in range(point.n):
                values[n], columns[n] = point.values[j] - centre[j], <int32_t>(j + 1)
                n += values[n] != 0
            return n
        while entry < point.n or shifted[0] < self.width:
            is_held = entry < point.n and point.columns[entry] <= shifted[0]
            j = point.columns[entry] if is_held else shifted[0]
            values[n] = (point.values[entry] if is_held else 0) - centre[j]
            columns[n] = <int32_t>(j + 1)
            n += values[n] != 0
            entry += is_held
            shifted += shifted[0] == j
        return n

    cdef void compress(self, Point *points, Py_ssize_t n, Py_ssize_t worker) noexcept nogil:
        """Replace each point by its z, which is valid until this thread's next call."""
        cdef Py_ssize_t i, entry, count, used = 0
        cdef const double *deviation = &self.deviation[0]
        cdef double *z = &self.z[worker, 0]
        cdef int32_t *columns = &self.z_columns[worker, 0]
        for i in range(n):
            z[used], columns[used] = 0, 0
            count = 1 + self.subtract_centre(points[i], z + used + 1, columns + used + 1)
            for entry in range(used + 1, used + count):
                z[entry] /= deviation[columns[entry] - 1]
            points[i] = Point(z + used, columns + used, count)
            used += count
        if not self.takes_standardised:
            self.k.asinh(z, used)
        for i in range(n):
            z[0] = 1
            z += points[i].n

    cdef void expand(self, Point z, const double *directions, double scale,
                     double *out) noexcept nogil:
        """The ReLU and Fourier features with these directions, times `scale`."""
        self.k.relu_fourier(z.values, z.columns, directions, z.n, 2 * self.n_per_kind,
                            self.n_per_kind, scale, out)

    cdef void write_linear(self, Point z, double scale, double *out) noexcept nogil:
        """The constant and the linear features, times `scale`."""
        cdef Py_ssize_t entry
        memset(out, 0, (self.n_linear + 1) * sizeof(double))
        for entry in range(z.n):
            out[self.linear_of[z.columns[entry]]] += scale * z.values[entry]

    cdef void encode(self, const double *x, double *out) noexcept nogil:
        """An observation's features, unrounded."""
        self.encode_point(Point(x, NULL, self.width), out, 0)

    cdef void encode_point(self, Point point, double *out, Py_ssize_t worker) noexcept nogil:
        cdef Py_ssize_t j, constant = 2 * self.n_per_kind
        cdef double root = sqrt(self.n_linear)
        self.compress(&point, 1, worker)
        self.expand(point, &self.directions[0, 0], 1 / sqrt(self.n_per_kind), out)
        self.write_linear(point, 1, out + constant)
        for j in range(constant + 1, self.p):
            out[j] /= root

    def _arrays(self):
        # "mean", "use" and the prefix are part of the file format, and so differ from our names.
        arrays = {"directions": self.directions, "mean": self.centre, "deviation": self.deviation,
                  "use": self.utility}
        # Between refits, the shares serve only to deal out the linear features.
        return arrays | ({"shares": self.shares} if self.n_linear < self.width else {})

    def nbytes(self):
        """Without the scratch space of any thread but the first."""
        return total_bytes(self.directions, self.centre, self.deviation, self.shares, self.utility,
                           self.shifted, self.linear_of, self.z[:1], self.z_columns[:1])

    def export(self, saved):
        export_arrays(saved, "basis.", self._arrays())

    def restore(self, saved):
        restore_arrays(saved, "basis.", self._arrays())
        if not (np.asarray(self.deviation) > 0).all():
            raise ValueError("a deviation is not positive")
        self.index_coordinates()
