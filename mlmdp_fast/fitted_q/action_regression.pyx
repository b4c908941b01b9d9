"""The two-stage ridge regression of fitted Q-iteration, and the noise with which it explores.

One regression fits the targets of all actions together. Then each action has its own, with a larger
penalty, on the residuals. `FittedQLearner` supplies the rows and the sums of the targets.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy

from mlmdp_fast.common.cholesky cimport workspace
from mlmdp_fast.common.kernels cimport active, entry, matrix_size, stride_of
from mlmdp_fast.common.sampling cimport normal

import numpy as np

from mlmdp_fast.common.arrays import export_arrays, restore_arrays, total_bytes, zeros

cdef enum:
    BATCH = 32  # rows that enter a Gram matrix together
    NOISE_SAMPLES = 16  # drawn for each action at a refit; each episode plays a random mix of them


@cython.final
cdef class ActionRegression:
    """Gram matrices, their inverses with the penalty, the sums of target * row, and the weights.

    `gram`, `inverse`, `sums` and `parts` have a row for each action, and then one for the shared
    regression. `parts` are the regressions' solutions, and an action's `weights` are the shared
    part plus its own. `noisy_weights` add this episode's exploration noise. `pending` rows have yet
    to enter a Gram matrix. The feature with index `constant` is always 1.
    """

    def __cinit__(self, n_actions, p, constant, ridge):
        self.k, self.cholesky = active(), Cholesky(p)
        self.n_actions, self.p, self.constant = n_actions, p, constant
        self.set_ridge(ridge)
        self.stride = stride_of(p)
        self.size = matrix_size(self.stride)
        self.gram, self.inverse = zeros(2, n_actions + 1, self.size)
        self.sums, self.parts = zeros(2, n_actions + 1, self.stride)
        self.weights, self.noisy_weights = zeros(2, n_actions, self.stride)
        self.noise_samples = zeros(n_actions, NOISE_SAMPLES, self.stride)
        self.pending = zeros(n_actions, BATCH, self.stride)
        self.vector, self.diagonal = zeros(2, self.stride)
        self.n_pending, self.all_zero = np.zeros((2, n_actions), np.int32)
        self.all_actions = np.arange(n_actions, dtype=np.int32)

    cdef void set_ridge(self, double ridge) noexcept nogil:
        self.ridge, self.own_ridge = ridge, 30 * ridge

    cdef void estimate(self, const double *x, double[:, ::1] weights, double *out) noexcept nogil:
        """out[a] = weights[a] . x, for every action."""
        self.k.dots(x, &self.all_zero[0], &weights[0, 0], &self.all_actions[0], self.n_actions,
                    self.stride, out)

    cdef double squared_norm(self, Py_ssize_t action, const double *x) noexcept nogil:
        """x' inverse x, for an action's regression or, with `n_actions`, for the shared one."""
        cdef double result
        self.k.norms(&self.inverse[action, 0], x, 1, self.stride, &result, 1)
        return result

    cdef void clear(self) noexcept nogil:
        self.gram[:, :] = 0
        self.sums[:, :] = 0

    cdef void add_row(self, Py_ssize_t action, const double *x, double weight) noexcept nogil:
        """Add a row to an action's Gram matrix. `invert` must follow the last row."""
        cdef Py_ssize_t j
        cdef double root = sqrt(weight)
        cdef double *row = &self.pending[action, self.n_pending[action], 0]
        for j in range(self.stride):
            row[j] = root * x[j]
        self.n_pending[action] = (self.n_pending[action] + 1) % BATCH
        if not self.n_pending[action]:
            self.k.rank_k(&self.pending[action, 0, 0], BATCH, self.stride, &self.gram[action, 0])

    cdef void invert(self, bitgen_t *random) noexcept nogil:
        """Invert the Gram matrices. With `random`, draw noise whose covariance is each inverse."""
        cdef Py_ssize_t action, sample, j, shared = self.n_actions
        for action in range(shared):
            self.k.rank_k(&self.pending[action, 0, 0], self.n_pending[action], self.stride,
                          &self.gram[action, 0])
            self.k.axpy(1.0, &self.gram[action, 0], self.size, &self.gram[shared, 0])
        self.n_pending[:] = 0
        self.noise_samples[:, :, :] = 0
        self.vector[:] = 0
        for action in range(shared + 1):
            memcpy(workspace(self.cholesky), &self.gram[action, 0], self.size * sizeof(double))
            self.diagonal[:] = self.ridge if action == shared else self.own_ridge
            self.cholesky.factorise(&self.diagonal[0])
            self.cholesky.invert(&self.inverse[action, 0])
            for sample in range(NOISE_SAMPLES if action < shared and random != NULL else 0):
                for j in range(self.p):
                    self.vector[j] = normal(random)
                self.cholesky.add_noise(&self.vector[0], &self.noise_samples[action, sample, 0])

    cdef void carry_over(self) noexcept nogil:
        """Fit each action's weights, on new features, to its old estimates at every transition."""
        cdef Py_ssize_t action
        for action in range(self.n_actions):
            self.k.multiply(&self.inverse[self.n_actions, 0], &self.sums[action, 0], self.stride,
                            &self.weights[action, 0])

    cdef void fit(self, double mean) noexcept nogil:
        """Fit the targets in `sums`, less their mean: first the shared part, then each action's."""
        cdef Py_ssize_t action, j, shared = self.n_actions, stride = self.stride
        for action in range(shared):
            for j in range(self.p):
                self.sums[action, j] -= mean * self.gram[
                    action, entry(max(j, self.constant), min(j, self.constant))]
            self.k.axpy(1.0, &self.sums[action, 0], stride, &self.sums[shared, 0])
        self.k.multiply(&self.inverse[shared, 0], &self.sums[shared, 0], stride,
                        &self.parts[shared, 0])
        for action in range(shared):
            self.k.multiply(&self.gram[action, 0], &self.parts[shared, 0], stride, &self.vector[0])
            self.k.axpy(-1.0, &self.vector[0], stride, &self.sums[action, 0])
            self.k.multiply(&self.inverse[action, 0], &self.sums[action, 0], stride,
                            &self.parts[action, 0])
            for j in range(stride):
                self.weights[action, j] = self.parts[shared, j] + self.parts[action, j]

    cdef double utility(self, Py_ssize_t j) noexcept nogil:
        """A ReLU or Fourier feature's squared weights, times its sum of squared deviations."""
        cdef Py_ssize_t action
        cdef const double *gram = &self.gram[self.n_actions, 0]
        cdef double squares = 0, total = gram[entry(self.constant, j)]
        for action in range(self.n_actions):
            squares += self.weights[action, j]**2
        return squares * (gram[entry(j, j)] - total**2 / gram[entry(self.constant, self.constant)])

    cdef void perturb(self, double size, bitgen_t *random) noexcept nogil:
        """Draw `noisy_weights`, whose noise has a covariance of about size^2 * inverse."""
        cdef Py_ssize_t action, sample
        memcpy(&self.noisy_weights[0, 0], &self.weights[0, 0],
               self.n_actions * self.stride * sizeof(double))
        for action in range(self.n_actions if size else 0):
            for sample in range(NOISE_SAMPLES):
                self.k.axpy(size * normal(random) / sqrt(NOISE_SAMPLES),
                            &self.noise_samples[action, sample, 0], self.stride,
                            &self.noisy_weights[action, 0])

    cdef void update_inverse(self, Py_ssize_t action, const double *x) noexcept nogil:
        """Add a row to an action's inverse, by the Sherman-Morrison formula."""
        cdef Py_ssize_t j
        cdef double *v = &self.vector[0]
        self.k.multiply(&self.inverse[action, 0], x, self.stride, v)
        cdef double root = 1 / sqrt(1 + max(self.k.dot(x, v, self.stride), 0.0))
        for j in range(self.stride):
            v[j] *= root
        self.k.rank_one(v, self.stride, &self.inverse[action, 0])

    def _arrays(self):
        # These keys and their prefix are part of the file format, and so differ from our names.
        return {"inverse": self.inverse[:self.n_actions], "weights": self.weights,
                "played": self.noisy_weights, "patterns": self.noise_samples}

    def nbytes(self):
        return self.cholesky.nbytes() + total_bytes(
            self.gram, self.inverse, self.sums, self.parts, self.weights, self.noisy_weights,
            self.noise_samples, self.pending, self.vector, self.diagonal, self.n_pending,
            self.all_zero, self.all_actions)

    def export(self, saved):
        export_arrays(saved, "kindred.", self._arrays())

    def restore(self, saved):
        restore_arrays(saved, "kindred.", self._arrays())
