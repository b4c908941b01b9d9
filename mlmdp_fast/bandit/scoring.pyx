"""Estimates the reward of each offered action, and turns the estimates into probabilities.

It reads the regression that `Trainer` maintains, and learns nothing. `BanditCore` calls `estimate`,
then `compute_covariance` and `compute_probabilities`, then `draw`.
"""

cimport cython
from libc.math cimport isfinite, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from mlmdp_fast.bandit.embedding cimport vectors_in, with_similarities
from mlmdp_fast.bandit.hybrid_ridge cimport HybridRidge, intercept_variance
from mlmdp_fast.bandit.interactions cimport MAX_ACTION_COLUMNS, MAX_PRODUCTS, UNUSED
from mlmdp_fast.common.kernels cimport active, entry, matrix_size, prefetch
from mlmdp_fast.common.sampling cimport uniform

import numpy as np

from mlmdp_fast.common.arrays import zeros

cdef enum:
    KEPT_CAPACITY = 4096  # buffers for more actions than this are freed at the next smaller offer

# An action that is t standard errors behind the best has odds of (1 + (7 t + t^2) / 16)^-8 against
# it. This falls more slowly than a normal tail, because the linear model may be wrong.
cdef double ODDS_LINEAR = 7.0 / 16, ODDS_QUADRATIC = 1.0 / 16
# Small slopes take long to learn, and varied contexts reveal them without any exploration. So the
# variance that drives exploration is reduced by up to this share.
cdef double SLOPE_DISCOUNT = 0.9
# Shares of the probability that are set aside: at most NOVELTY_SHARE for the least tried actions,
# at most RETRY_SHARE for those that `Trainer.needs_retry`, and UNIFORM_SHARE evenly for all.
cdef double NOVELTY_SHARE = 0.02, RETRY_SHARE = 0.01, UNIFORM_SHARE = 0.001
cdef double RETRY_HALVING = 100  # an action's `retry` is halved once it has had this many updates


cdef inline double odds(double gap, double variance) noexcept:
    """The odds of an action against the best, from the gap between them and its variance."""
    cdef double t, root
    if not (gap > 0 and variance > 0):
        return gap <= 0
    t = gap / sqrt(variance)
    root = 1 / (1 + t * (ODDS_LINEAR + ODDS_QUADRATIC * t))
    root *= root
    root *= root
    return root * root if isfinite(root) else 0


@cython.final
cdef class Scorer:
    """The buffers for scoring one offer of `n` actions. A slot is a position in the offer.

    Given the context x, the shared weights add `z_weights` . z to the estimate of an action with
    features z, which has `q` entries. The variance of that term is z' `covariance` z. All variances
    are in units of the noise variance.

    For each slot:

        estimates   the estimated reward, less the trainer's offset
        variances   the variance of the action's own part of the estimate
        rows        z, less a share of the action's mean features: the more data the action has, the
                    more its own weights cancel an error in the shared ones
        novelty     its claim on NOVELTY_SHARE, between 0 and 1
        retry       its claim on RETRY_SHARE, between 0 and 1
    """

    def __cinit__(self, Trainer trainer not None):
        self.k, self.trainer = active(), trainer
        self.x, self.shrunk_x = zeros(UNUSED + 1), zeros(UNUSED + 1)
        self.z_weights, self.mean_z = zeros(2, MAX_ACTION_COLUMNS)
        self.estimates, self.row_sums = zeros(2, 1)

    cdef int reserve(self, Py_ssize_t n) except -1:
        cdef Py_ssize_t capacity = self.estimates.shape[0], q = self.trainer.action_columns.stride
        if n > capacity or n <= KEPT_CAPACITY < capacity or q != self.q:
            fresh = zeros(n * q), zeros(q * q), zeros(matrix_size(q)), *zeros(5, n)
            (self.rows, self.half_covariance, self.covariance, self.estimates, self.variances,
             self.novelty, self.retry, self.probabilities) = fresh
        if self.row_sums.shape[0] < q * self.trainer.hybrid.d:
            self.row_sums = zeros(q * self.trainer.hybrid.d)
        self.n, self.q = n, q
        return 0

    cdef int estimate(self, dict context, Offer offer) except -1:
        self.trainer.context_columns.encode(context, &self.x[0])
        return self.estimate_offer(offer, vectors_in(context))

    cdef int estimate_offer(self, Offer offer, list context_vectors) except -1:
        """Fill in every slot, for the context that is in x."""
        cdef Py_ssize_t i, slot, action_id, next_id
        cdef dict ids = self.trainer.action_table.ids
        self.reserve(len(offer.identifiers))
        self.prepare_context()
        next_id = ids.get(offer.identifiers[0], -1)
        for slot in range(self.n):
            action_id = next_id
            if slot + 1 < self.n and (next_id := ids.get(offer.identifiers[slot + 1], -1)) >= 0:
                for i in range(0, self.trainer.hybrid.d, 8):
                    prefetch(&self.trainer.hybrid.feature_sums[next_id, i])
            features = offer.features[slot]
            if context_vectors is not None:
                features = with_similarities(features, context_vectors)
            self.encode_action(features, action_id, &self.rows[slot * self.q])
            self.estimate_action(slot, action_id)
        return 0

    cdef int encode_action(self, dict features, Py_ssize_t action_id, double *z) except -1:
        """Write z and `mean_z`. An action that is offered without features gets its mean ones."""
        self.trainer.mean_features(action_id, &self.mean_z[0])
        if features is None:
            memcpy(z, &self.mean_z[0], self.q * sizeof(double))
            return 0
        return self.trainer.action_columns.encode(features, z)

    cdef void prepare_context(self) noexcept:
        """Compute `z_weights`, and `prior_variance`, which is `variances` for a new action."""
        cdef HybridRidge hybrid = self.trainer.hybrid
        cdef const int32_t *left = &self.trainer.products.left[0]
        cdef const int32_t *right = &self.trainer.products.right[0]
        cdef Py_ssize_t i
        memset(&self.z_weights[0], 0, self.q * sizeof(double))
        for i in range(hybrid.d):
            self.z_weights[right[i]] += self.x[left[i]] * hybrid.shared.solution[0, i]
        self.prior_variance = 0
        for i in range(hybrid.p):
            self.prior_variance += self.x[i] * self.x[i] / hybrid.own.diagonal[i]

    cdef void estimate_action(self, Py_ssize_t slot, Py_ssize_t action_id) noexcept:
        """Fill in one slot, given z in `rows` and `mean_z`. A new action has the id -1."""
        cdef HybridRidge hybrid = self.trainer.hybrid
        cdef double estimate = self.k.dot(&self.z_weights[0], &self.rows[slot * self.q], self.q)
        cdef double variance = 0
        if action_id >= 0 and hybrid.action_table.block_of[action_id] >= 0:
            estimate += self.own_estimate(hybrid.action_table.block_of[action_id], &variance)
        elif action_id >= 0:
            estimate += hybrid.intercept(action_id)
        self.estimates[slot] = estimate
        self.set_variance(slot, action_id, variance, &self.mean_z[0])

    cdef void set_variance(self, Py_ssize_t slot, Py_ssize_t action_id, double block_variance,
                           const double *mean_z) noexcept:
        """Fill in the rest of a slot. `block_variance` matters only if the action has a block."""
        cdef HybridRidge hybrid = self.trainer.hybrid
        cdef double weight, variance = self.prior_variance
        self.novelty[slot], self.retry[slot] = 1, 0
        if action_id >= 0:
            if hybrid.action_table.block_of[action_id] >= 0:
                variance = block_variance
            else:
                variance *= hybrid.own.diagonal[0] * intercept_variance(hybrid, action_id)
            self.k.axpy(
                variance / self.prior_variance - 1, mean_z, self.q, &self.rows[slot * self.q])
            weight = hybrid.feature_sums[action_id, 0]
            self.novelty[slot] = 1 / ((1 + weight) * (1 + weight))
            if self.trainer.needs_retry(action_id):
                self.retry[slot] = RETRY_HALVING / (RETRY_HALVING + weight)
        self.variances[slot] = variance

    cdef double posterior_variance(self, dict features, Py_ssize_t action_id) except -1:
        """The variance of an action's expected reward. `estimate` must come first.

        Own weights that the action does not have count with their prior variance.
        """
        cdef Trainer trainer = self.trainer
        cdef HybridRidge hybrid = trainer.hybrid
        cdef double variance
        self.encode_action(features, action_id, &trainer.z[0])
        trainer.products.expand(&self.x[0], &trainer.z[0], hybrid.d, &trainer.u[0])
        if action_id < 0:
            return self.prior_variance + hybrid.shared.norm(0, &trainer.u[0])
        variance = hybrid.residualise(action_id, &self.x[0], &trainer.u[0])
        if hybrid.action_table.block_of[action_id] < 0:
            variance += self.prior_variance - 1 / hybrid.own.diagonal[0]
        return max(variance, 0.0) + hybrid.shared.norm(0, &hybrid.scratch_d[0])

    cdef double own_estimate(self, Py_ssize_t block, double *variance) noexcept:
        """Return x . (a block's own weights), and write its variance.

        The stored weights belong with the block's `shared_snapshot`, and recomputing them would
        cost p d multiplications. So the result is corrected for the change in the shared weights
        since then, as if the action had always had its mean features. That is exact if its features
        never change, and otherwise an approximation until the block's next `back_substitute`.
        """
        cdef HybridRidge hybrid = self.trainer.hybrid
        cdef const int32_t *left = &self.trainer.products.left[0]
        cdef const int32_t *right = &self.trainer.products.right[0]
        cdef const double *shared_now = &hybrid.shared.solution[0, 0]
        cdef const double *shared_then = &hybrid.shared_snapshot[block, 0]
        cdef const double *penalties = &hybrid.own.diagonal[0]
        cdef const double *x = &self.x[0]
        cdef const double *mean_z = &self.mean_z[0]
        cdef double *shrunk_x = &self.shrunk_x[0]
        cdef double *sensitivity = &hybrid.scratch_d[0]
        cdef Py_ssize_t i
        self.k.multiply(hybrid.own.matrix(block), x, hybrid.p, shrunk_x)
        variance[0] = self.k.dot(x, shrunk_x, hybrid.p)
        for i in range(hybrid.p):
            shrunk_x[i] = x[i] - penalties[i] * shrunk_x[i]
        for i in range(hybrid.d):
            sensitivity[i] = shrunk_x[left[i]] * mean_z[right[i]]
        return self.k.dot(x, &hybrid.own_weights[block, 0], hybrid.p) - (
            self.k.dot(sensitivity, shared_now, hybrid.d)
            - self.k.dot(sensitivity, shared_then, hybrid.d))

    cdef void compute_covariance(self) noexcept:
        """Compute the covariance of `z_weights`, from that of the shared weights.

        Each row of the lower triangle, times its product's x, is added to the row of `row_sums` for
        its product's column of z. The columns are then folded likewise into `half_covariance`,
        which is added to its transpose.
        """
        cdef const double *inverse = self.trainer.hybrid.shared.matrix(0)
        cdef const int32_t *left = &self.trainer.products.left[0]
        cdef const int32_t *right = &self.trainer.products.right[0]
        cdef double *sums
        cdef double values[MAX_PRODUCTS]
        cdef Py_ssize_t i, j, k, q = self.q, d = self.trainer.hybrid.d
        if self.trainer.action_columns.n_used == 1:  # z is just the constant, so one norm does it
            self.trainer.products.expand(
                &self.x[0], &self.trainer.action_columns.all_missing[0], d, values)
            self.covariance[:] = 0
            self.covariance[0] = self.trainer.hybrid.shared.norm(0, values)
            return
        memset(&self.row_sums[0], 0, q * d * sizeof(double))
        memset(&self.half_covariance[0], 0, q * q * sizeof(double))
        for i in range(d):
            values[i] = self.x[left[i]]
        self.k.add_lower_rows(inverse, values, right, d, &self.row_sums[0])
        for j in range(d):
            if values[j]:
                sums = &self.half_covariance[right[j] * q]
                for k in range(q):
                    sums[k] += values[j] * self.row_sums[k * d + j]
        for i in range(q):
            for j in range(i // 8 * 8 + 8):
                self.covariance[entry(i, j)] = (
                    self.half_covariance[i * q + j] + self.half_covariance[j * q + i])

    cdef void compute_probabilities(self) noexcept:
        """Compute each slot's probability. `estimate` and `compute_covariance` must come first."""
        cdef double *probabilities = &self.probabilities[0]
        cdef Py_ssize_t slot, best = 0, q = self.q
        cdef double total = 0, novelty = 0, retry = 0, noise = self.trainer.noise()
        cdef double novelty_scale, retry_scale, rest, uniform_share, floor
        # An action's own weights are worth exploring only to the extent that actions come again.
        cdef double repeat_rate = (self.trainer.on_known + 1) / (
            self.trainer.on_known + self.trainer.on_new + 1)
        # The share of the prior variance that is due to slopes, and not to the intercept.
        cdef double slope_share = 1 - 1 / (
            self.trainer.hybrid.own.diagonal[0] * self.prior_variance)
        noise *= 1 - SLOPE_DISCOUNT * slope_share / (1 + self.prior_variance)
        for slot in range(self.n):
            best = slot if self.estimates[slot] > self.estimates[best] else best
        # Subtract the best action's row from every row, with `mean_z` as scratch space. Until the
        # odds replace them, `probabilities` then holds the shared part of each gap's variance.
        memcpy(&self.mean_z[0], &self.rows[best * q], q * sizeof(double))
        for slot in range(self.n):
            self.k.axpy(-1.0, &self.mean_z[0], q, &self.rows[slot * q])
        self.k.norms(&self.covariance[0], &self.rows[0], self.n, q, probabilities, 1)
        for slot in range(self.n):
            probabilities[slot] = 1 if slot == best or not noise > 0 else odds(
                self.estimates[best] - self.estimates[slot],
                noise * (probabilities[slot]
                         + repeat_rate * (self.variances[slot] + self.variances[best])))
            total += probabilities[slot]
            novelty += self.novelty[slot]
            retry += self.retry[slot]
        novelty_scale = NOVELTY_SHARE * repeat_rate / max(novelty, 1.0)
        retry_scale = RETRY_SHARE * repeat_rate / max(retry, 1.0)
        rest = (1 - UNIFORM_SHARE - novelty_scale * novelty - retry_scale * retry) / total
        uniform_share, floor = UNIFORM_SHARE / self.n, self.explore / self.n
        for slot in range(self.n):
            probabilities[slot] = 1 if self.n == 1 else floor + (1 - self.explore) * (
                rest * probabilities[slot] + novelty_scale * self.novelty[slot]
                + retry_scale * self.retry[slot] + uniform_share)

    cdef object expected_rewards(self):
        return np.asarray(self.estimates[:self.n]) + self.trainer.offset

    cdef Py_ssize_t draw(self) noexcept:
        """Draw a slot according to `probabilities`."""
        cdef double rest = uniform(self.trainer.random)
        cdef Py_ssize_t slot
        for slot in range(self.n - 1):
            rest -= self.probabilities[slot]
            if rest < 0:
                return slot
        return self.n - 1
