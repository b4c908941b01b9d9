"""Ridge regression for the model: reward = u . shared weights + x . the action's own weights.

Here x is the context's vector, and u holds its products with the action's features.

This is the hybrid model of Li, Chu, Langford and Schapire (2010), and it is solved as they do, by
block elimination. Each action has a small regression on x, and the shared regression is fitted to
the parts of u and of the reward that the small one cannot explain. `Trainer` writes to it and
`Scorer` reads it.

Variances are in units of the noise variance.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from mlmdp_fast.bandit.action_table cimport MAX_ACTIONS, MAX_BLOCKS
from mlmdp_fast.common.kernels cimport active, entry, matrix_size, stride_of, symmetric_entry
from mlmdp_fast.common.ridge cimport RESIDUAL, scale

import numpy as np

from mlmdp_fast.common.arrays import (
    checked_array, export_rows, padded, restore_rows, total_bytes, zeros,
)

cdef enum:
    BATCH_ROWS = 16  # this many rows are added to a Gram matrix at a time
    ACTIONS_PER_PIECE = 256  # intercepts eliminated by one call of `continue_solving`

# Adding the shared weights' uncertainty to that of a block's weights costs p d^2 multiplications,
# and matters less when there are many actions. Blocks beyond this budget add it to intercepts only.
cdef double MAX_WORK = 2e8


cdef Ridge widened(Ridge old, Py_ssize_t blocks, Py_ssize_t p):
    """Return the regression with room for more blocks or columns."""
    if (blocks, p) == (old.blocks, old.p):
        return old
    cdef Ridge new = Ridge(1, 1, blocks, p, 1.0)
    cdef Py_ssize_t j
    for name, view in new._numbers().items():
        np.asarray(view)[...] = padded(old._numbers()[name], view.shape)
    new.count[:old.blocks], new.diagonal[:old.p] = old.count, old.diagonal
    new.fill_prior_inverse()
    for j in range(old.p, p):
        new.open_column(j, 1.0)
    return new


cdef void zero_row_and_column(double *gram, Py_ssize_t j, Py_ssize_t p) noexcept nogil:
    """Zero row j and column j of a packed matrix, whose diagonal 8 x 8 tiles are stored whole."""
    cdef Py_ssize_t i
    for i in range(p):
        gram[symmetric_entry(i, j)] = 0
        if i // 8 == j // 8:
            gram[entry(min(i, j), max(i, j))] = 0


cdef void clear_cell(Ridge ridge, Py_ssize_t cell) noexcept nogil:
    ridge.count[cell] = 0
    ridge.gram[cell, :] = 0
    ridge.solution[cell, :] = 0
    ridge.reward_sum[cell, :] = 0
    ridge.reward_recent[cell, :] = 0


cdef inline bint has_data(HybridRidge hybrid, Py_ssize_t block, Py_ssize_t j) noexcept nogil:
    """Whether x[j] has been nonzero in any of a block's updates."""
    return hybrid.k.dot(&hybrid.cross[block, j, 0], &hybrid.cross[block, j, 0], hybrid.d) != 0


@cython.final
cdef class HybridRidge:
    """The sufficient statistics and the current solution. x has `p` entries and u has `d`.

    With r for the reward, the statistics are these sums:

        over all updates    u u' in `gram`, u r in `moments`, r^2 in `reward_squares`, and 1 in
                            `total_weight`
        for each action     u in `feature_sums` and r in `reward_sums`; since u[0] is 1,
                            `feature_sums[action_id, 0]` is the total weight of the action's updates
        for each block      x x' and x r in a cell of `own`, and x u' in `cross`

    An action without a block has only one weight of its own, its intercept.

    `add` and `drop_action` keep the solution current. After any other change it must be solved from
    scratch, by `begin_solving` and `continue_solving`. A block's `own_weights` are computed only by
    `back_substitute`, so they belong with the shared weights of that moment, its `shared_snapshot`.
    """

    def __cinit__(self, ActionTable action_table not None):
        self.k, self.action_table, self.p, self.d = active(), action_table, 8, 8
        self.own, self.shared = Ridge(1, 1, 1, 8, 1.0), Ridge(1, 1, 1, 8, 1.0)
        self.gram, self.reward_sums = zeros(matrix_size(8)), zeros(1)
        self.moments, self.scratch_p, self.scratch_d = zeros(3, 8)
        self.feature_sums, self.own_weights, self.shared_snapshot = zeros(3, 1, 8)
        self.cross, self.rows = zeros(1, 8, 8), zeros(BATCH_ROWS, 8)

    cdef int reserve(self, Py_ssize_t p, Py_ssize_t d, Py_ssize_t n_actions) except -1:
        """Grow the arrays to at least these sizes. If memory runs out, nothing has changed."""
        cdef Py_ssize_t capacity = self.reward_sums.shape[0]
        if p <= self.p and d <= self.d and n_actions <= capacity:
            return 0
        p, d = stride_of(max(p, self.p)), stride_of(max(d, self.d))
        while capacity < n_actions:
            capacity *= 2
        n_blocks = min(capacity, <Py_ssize_t>MAX_BLOCKS)
        wider = (
            widened(self.own, n_blocks, p), widened(self.shared, 1, d),
            padded(self.gram, (matrix_size(d),)), padded(self.moments, (d,)),
            padded(self.reward_sums, (capacity,)), padded(self.feature_sums, (capacity, d)),
            padded(self.own_weights, (n_blocks, p)), padded(self.shared_snapshot, (n_blocks, d)),
            padded(self.cross, (n_blocks, p, d)), zeros(p), zeros(d), zeros(BATCH_ROWS, d))
        (self.own, self.shared, self.gram, self.moments, self.reward_sums, self.feature_sums,
         self.own_weights, self.shared_snapshot, self.cross, self.scratch_p, self.scratch_d,
         self.rows) = wider
        self.p, self.d = p, d
        return 0

    cdef double residualise(self, Py_ssize_t action_id, const double *x,
                            const double *u) noexcept nogil:
        """Put in `scratch_d` the part of u that a known action's own regression cannot explain.

        Return the variance of that regression's prediction.
        """
        cdef Py_ssize_t j, block = self.action_table.block_of[action_id]
        cdef double *gain = &self.scratch_p[0]
        cdef double *residual_u = &self.scratch_d[0]
        memcpy(residual_u, u, self.d * sizeof(double))
        if block < 0:
            gain[0] = intercept_variance(self, action_id) * x[0]
            self.k.axpy(-gain[0], &self.feature_sums[action_id, 0], self.d, residual_u)
            return x[0] * gain[0]
        self.k.multiply(self.own.matrix(block), x, self.p, gain)
        for j in range(self.p):
            gain[j] = -gain[j]
        self.k.add_rows(&self.cross[block, 0, 0], gain, self.p, self.d, residual_u)
        return -self.k.dot(x, gain, self.p)

    cdef double add(self, Py_ssize_t action_id, const double *x, const double *u,
                    double reward) noexcept nogil:
        """Add one update, by a rank-one change to the action's and to the shared regression.

        x, u and the reward come multiplied by the square root of the sample's weight, which is
        therefore u[0]. So does the result: the reward less what was predicted before the update.

        The shared regression gets the residuals of u and of the reward under the action's own
        regression, both divided by the predictive standard deviation of that regression.
        """
        cdef Py_ssize_t j, block = self.action_table.block_of[action_id], d = self.d
        cdef double *residual_u = &self.scratch_d[0]
        cdef double residual, error
        cdef double root = 1 / sqrt(1 + max(self.residualise(action_id, x, u), 0.0))
        if block >= 0:
            residual = reward - self.k.dot(x, &self.own.solution[block, 0], self.p)
            self.add_own(block, x, u, reward)
        else:
            residual = reward - self.scratch_p[0] * self.reward_sums[action_id]
        error = residual - self.k.dot(residual_u, &self.shared.solution[0, 0], d)
        for j in range(d):
            residual_u[j] *= root
        self.shared.add(0, 0, 0, residual_u, root * residual)
        self.k.rank_k(u, 1, d, &self.gram[0])
        self.k.axpy(reward, u, d, &self.moments[0])
        self.k.axpy(u[0], u, d, &self.feature_sums[action_id, 0])
        self.reward_sums[action_id] += u[0] * reward
        self.reward_squares += reward * reward
        self.total_weight += u[0] * u[0]
        if block >= 0:
            self.back_substitute(block)
        return error

    cdef void add_sums(self, Py_ssize_t action_id, const double *gram, const Py_ssize_t *places,
                       const double *scales, Py_ssize_t last) noexcept nogil:
        """Add many samples of one action. The regression must then be solved from scratch.

        `gram` is the packed Gram matrix of rows that begin with x and hold the reward at `last`.
        u[i] is `scales[i]` times a row's entry at `places[i]`, or 0 if that is -1.
        """
        cdef Py_ssize_t i, j, block = self.action_table.block_of[action_id]
        for i in range(self.d):
            if places[i] < 0:
                continue
            self.moments[i] += scales[i] * gram[entry(last, places[i])]
            self.feature_sums[action_id, i] += scales[i] * gram[entry(places[i], 0)]
            for j in range(i // 8 * 8 + 8):
                if places[j] >= 0:
                    self.gram[entry(i, j)] += (
                        scales[i] * scales[j] * gram[symmetric_entry(places[i], places[j])])
            for j in range(self.p if block >= 0 else 0):
                self.cross[block, j, i] += scales[i] * gram[symmetric_entry(places[i], j)]
        self.reward_sums[action_id] += gram[entry(last, 0)]
        self.reward_squares += gram[entry(last, last)]
        self.total_weight += gram[0]
        if block >= 0:
            self.k.axpy(1.0, gram, self.own.size, &self.own.gram[block, 0])
            for j in range(self.p):
                self.own.reward_sum[block, j] += gram[entry(last, j)]
            # Ridge buffers its last (count % batch size) rows, and those must stay as they are.
            self.own.count[block] += self.own.recent.shape[1]

    cdef void add_own(self, Py_ssize_t block, const double *x, const double *u,
                      double reward) noexcept nogil:
        cdef Py_ssize_t j
        self.own.add(0, 0, block, x, reward)
        for j in range(self.p):
            if x[j]:
                self.k.axpy(x[j], u, self.d, &self.cross[block, j, 0])

    cdef void back_substitute(self, Py_ssize_t block) noexcept nogil:
        """Compute a block's `own_weights` from the current shared weights."""
        cdef Py_ssize_t j
        cdef const double *weights = &self.shared.solution[0, 0]
        cdef double *own_weights = &self.own_weights[block, 0]
        self.k.matvec(&self.cross[block, 0, 0], self.p, self.d, weights, self.d, &self.scratch_p[0])
        self.k.multiply(self.own.matrix(block), &self.scratch_p[0], self.p, own_weights)
        for j in range(self.p):
            own_weights[j] = self.own.solution[block, j] - own_weights[j]
        memcpy(&self.shared_snapshot[block, 0], weights, self.d * sizeof(double))

    cdef double intercept(self, Py_ssize_t action_id) noexcept nogil:
        """The intercept of an action without a block, given the current shared weights."""
        return intercept_variance(self, action_id) * (self.reward_sums[action_id] - self.k.dot(
            &self.feature_sums[action_id, 0], &self.shared.solution[0, 0], self.d))

    cdef double weight_variance(self, Py_ssize_t action_id, Py_ssize_t j) noexcept nogil:
        """The variance of an action's own weight j, including the shared weights' uncertainty."""
        cdef Py_ssize_t i, block = self.action_table.block_of[action_id]
        cdef double *row = &self.scratch_d[0]
        cdef const double *inverse
        cdef double variance
        if block < 0:
            variance = intercept_variance(self, action_id)
            return variance + variance * variance * self.shared.norm(
                0, &self.feature_sums[action_id, 0])
        inverse = self.own.matrix(block)
        if j and (<double>block * self.p * self.d**2 > MAX_WORK or not has_data(self, block, j)):
            return inverse[entry(j, j)]
        memset(row, 0, self.d * sizeof(double))
        for i in range(self.p):
            self.scratch_p[i] = inverse[symmetric_entry(i, j)]
        self.k.add_rows(&self.cross[block, 0, 0], &self.scratch_p[0], self.p, self.d, row)
        return inverse[entry(j, j)] + self.shared.norm(0, row)

    cdef void drop_action(self, Py_ssize_t action_id) noexcept nogil:
        """Free the id of an action without a block.

        Its intercept is eliminated from the sums for good, so its updates still inform the shared
        weights.
        """
        cdef Py_ssize_t i
        cdef double variance = intercept_variance(self, action_id), root = sqrt(variance)
        cdef double *sums = &self.feature_sums[action_id, 0]
        self.k.axpy(-variance * self.reward_sums[action_id], sums, self.d, &self.moments[0])
        self.reward_squares -= variance * self.reward_sums[action_id] * self.reward_sums[action_id]
        for i in range(self.d):
            sums[i] *= root
        self.k.rank_one(sums, self.d, &self.gram[0])
        memset(sums, 0, self.d * sizeof(double))
        self.reward_sums[action_id] = 0

    cdef void init_block(self, Py_ssize_t block, const double *x) noexcept nogil:
        """Start a block for its new owner, as if all of that action's updates had been their mean.

        x is the sum of the action's contexts, divided by the square root of their total weight.
        """
        cdef Py_ssize_t i, action_id = self.action_table.block_owner[block]
        cdef double root = sqrt(self.feature_sums[action_id, 0])
        clear_cell(self.own, block)
        self.cross[block, :, :] = 0
        if root > 0:
            for i in range(self.d):
                self.scratch_d[i] = self.feature_sums[action_id, i] / root
            self.add_own(block, x, &self.scratch_d[0], self.reward_sums[action_id] / root)

    cdef void erase_column(self, Py_ssize_t j) noexcept nogil:
        """Change the blocks' statistics as if x[j] had always been 0."""
        cdef Py_ssize_t block
        for block in range(self.action_table.n_blocks):
            zero_row_and_column(&self.own.gram[block, 0], j, self.p)
            self.own.reward_sum[block, j] = self.own.reward_recent[block, j] = 0
            self.own.recent[block, :, j] = 0
            self.cross[block, j, :] = 0

    cdef void erase_product(self, Py_ssize_t i) noexcept nogil:
        """Change the statistics as if u[i] had always been 0."""
        zero_row_and_column(&self.gram[0], i, self.d)
        self.moments[i] = 0
        self.feature_sums[:self.action_table.n, i] = 0
        self.cross[:self.action_table.n_blocks, :, i] = 0

    cdef void decay(self, double keep) noexcept nogil:
        """Multiply the weight of every past update by `keep`."""
        self.own.decay(keep)
        scale(&self.gram[0], self.gram.shape[0], keep)
        scale(&self.moments[0], self.d, keep)
        scale(&self.reward_sums[0], self.action_table.n, keep)
        scale(&self.feature_sums[0, 0], self.action_table.n * self.d, keep)
        scale(&self.cross[0, 0, 0], self.action_table.n_blocks * self.p * self.d, keep)
        self.total_weight = keep * self.total_weight
        self.reward_squares = keep * self.reward_squares

    cdef void subtract_from_rewards(self, double amount) noexcept nogil:
        """Change the statistics as if every reward had been lower by `amount`. u[0] is 1."""
        cdef Py_ssize_t i, block
        self.reward_squares += amount * (amount * self.gram[0] - 2 * self.moments[0])
        for i in range(self.d):
            self.moments[i] -= amount * self.gram[entry(i, 0)]
        for i in range(self.action_table.n):
            self.reward_sums[i] -= amount * self.feature_sums[i, 0]
        for block in range(self.action_table.n_blocks):
            for i in range(self.p):
                self.own.reward_sum[block, i] -= amount * self.cross[block, i, 0]

    cdef void begin_solving(self) noexcept nogil:
        """Start to solve from scratch. Call `continue_solving` until it returns False.

        Elimination subtracts outer products from the shared Gram matrix, but the batched kernel can
        only add them. So the matrix is kept negated until the last piece.
        """
        self.own.fill_prior_inverse()
        self.shared.fill_prior_inverse()
        clear_cell(self.shared, 0)
        self.k.axpy(-1.0, &self.gram[0], self.gram.shape[0], &self.shared.gram[0, 0])
        self.k.axpy(1.0, &self.moments[0], self.d, &self.shared.reward_sum[0, 0])
        self.shared.totals[0, RESIDUAL], self.progress = self.reward_squares, 0

    cdef bint continue_solving(self) noexcept nogil:
        """Do one piece of the solution, and return True if more remain.

        The pieces eliminate each block, then the other actions' intercepts, and then solve for the
        shared weights. Signals can be handled between pieces.
        """
        cdef Py_ssize_t block
        cdef Py_ssize_t start = (self.progress - self.action_table.n_blocks) * ACTIONS_PER_PIECE
        self.progress += 1
        if start < 0:
            self.eliminate_block(self.progress - 1)
            return True
        if start < self.action_table.n:
            self.eliminate_intercepts(start, min(start + ACTIONS_PER_PIECE, self.action_table.n))
            return True
        scale(&self.shared.gram[0, 0], self.gram.shape[0], -1.0)
        # Ridge buffers its last (count % batch size) rows. This count says that it has none.
        self.shared.count[0] = self.shared.recent.shape[1]
        self.shared.refresh(0)
        self.shared.totals[0, RESIDUAL] -= self.shared.explained(0, &self.shared.solution[0, 0])
        for block in range(self.action_table.n_blocks):
            self.back_substitute(block)
        return False

    cdef void eliminate_block(self, Py_ssize_t block) noexcept nogil:
        """Subtract from the shared regression what a block's weights can explain.

        If C C' is the block's penalised Gram matrix and R = C^-1 cross, the shared Gram matrix
        loses R' R. The moments are treated likewise, and not through the block's solution, whose
        rounding error is large when its samples are few and heavy.
        """
        cdef Py_ssize_t i, j, n = 0
        cdef double moment
        if not self.own.count[block]:
            return
        self.own.refresh(block)
        for i in range(self.p):
            if has_data(self, block, i):
                self.rows[n, :] = 0
                moment = 0
                for j in range(i + 1):
                    self.scratch_p[j] = self.own.cholesky.factor_inverse[j, i]
                    moment += self.scratch_p[j] * self.own.reward_sum[block, j]
                self.k.add_rows(
                    &self.cross[block, 0, 0], &self.scratch_p[0], i + 1, self.d, &self.rows[n, 0])
                self.k.axpy(-moment, &self.rows[n, 0], self.d, &self.shared.reward_sum[0, 0])
                self.shared.totals[0, RESIDUAL] -= moment * moment
                n += 1
            if n == BATCH_ROWS or n and i == self.p - 1:
                self.k.rank_k(&self.rows[0, 0], n, self.d, &self.shared.gram[0, 0])
                n = 0

    cdef void eliminate_intercepts(self, Py_ssize_t start, Py_ssize_t end) noexcept nogil:
        """Do as `eliminate_block` does, for the actions without a block in a range of ids."""
        cdef Py_ssize_t action_id, n = 0
        cdef double variance
        for action_id in range(start, end):
            if self.action_table.block_of[action_id] < 0:
                variance = intercept_variance(self, action_id)
                self.shared.totals[0, RESIDUAL] -= (
                    variance * self.reward_sums[action_id] * self.reward_sums[action_id])
                self.k.axpy(-variance * self.reward_sums[action_id],
                            &self.feature_sums[action_id, 0], self.d,
                            &self.shared.reward_sum[0, 0])
                self.rows[n, :] = 0
                self.k.axpy(sqrt(variance), &self.feature_sums[action_id, 0], self.d,
                            &self.rows[n, 0])
                n += 1
            if n == BATCH_ROWS or n and action_id == end - 1:
                self.k.rank_k(&self.rows[0, 0], n, self.d, &self.shared.gram[0, 0])
                n = 0

    def _numbers(self):
        """The arrays, under the names that they have in saved files."""
        return {
            "gram": self.gram, "moments": self.moments, "paid": self.reward_sums,
            "sums": self.feature_sums, "cross": self.cross, "slopes": self.own_weights,
            "settled": self.shared_snapshot,
        }

    def nbytes(self):
        return self.own.nbytes() + self.shared.nbytes() + total_bytes(
            self.scratch_p, self.scratch_d, self.rows, *self._numbers().values())

    def export(self, saved):
        saved["hybrid.sizes"] = np.array([self.p, self.d, self.reward_sums.shape[0]], np.int64)
        saved["hybrid.totals"] = np.array([self.total_weight, self.reward_squares])
        for name, view in self._numbers().items():
            export_rows(saved, "hybrid." + name, view)
        for prefix, ridge in [("own.", self.own), ("shared.", self.shared)]:
            ridge.export(arrays := {})
            saved.update({prefix + name: array for name, array in arrays.items()})

    def restore(self, saved, max_columns, max_products):
        p, d, n_actions = checked_array(saved, "hybrid.sizes", (3,), MAX_ACTIONS + 1).tolist()
        if p > max_columns or d > max_products or n_actions < self.action_table.n:
            raise ValueError("the sizes are out of range")
        self.reserve(p, d, n_actions)
        self.total_weight, self.reward_squares = checked_array(saved, "hybrid.totals", (2,))
        for name, view in self._numbers().items():
            restore_rows(saved, "hybrid." + name, view)
        for prefix, ridge in [("own.", self.own), ("shared.", self.shared)]:
            ridge.restore({name.removeprefix(prefix): array for name, array in saved.items()
                           if name.startswith(prefix)})
