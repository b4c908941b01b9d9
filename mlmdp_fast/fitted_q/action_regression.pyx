"""The two-stage ridge regression of fitted Q-iteration, and the noise with which it explores.

One regression fits the targets of all actions together. Then each action has its own, with a larger
penalty, on the residuals. `BufferPasses` supplies the Gram matrices and the sums of the targets.
"""

cimport cython
from libc.string cimport memcpy, memset

from mlmdp_fast.common.cholesky cimport workspace
from mlmdp_fast.common.kernels cimport active, entry, matrix_size, stride_of, symmetric_entry
from mlmdp_fast.common.sampling cimport box_muller, uniform

from mlmdp_fast.common.arrays import export_arrays, restore_arrays, total_bytes, zeros

cdef enum:
    NOISE_SAMPLES = 16  # drawn for each action at a refit; play adds one, with a random sign


cdef void invert_task(void *regression, ptrdiff_t action, ptrdiff_t worker) noexcept nogil:
    (<ActionRegression>regression).invert_one(
        action, <Cholesky>(<ActionRegression>regression).of_worker[worker],
        &(<ActionRegression>regression).diagonals[worker, 0])


cdef void solve_task(void *regression, ptrdiff_t action, ptrdiff_t _worker) noexcept nogil:
    (<ActionRegression>regression).solve(action)


@cython.final
cdef class ActionRegression:
    """Gram matrices, their inverses with the penalty, the sums of target * row, and the weights.

    `gram`, `inverse` and `sums` have a row for each action, and then one for the shared regression.
    An action's `weights` are the shared solution plus its own, and `noisy_weights` add the
    present exploration noise. The feature with index `constant` is always 1.

    Each thread has one of the `factorisers`, which `of_worker` reaches without the GIL.
    """

    def __cinit__(self, n_actions, p, constant, Threads threads not None):
        self.k, self.n_actions, self.p, self.constant = active(), n_actions, p, constant
        self.stride = stride_of(p)
        self.size = matrix_size(self.stride)
        self.gram, self.inverse = zeros(2, n_actions + 1, self.size)
        self.sums, self.vector = zeros(n_actions + 1, self.stride), zeros(self.stride)
        self.weights, self.noisy_weights = zeros(2, n_actions, self.stride)
        self.noise_samples = zeros(n_actions, NOISE_SAMPLES, self.stride)
        self.draws = zeros(n_actions, NOISE_SAMPLES, 2 * p)
        self.threads, self.factorisers = threads, []

    cdef int set_threads(self, Py_ssize_t threads) except -1:
        while len(self.factorisers) < threads:
            self.factorisers.append(Cholesky(self.p))
        for worker, cholesky in enumerate(self.factorisers):
            self.of_worker[worker] = <void *>cholesky
        self.diagonals = zeros(threads, self.stride)
        return 0

    cdef void set_ridges(self, double ridge, double own_ridge) noexcept nogil:
        self.ridge, self.own_ridge = ridge, own_ridge

    cdef void estimate(self, const double *x, const double *weights, double *out) noexcept nogil:
        """out[a] = weights[a] . x, for every action."""
        self.k.matvec(weights, self.n_actions, self.stride, x, self.stride, out)

    cdef double squared_norm(self, Py_ssize_t action, const double *x) noexcept nogil:
        """x' inverse x, for an action's regression or the shared one."""
        cdef double result
        self.k.norms(&self.inverse[action, 0], x, 1, self.stride, &result, 1)
        return result

    cdef double rough_squared_norm(self, Py_ssize_t action, const double *x) noexcept nogil:
        """An unbiased estimate of `squared_norm` at the last refit, from the noise samples."""
        cdef double products[NOISE_SAMPLES]
        self.k.matvec(&self.noise_samples[action, 0, 0], NOISE_SAMPLES, self.stride, x, self.stride,
                      products)
        return self.k.dot(products, products, NOISE_SAMPLES) / NOISE_SAMPLES

    cdef void clear(self) noexcept nogil:
        memset(&self.gram[0, 0], 0, (self.n_actions + 1) * self.size * sizeof(double))
        self.sums[:, :] = 0

    cdef void invert(self, bitgen_t *random) noexcept nogil:
        """Invert the Gram matrices. With `random`, draw noise whose covariance is each inverse."""
        cdef Py_ssize_t action, j, shared = self.n_actions
        cdef double *draws = &self.draws[0, 0, 0]
        for action in range(shared):
            self.k.axpy(1.0, &self.gram[action, 0], self.size, &self.gram[shared, 0])
        self.draws_noise = random != NULL
        for j in range(shared * NOISE_SAMPLES * 2 * self.p if self.draws_noise else 0):
            draws[j] = uniform(random)
        self.threads.run(invert_task, <void *>self, shared + 1, (shared + 1.0) * self.size * self.p)

    cdef void invert_one(self, Py_ssize_t action, Cholesky cholesky,
                         double *scratch) noexcept nogil:
        cdef Py_ssize_t sample, j
        cdef bint is_shared = action == self.n_actions
        memcpy(workspace(cholesky), &self.gram[action, 0], self.size * sizeof(double))
        for j in range(self.p):
            scratch[j] = self.ridge if is_shared else self.own_ridge
        cholesky.factorise(scratch)
        cholesky.invert(&self.inverse[action, 0])
        for sample in range(NOISE_SAMPLES if self.draws_noise and not is_shared else 0):
            for j in range(self.p):
                scratch[j] = box_muller(self.draws[action, sample, 2 * j],
                                        self.draws[action, sample, 2 * j + 1])
            memset(&self.noise_samples[action, sample, 0], 0, self.stride * sizeof(double))
            cholesky.add_noise(scratch, &self.noise_samples[action, sample, 0])

    cdef void carry_over(self) noexcept nogil:
        """Fit each action's weights, on new features, to its old estimates at every transition."""
        cdef Py_ssize_t action
        for action in range(self.n_actions):
            self.k.multiply(&self.inverse[self.n_actions, 0], &self.sums[action, 0], self.stride,
                            &self.weights[action, 0])

    cdef void fit(self, double mean) noexcept nogil:
        """Fit the targets in `sums`, less their mean: first the shared part, then each action's."""
        cdef Py_ssize_t action, j, shared = self.n_actions, stride = self.stride
        self.sums[shared, :] = 0
        for action in range(shared):
            for j in range(self.p):
                self.sums[action, j] -= mean * self.gram[action, symmetric_entry(j, self.constant)]
            self.k.axpy(1.0, &self.sums[action, 0], stride, &self.sums[shared, 0])
        self.k.multiply(&self.inverse[shared, 0], &self.sums[shared, 0], stride, &self.vector[0])
        self.threads.run(solve_task, <void *>self, shared, 2.0 * shared * self.size)

    cdef void solve(self, Py_ssize_t action) noexcept nogil:
        """Shrink an action's weights towards the shared solution in `vector`.

        That gives the shared solution plus the ridge regression on its residuals.
        """
        self.k.axpy(self.own_ridge, &self.vector[0], self.stride, &self.sums[action, 0])
        self.k.multiply(&self.inverse[action, 0], &self.sums[action, 0], self.stride,
                        &self.weights[action, 0])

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
        cdef Py_ssize_t action, draw
        memcpy(&self.noisy_weights[0, 0], &self.weights[0, 0],
               self.n_actions * self.stride * sizeof(double))
        for action in range(self.n_actions if size else 0):
            draw = <Py_ssize_t>(uniform(random) * 2 * NOISE_SAMPLES)
            self.k.axpy(-size if draw % 2 else size, &self.noise_samples[action, draw // 2, 0],
                        self.stride, &self.noisy_weights[action, 0])

    def _arrays(self):
        # These keys and their prefix are part of the file format, and so differ from our names.
        return {"inverse": self.inverse[:self.n_actions], "weights": self.weights,
                "played": self.noisy_weights, "patterns": self.noise_samples}

    def nbytes(self):
        """Without the scratch space of any thread but the first."""
        return self.factorisers[0].nbytes() + total_bytes(
            self.gram, self.inverse, self.sums, self.weights, self.noisy_weights,
            self.noise_samples, self.draws, self.vector, self.diagonals[:1])

    def export(self, saved):
        export_arrays(saved, "kindred.", self._arrays())

    def restore(self, saved):
        restore_arrays(saved, "kindred.", self._arrays())
