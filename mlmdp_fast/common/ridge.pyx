"""Ridge regressions that are kept up to date by rank-one updates, one sample at a time.

This is the matrix Lambda of the paper's Algorithm 3, for every step h and phase l. The paper builds
and inverts it anew in each episode, at a cost of O(d^3). Here a sample that joins the set Psi costs
O(d^2):

    Ridge.add_to_sums   adds x x' to Lambda, and x r to the sum of features times rewards
    Ridge.add           calls that, and updates Lambda^-1 by the Sherman-Morrison formula
    Ridge.refresh       inverts Lambda from scratch now and then, which removes rounding drift

Only rewards are regressed here. Next-state values change from plan to plan, so lsvi/plan.pyx adds
their part of the weights, and does the paper's rounding.
"""

cimport cython
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from mlmdp_fast.common.cholesky cimport workspace
from mlmdp_fast.common.kernels cimport active, entry, matrix_size, stride_of, symmetric_entry

import numpy as np

from mlmdp_fast.common.arrays import checked_array, export_rows, restore_rows, total_bytes, zeros

# Rows are buffered in `recent` and added to the Gram matrix this many at a time. That keeps the
# matrix out of the cache in between, and makes its rounding error grow four times more slowly.
cdef enum:
    BATCH = 16

# A refit of more multiplications than this is done in pieces, so that it can be interrupted.
cdef double LONG_REFIT = 2e9


def cell_bytes(p):
    """The memory of one regression on p features."""
    stride = stride_of(p)
    size = matrix_size(stride)
    return 8 * (2 * size + (4 + (1 if p == 1 else BATCH)) * stride) + 22


@cython.final
cdef class Ridge:
    """Holds the sums, the inverse and the solution of one regression for each cell.

    A cell is a (group, level, block). A group is a step of the episode, or all steps if they are
    pooled. A level is the paper's phase, counted from 0. Where each action has weights of its own,
    Lambda is block diagonal, and each block of `p` features is a regression by itself. `top[group]`
    is the finest level in use.

    The penalty matrix is diag(`diagonal`) + u u', where u is `penalty_vector`. It starts as `ridge`
    times the identity. The ladder scales it to the user's columns, and `Bandit` estimates its
    diagonal from the data. A cell without samples is never written, and uses `prior_inverse`, the
    inverse of the penalty.

    `norm_bound[cell]`, unless it is 0, bounds the norm of any unit vector. It stays valid as
    samples arrive, because they only lower norms. Each group has a linked list of the cells that
    have `changed` since the last plan. `refitted` tells the next plan that inverses have changed by
    something other than new samples.

    In a `stale` cell only the sums are up to date. Cells become stale while a large batch is
    `deferring` its inversions, and while a long refit is under way (`refitting`).
    """

    def __cinit__(self, groups, levels, blocks, p, ridge):
        self.k = active()
        self.groups, self.levels, self.blocks, self.p = groups, levels, blocks, p
        self.stride = stride_of(p)
        self.size = matrix_size(self.stride)
        cells = groups * levels * blocks
        self.count = zeros(cells, dtype=np.int64)
        self.changed = zeros(cells, dtype=np.uint8)
        self.stale = zeros(cells, dtype=np.uint8)
        self.next_changed = zeros(cells, dtype=np.int32)
        self.first_changed = np.full(groups, -1, np.int32)
        self.top = zeros(groups, dtype=np.int32)
        self.gram = zeros(cells, self.size)
        self.inverse = zeros(cells, self.size)
        self.solution = zeros(cells, self.stride)
        self.reward_sum = zeros(cells, self.stride)
        self.reward_recent = zeros(cells, self.stride)
        self.feature_sum = zeros(cells, self.stride)
        self.recent = zeros(cells, 1 if p == 1 else BATCH, self.stride)
        self.totals = zeros(groups * levels, 4)
        self.norm_bound = zeros(cells)
        self.prior_inverse = zeros(self.size)
        self.downdate = zeros(self.stride)
        self.cholesky = Cholesky(p)
        self.diagonal, self.penalty_vector = zeros(self.stride), zeros(self.stride)
        self.ridge = ridge
        self.diagonal[:p] = ridge
        self.fill_prior_inverse()

    cdef Py_ssize_t cell(self, Py_ssize_t group, Py_ssize_t level,
                         Py_ssize_t block) noexcept nogil:
        return (group * self.levels + level) * self.blocks + block

    cdef const double *matrix(self, Py_ssize_t cell) noexcept nogil:
        """A cell's inverse, Lambda^-1."""
        return &self.inverse[cell, 0] if self.count[cell] else &self.prior_inverse[0]

    cdef double norm(self, Py_ssize_t cell, const double *x) noexcept nogil:
        """The squared norm x' Lambda^-1 x."""
        cdef double result
        if self.stride == 1:
            return fabs(x[0] * self.matrix(cell)[0] * x[0])
        self.k.norms(self.matrix(cell), x, 1, self.stride, &result, 1)
        return result

    cdef void add(self, Py_ssize_t group, Py_ssize_t level, Py_ssize_t block,
                  const double *x, double reward) noexcept nogil:
        """Add a sample, and update the cell's inverse and solution.

        Afterwards `leverage` is the squared norm that the sample had before it was added. If
        `updated_in_place` is set, the inverse fell by v v', where v is `downdate`.
        """
        cdef Py_ssize_t j, stride = self.stride, cell = self.cell(group, level, block)
        cdef double *inverse = &self.inverse[cell, 0]
        cdef double *v = &self.downdate[0]
        cdef double norm, root, error
        cdef int64_t count = self.count[cell] + 1
        cdef bint stable

        self.add_to_sums(group, level, cell, x, reward)
        self.updated_in_place = False
        if self.deferring or self.stale[cell]:
            self.mark_stale(cell)
            return
        if count == 1:
            memcpy(inverse, &self.prior_inverse[0], self.size * sizeof(double))
        if stride == 1:  # a call of a kernel would cost more than its arithmetic
            error, norm = reward - x[0] * self.solution[cell, 0], x[0] * (inverse[0] * x[0])
        else:
            error = reward - self.k.dot(x, &self.solution[cell, 0], stride)
            self.k.multiply(inverse, x, stride, v)
            norm = self.k.dot(x, v, stride)
        self.leverage = norm
        self.totals[group * self.levels + level, RESIDUAL] += error * error / (1 + max(norm, 0.0))
        stable = stride > 1 and 0 <= norm < 1e6  # beyond this, too many digits cancel
        # Rounding drift is largest while the inverse still falls fast, so refresh whenever the
        # count doubles, and also at fixed intervals.
        if not stable or count % BATCH == 0 and (
                count & (count - 1) == 0 or count % (128 * max(stride, 32)) == 0):
            self.refresh(cell)
            return
        self.k.axpy(error / (1 + norm), v, stride, &self.solution[cell, 0])
        root = 1 / sqrt(1 + norm)
        for j in range(stride):
            v[j] *= root
        self.k.rank_one(v, stride, inverse)
        self.updated_in_place = True

    cdef void add_to_sums(self, Py_ssize_t group, Py_ssize_t level, Py_ssize_t cell,
                          const double *x, double reward) noexcept nogil:
        cdef Py_ssize_t stride = self.stride, place = self.count[cell] % BATCH
        cdef double *totals = &self.totals[group * self.levels + level, 0]
        self.count[cell] += 1
        self.mark_changed(group, cell)
        if level > self.top[group]:
            self.top[group] = <int32_t>level
        totals[SAMPLES] += 1
        totals[REWARDS] += reward
        totals[SQUARES] += reward * reward
        if stride == 1:
            self.reward_recent[cell, 0] += reward * x[0]
            self.feature_sum[cell, 0] += x[0]
            self.gram[cell, 0] += x[0] * x[0]
            return
        self.k.axpy(reward, x, stride, &self.reward_recent[cell, 0])
        self.k.axpy(1.0, x, stride, &self.feature_sum[cell, 0])
        memcpy(&self.recent[cell, place, 0], x, stride * sizeof(double))
        if place == BATCH - 1:
            self.k.rank_k(&self.recent[cell, 0, 0], BATCH, stride, &self.gram[cell, 0])

    cdef void mark_stale(self, Py_ssize_t cell) noexcept nogil:
        self.n_stale += not self.stale[cell]
        self.stale[cell], self.first_stale = True, min(self.first_stale, cell)

    cdef void refresh_if_stale(self, Py_ssize_t cell) noexcept nogil:
        if self.stale[cell]:
            self.refresh(cell)
            self.stale[cell] = False
            self.n_stale -= 1
            if self.refitting and not self.n_stale:
                self.total_residuals()

    cdef void refresh_next_stale(self) noexcept nogil:
        """Refresh one stale cell. There must be at least one."""
        while not self.stale[self.first_stale]:
            self.first_stale += 1
        self.refresh_if_stale(self.first_stale)

    cdef void mark_changed(self, Py_ssize_t group, Py_ssize_t cell) noexcept nogil:
        """Put a cell on its group's list of cells that have changed since the last plan."""
        if not self.changed[cell]:
            self.changed[cell] = True
            self.next_changed[cell] = self.first_changed[group]
            self.first_changed[group] = <int32_t>cell

    cdef void clear_changed(self, Py_ssize_t group) noexcept nogil:
        cdef Py_ssize_t cell = self.first_changed[group]
        while cell >= 0:
            self.changed[cell] = False
            cell = self.next_changed[cell]
        self.first_changed[group] = -1

    cdef void split_top(self, Py_ssize_t group) noexcept nogil:
        """Open the next level as a copy of the finest one."""
        cdef Py_ssize_t old, new, level = self.top[group]
        cdef size_t row = self.stride * sizeof(double), matrix = self.size * sizeof(double)
        for old in range(self.cell(group, level, 0), self.cell(group, level + 1, 0)):
            if not self.count[old]:
                continue
            new = old + self.blocks
            self.count[new] = self.count[old]
            memcpy(&self.gram[new, 0], &self.gram[old, 0], matrix)
            memcpy(&self.inverse[new, 0], &self.inverse[old, 0], matrix)
            memcpy(&self.solution[new, 0], &self.solution[old, 0], row)
            memcpy(&self.reward_sum[new, 0], &self.reward_sum[old, 0], row)
            memcpy(&self.reward_recent[new, 0], &self.reward_recent[old, 0], row)
            memcpy(&self.feature_sum[new, 0], &self.feature_sum[old, 0], row)
            memcpy(&self.recent[new, 0, 0], &self.recent[old, 0, 0], self.recent.shape[1] * row)
            self.mark_changed(group, new)
            if self.stale[old]:
                self.mark_stale(new)
        old = group * self.levels + level
        memcpy(&self.totals[old + 1, 0], &self.totals[old, 0], 4 * sizeof(double))
        self.top[group] += 1

    cdef void refit(self) noexcept nogil:
        """Solve every regression from scratch, after a change to the penalty or to the sums.

        If that would take long, the cells are left stale, for the engine to refresh in pieces.
        """
        cdef Py_ssize_t cell, group
        self.refitted = self.refitting = True
        self.fill_prior_inverse()
        for group in range(self.groups):
            for cell in range(self.cell(group, 0, 0), self.cell(group, self.top[group] + 1, 0)):
                if self.count[cell]:
                    self.mark_stale(cell)
                    self.mark_changed(group, cell)
        if not self.n_stale:
            self.total_residuals()
        elif <double>self.n_stale * self.p * self.p * self.p < LONG_REFIT:
            while self.n_stale:
                self.refresh_next_stale()

    cdef void total_residuals(self) noexcept nogil:
        """Compute each regression's ridge loss from its sums, which ends a refit."""
        cdef Py_ssize_t cell, regression
        cdef double residual
        self.refitting = False
        for regression in range(self.groups * self.levels):
            residual = self.totals[regression, SQUARES]
            if regression % self.levels > self.top[regression // self.levels]:
                continue
            for cell in range(regression * self.blocks, (regression + 1) * self.blocks):
                if self.count[cell]:
                    residual -= self.explained(cell, &self.solution[cell, 0])
            self.totals[regression, RESIDUAL] = max(residual, 0.0)

    cdef void open_column(self, Py_ssize_t j, double penalty) noexcept nogil:
        """Set the penalty of a column that has only been 0, and so affects no other column."""
        cdef Py_ssize_t cell
        self.diagonal[j], self.refitted = penalty, True
        self.prior_inverse[entry(j, j)] = 1 / penalty
        for cell in range(self.count.shape[0]):
            if self.count[cell]:
                self.inverse[cell, entry(j, j)] = 1 / penalty
                self.mark_changed(cell // (self.levels * self.blocks), cell)

    cdef void subtract_from_rewards(self, double amount) noexcept nogil:
        """Subtract `amount` from every reward so far. `refit` must follow."""
        cdef Py_ssize_t i
        cdef double *totals
        for i in range(self.count.shape[0]):
            if self.count[i]:
                self.k.axpy(-amount, &self.feature_sum[i, 0], self.stride, &self.reward_sum[i, 0])
        for i in range(self.totals.shape[0]):
            totals = &self.totals[i, 0]
            totals[SQUARES] += amount * (amount * totals[SAMPLES] - 2 * totals[REWARDS])
            totals[REWARDS] -= amount * totals[SAMPLES]

    cdef void replace_reward(self, Py_ssize_t level, Py_ssize_t block, const double *x,
                             double weight, double old, double new) noexcept nogil:
        """Change the reward of a bandit's sample. `refit` must follow."""
        self.k.axpy(weight * (new - old), x, self.stride,
                    &self.reward_sum[self.cell(0, level, block), 0])
        self.totals[level, REWARDS] += weight * (new - old)
        self.totals[level, SQUARES] += weight * (new - old) * (new + old)

    cdef void decay(self, double factor) noexcept nogil:
        """Multiply the weight of every sample so far by `factor`. `refit` must follow."""
        cdef Py_ssize_t cell
        for cell in range(self.count.shape[0]):
            if self.count[cell]:
                scale(&self.gram[cell, 0], self.size, factor)
                scale(&self.recent[cell, 0, 0], self.recent.shape[1] * self.stride, sqrt(factor))
                scale(&self.reward_sum[cell, 0], self.stride, factor)
                scale(&self.reward_recent[cell, 0], self.stride, factor)
                scale(&self.feature_sum[cell, 0], self.stride, factor)
        scale(&self.totals[0, 0], 4 * self.totals.shape[0], factor)

    cdef double penalty(self, const double *weights) noexcept nogil:
        """The penalty term of the ridge loss at these weights."""
        cdef Py_ssize_t j
        cdef double total = self.k.dot(weights, &self.penalty_vector[0], self.stride)**2
        for j in range(self.p):
            total += self.diagonal[j] * weights[j] * weights[j]
        return total

    cdef void fill_prior_inverse(self) noexcept nogil:
        """Compute `prior_inverse` from the penalty."""
        cdef Py_ssize_t i
        if self.penalty_vector[self.p - 1]:
            self.factorise(-1)
            self.cholesky.invert(&self.prior_inverse[0])
            return
        for i in range(self.p):
            self.prior_inverse[entry(i, i)] = 1 / self.diagonal[i]

    cdef double explained(self, Py_ssize_t cell, const double *weights) noexcept nogil:
        """The dot product of `weights` with a cell's sum of features times rewards."""
        return (self.k.dot(weights, &self.reward_sum[cell, 0], self.stride)
                + self.k.dot(weights, &self.reward_recent[cell, 0], self.stride))

    cdef void factorise(self, Py_ssize_t cell) noexcept nogil:
        """Factorise a cell's Gram matrix plus the penalty. Cell -1 stands for an empty one."""
        cdef double *matrix = workspace(self.cholesky)
        if cell < 0:
            memset(matrix, 0, self.size * sizeof(double))
        else:
            memcpy(matrix, &self.gram[cell, 0], self.size * sizeof(double))
        if self.stride > 1 and cell >= 0:
            self.k.rank_k(&self.recent[cell, 0, 0], self.count[cell] % BATCH, self.stride,
                          matrix)
        if self.stride > 1 and self.penalty_vector[self.p - 1]:
            self.k.rank_k(&self.penalty_vector[0], 1, self.stride, matrix)
        self.cholesky.factorise(&self.diagonal[0])

    cdef void bound_norms(self, Py_ssize_t cell) noexcept nogil:
        """Set `norm_bound`. No eigenvalue exceeds the largest absolute row sum (Gershgorin)."""
        cdef Py_ssize_t i, j
        cdef double total, most = 0
        for i in range(self.p):
            total = 0
            for j in range(self.p):
                total += fabs(self.inverse[cell, symmetric_entry(i, j)])
            most = max(most, total)
        self.norm_bound[cell] = 1.001 * sqrt(most)

    cdef void refresh(self, Py_ssize_t cell) noexcept nogil:
        """Compute the inverse and the solution afresh from the sums."""
        cdef Py_ssize_t stride = self.stride
        cdef double *inverse = &self.inverse[cell, 0]
        if stride == 1:
            self.reward_sum[cell, 0] += self.reward_recent[cell, 0]
            self.reward_recent[cell, 0] = 0
            inverse[0] = 1 / (self.gram[cell, 0] + self.diagonal[0])
            self.solution[cell, 0] = inverse[0] * self.reward_sum[cell, 0]
            return
        self.k.axpy(1.0, &self.reward_recent[cell, 0], stride, &self.reward_sum[cell, 0])
        memset(&self.reward_recent[cell, 0], 0, stride * sizeof(double))
        self.factorise(cell)
        self.cholesky.invert(inverse)
        self.bound_norms(cell)
        self.k.multiply(inverse, &self.reward_sum[cell, 0], stride, &self.solution[cell, 0])

    def solve_afresh(self):
        self.refit()
        while self.n_stale:
            self.refresh_next_stale()

    def counts(self):
        """The number of samples in each (group, level)."""
        samples = np.asarray(self.totals)[:, SAMPLES]
        return samples.round().astype(np.int64).reshape(self.groups, self.levels)

    def full_gram(self, Py_ssize_t group, Py_ssize_t level):
        """One regression's whole block-diagonal matrix, ridge included."""
        cdef Py_ssize_t block, cell, i, j, p = self.p
        if not (0 <= group < self.groups and 0 <= level < self.levels):
            raise IndexError("no such regression")
        cdef double[::1] packed = zeros(self.size)
        cdef double[:, ::1] full = zeros(self.blocks * p, self.blocks * p)
        for block in range(self.blocks):
            cell = self.cell(group, level, block)
            packed[:] = self.gram[cell]
            if p > 1:
                self.k.rank_k(&self.recent[cell, 0, 0], self.count[cell] % BATCH,
                              self.stride, &packed[0])
                self.k.rank_k(&self.penalty_vector[0], 1, self.stride, &packed[0])
            for i in range(p):
                for j in range(p):
                    full[block * p + i, block * p + j] = packed[symmetric_entry(i, j)]
                full[block * p + i, block * p + i] += self.diagonal[i]
        return np.asarray(full)

    def _numbers(self):
        return {
            "gram": self.gram, "inverse": self.inverse, "solution": self.solution,
            "reward_sum": self.reward_sum, "reward_recent": self.reward_recent,
            "feature_sum": self.feature_sum, "recent": self.recent, "totals": self.totals,
        }

    def nbytes(self):
        return self.cholesky.nbytes() + total_bytes(
            self.count, self.changed, self.stale, self.next_changed, self.prior_inverse,
            self.norm_bound, self.diagonal, self.penalty_vector, *self._numbers().values())

    def export(self, saved):
        # The key "ridge.prior" holds `prior_inverse`.
        saved["ridge"] = np.array([self.ridge, self.refitted], float)
        saved["ridge.penalty"] = np.array([self.diagonal, self.penalty_vector])
        saved["ridge.prior"] = np.array(self.prior_inverse)
        saved["ridge.top"] = np.array(self.top)
        saved["ridge.changed"] = np.flatnonzero(self.changed)
        export_rows(saved, "ridge.count", self.count)
        for name, view in self._numbers().items():
            export_rows(saved, "ridge." + name, view)

    def restore(self, saved):
        ridge, refitted = checked_array(saved, "ridge", (2,))
        if not ridge > 0:
            raise ValueError("the ridge is not positive")
        self.ridge, self.refitted = ridge, bool(refitted)
        self.diagonal[:self.p] = ridge
        if "ridge.penalty" in saved:  # format 1 has the ridge alone
            diagonal, penalty_vector = checked_array(saved, "ridge.penalty", (2, self.stride))
            if (diagonal < 0).any() or not (diagonal + abs(penalty_vector))[:self.p].all():
                raise ValueError("the penalty is not positive")
            np.asarray(self.diagonal)[:] = diagonal
            np.asarray(self.penalty_vector)[:] = penalty_vector
        self.fill_prior_inverse()
        if "ridge.prior" in saved:
            np.asarray(self.prior_inverse)[:] = checked_array(saved, "ridge.prior", (self.size,))
        np.asarray(self.top)[:] = checked_array(saved, "ridge.top", (self.groups,), self.levels)
        restore_rows(saved, "ridge.count", self.count, 2**62)
        for name, view in self._numbers().items():
            restore_rows(saved, "ridge." + name, view)
        for cell in checked_array(saved, "ridge.changed", (None,), self.count.shape[0]).tolist():
            self.mark_changed(cell // (self.levels * self.blocks), cell)
