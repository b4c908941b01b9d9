"""Behaviour cloning: a model of the logging policy, on the features of fitted Q-iteration.

The model is a multinomial regression, mixed with a share of actions that ignore the observation.
Without that share, a log's random actions would blur the rule that made the others.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, log
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from mlmdp_fast.common.cholesky cimport Cholesky, workspace
from mlmdp_fast.common.kernels cimport BLOCK, Kernels, active, matrix_size, stride_of
from mlmdp_fast.common.learner cimport bit_source
from mlmdp_fast.fitted_q.adaptive_features cimport AdaptiveFeatures
from mlmdp_fast.fitted_q.feature_rows cimport FeatureRows
from mlmdp_fast.fitted_q.point_store cimport Point

import numpy as np

from mlmdp_fast.common.arrays import checked_array, zeros

cdef double CURVATURE = 0.5  # no multinomial likelihood bends more than this times the Gram matrix
cdef double FIRST_NOISE = 0.1, LEAST_NOISE = 1e-9
cdef Py_ssize_t GRAM_ROWS = 1024  # that are added between checks for signals


cdef void mix(double *logits, const double *noise, const uint8_t *allowed, Py_ssize_t n_actions,
              double *probabilities) noexcept nogil:
    """Compute the actions' probabilities, and replace the `logits` by the regression's part.

    `noise` has the probability of taking each action whatever the observation. Where some actions
    are not allowed, the others share theirs.
    """
    cdef Py_ssize_t a
    cdef double top = -INFINITY, total = 0, all_noise = 0, allowed_noise = 0
    for a in range(n_actions):
        all_noise += noise[a]
        if allowed[a]:
            top, allowed_noise = max(top, logits[a]), allowed_noise + noise[a]
    for a in range(n_actions):
        logits[a] = exp(logits[a] - top) if allowed[a] else 0
        total += logits[a]
    total, allowed_noise = (1 - all_noise) / total, all_noise / allowed_noise
    for a in range(n_actions):
        logits[a] *= total
        probabilities[a] = logits[a] + noise[a] * allowed_noise if allowed[a] else 0


@cython.final
cdef class Clone:
    """Standardised points with their actions, of which the first `n_fitted` are fitted.

    The others judge the fit. `ahead` are the weights with Nesterov's momentum.
    """

    cdef const Kernels *k
    cdef AdaptiveFeatures features
    cdef FeatureRows rows
    cdef Cholesky cholesky
    cdef Py_ssize_t n_points, n_fitted, n_actions, stride
    cdef const int32_t[::1] actions
    cdef const uint8_t[:, ::1] allowed
    cdef double[:, ::1] weights, ahead, gradient, factors
    cdef double[::1] gram, inverse, vector, noise, noise_counts, probabilities

    def __cinit__(self, const double[:, ::1] points, actions, allowed, n_fitted, n_per_kind, seed):
        cdef Py_ssize_t r, i = 0, n = len(points)
        cdef Point block[BLOCK]
        self.k, self.n_fitted, self.n_actions = active(), n_fitted, allowed.shape[1]
        self.actions = checked_array({"actions": actions}, "actions", (n,), self.n_actions)
        if not (0 < n_fitted <= n == len(allowed) and allowed[np.arange(n), actions].all()):
            raise ValueError("the actions do not fit the points or the masks")
        self.allowed = allowed
        self.features = AdaptiveFeatures(points.shape[1], n_per_kind)
        self.features.takes_standardised = True
        generator = np.random.PCG64(seed)
        self.features.draw(self.features.directions, False, bit_source(generator))
        self.stride, self.cholesky = stride_of(self.features.p), Cholesky(self.features.p)
        self.rows, self.n_points = FeatureRows(self.features, self.n_actions), n
        self.rows.grow(n)
        self.vector, self.factors = zeros(self.stride), zeros(self.n_actions, BLOCK)
        self.gram, self.inverse = zeros(2, matrix_size(self.stride))
        self.weights, self.ahead, self.gradient = zeros(3, self.n_actions, self.stride)
        self.noise_counts, self.probabilities = zeros(2, self.n_actions)
        self.noise = np.full(self.n_actions, FIRST_NOISE / self.n_actions)
        with nogil:
            while i < n:
                for r in range(min(n - i, BLOCK)):
                    block[r] = Point(&points[i + r, 0], NULL, points.shape[1])
                self.rows.encode(i, min(n - i, BLOCK), block, NULL, 0)
                i += BLOCK
        for i in range(0, self.n_fitted, GRAM_ROWS):
            PyErr_CheckSignals()
            self.rows.add_to_gram(i, min(self.n_fitted - i, GRAM_ROWS), NULL, 0, 0, 1,
                                  &self.gram[0], 0)
        self.rows.finish_gram(&self.gram[0], 1)

    cdef double probability(self, Py_ssize_t i, double *logits) noexcept nogil:
        """That of a point's action. `mix` replaces the logits."""
        mix(logits, &self.noise[0], &self.allowed[i, 0], self.n_actions, &self.probabilities[0])
        return self.probabilities[self.actions[i]]

    cdef double held_out_likelihood(self) noexcept nogil:
        cdef Py_ssize_t i, n, first = self.n_fitted
        cdef double total = 0
        cdef double *logits
        self.rows.set_weights(&self.weights[0, 0], self.n_actions)
        while first < self.n_points:
            n = min(self.n_points - first, BLOCK)
            logits = self.rows.estimate(first, n, 0)
            for i in range(n):
                total += log(self.probability(first + i, logits + i * self.n_actions))
            first += n
        return total

    cdef void accumulate(self) noexcept nogil:
        """The gradient of the log-likelihood, and the expected counts of random actions."""
        cdef Py_ssize_t i, n, a, taken, first = 0
        cdef double probability, deliberate, share = 1
        cdef double *fitted
        self.gradient[:, :] = 0
        self.noise_counts[:] = 0
        for a in range(self.n_actions):
            share -= self.noise[a]
        self.rows.set_weights(&self.ahead[0, 0], self.n_actions)
        while first < self.n_fitted:
            n = min(self.n_fitted - first, BLOCK)
            fitted = self.rows.estimate(first, n, 0)
            for i in range(n):
                taken, probability = self.actions[first + i], self.probability(first + i, fitted)
                deliberate = fitted[taken] / probability
                self.noise_counts[taken] += 1 - deliberate
                for a in range(1, self.n_actions):
                    self.factors[a, i] = deliberate * ((a == taken) - fitted[a] / share)
                fitted += self.n_actions
            for a in range(1, self.n_actions):
                self.rows.add_to_sums(first, n, &self.factors[a, 0], NULL, &self.gradient[a, 0])
            first += n
        self.rows.finish_sums(&self.gradient[0, 0], self.n_actions)
        # The gradients add up to 0, so that of action 0 follows from the others.
        for a in range(1, self.n_actions):
            self.k.axpy(-1.0, &self.gradient[a, 0], self.stride, &self.gradient[0, 0])

    cdef void ascend(self, double ridge, double momentum) noexcept nogil:
        cdef Py_ssize_t a, j
        cdef double new
        self.accumulate()
        for a in range(self.n_actions):
            self.noise[a] = self.noise_counts[a] / (self.n_fitted + 1) + LEAST_NOISE / self.n_fitted
            self.k.axpy(-ridge, &self.ahead[a, 0], self.stride, &self.gradient[a, 0])
            self.k.multiply(&self.inverse[0], &self.gradient[a, 0], self.stride, &self.vector[0])
            for j in range(self.stride):
                new = self.ahead[a, j] + self.vector[j] / CURVATURE
                self.ahead[a, j] = new + momentum * (new - self.weights[a, j])
                self.weights[a, j] = new

    def fit(self, double ridge, Py_ssize_t steps):
        """Go on from the last fit. Return the held-out log-likelihood, and the fitted arrays."""
        cdef Py_ssize_t step
        memcpy(workspace(self.cholesky), &self.gram[0], self.gram.shape[0] * sizeof(double))
        self.vector[:] = ridge / CURVATURE
        self.cholesky.factorise(&self.vector[0])
        self.cholesky.invert(&self.inverse[0])
        self.ahead[:, :] = self.weights
        for step in range(steps):
            PyErr_CheckSignals()
            with nogil:
                self.ascend(ridge, step / (step + 3.0))
        total = self.held_out_likelihood()
        weights = np.array(self.weights)[:, :self.features.p]
        return total, np.array(self.features.directions), weights, np.array(self.noise)
