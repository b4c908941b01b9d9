"""Applies a `Bandit`'s updates, and runs the maintenance that falls due between them.

An update registers the action, opens any new columns, clips the reward and adds one row to the
regression. Maintenance re-estimates the penalties, decays old updates, evicts what is out of use
and rescales numbers. The regression is then solved from scratch, in pieces, by `work`.
"""

cimport cython
from libc.math cimport exp2, floor, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from mlmdp_fast.bandit.embedding cimport vectors_in, with_similarities
from mlmdp_fast.bandit.empirical_bayes cimport INTERCEPTS, min_penalty
from mlmdp_fast.bandit.feature_index cimport FREE, LEADING_COMPONENT, LINEAR, MAX_COLUMNS
from mlmdp_fast.bandit.interactions cimport (
    MAX_ACTION_COLUMNS, MAX_CROSS_TERMS, MAX_PRODUCTS, UNUSED,
)
from mlmdp_fast.bandit.parsing cimport export_values, restore_values
from mlmdp_fast.common.kernels cimport LARGEST
from mlmdp_fast.common.learner cimport end_plan
from mlmdp_fast.common.ridge cimport RESIDUAL, Ridge

import numpy as np

from mlmdp_fast.common.arrays import (
    checked_array, export_arrays, restore_arrays, total_bytes, zeros,
)
from mlmdp_fast.common.reward_clipping import memory_size

cdef enum:
    # This many first updates are kept. They are replayed, with better scales for the numbers,
    # whenever their count doubles.
    EARLY_UPDATES = 64
    DECAYS_PER_HALF_LIFE = 4
    RANGE_HALF_LIVES = 8  # after each such period, the reward range narrows to that period's

# Penalties are re-estimated when the number of updates has grown by this share, or by a half-life.
cdef double PENALTY_GROWTH = 0.2
# The prior standard deviation of the noise, as a share of the reward range. It weighs one update.
cdef double PRIOR_NOISE = 0.15
cdef double ROUNDING = 1e-9  # the tolerance in comparing rewards, as a share of their range


cdef double penalty_growth() noexcept:
    return PENALTY_GROWTH


@cython.final
cdef class Trainer(Learner):
    """Everything that a `Bandit` has learned.

    Of the counters that it inherits, `seen` counts all updates, and `stored` those that had
    features.
    """

    def __cinit__(self, **settings):
        self.context_columns = FeatureIndex(MAX_COLUMNS, False, self.half_life)
        self.action_columns = FeatureIndex(MAX_ACTION_COLUMNS, True, self.half_life)
        self.products, self.action_table, self.early_updates = Interactions(), ActionTable(), []
        self.priors = EmpiricalBayes(self.context_columns, self.action_columns, self.products)
        # The clipper gets a dummy regression, so it never restores a clipped reward in ours.
        self.clipper = RewardClipper(Ridge(1, 1, 1, 1, 1.0), zeros(memory_size(1)))
        self.lowest, self.highest = LARGEST, -LARGEST
        self.x, self.z, self.u = zeros(UNUSED + 1), zeros(MAX_ACTION_COLUMNS), zeros(MAX_PRODUCTS)
        self.weighted_x, self.hybrid = zeros(UNUSED + 1), HybridRidge(self.action_table)
        self.hybrid.own.open_column(0, self.priors.penalty(INTERCEPTS, 0))
        self.hybrid.shared.open_column(0, min_penalty())
        self.screen = InteractionScreen(self.context_columns, self.hybrid, self.products)

    cdef int update(self, dict context, object identifier, dict features, double reward,
                    double weight) except -1:
        """Learn one reward. `features` is None if the action's are not known.

        If this leaves the trainer `busy`, the caller must call `work` until it no longer is.
        """
        cdef double one = 1, old_span = self.clipper.span()
        cdef Py_ssize_t action_id = self.find_or_add_action(identifier, 1)
        self.context_columns.observe(context, self.seen)
        if features is not None:
            features = with_similarities(features, vectors_in(context))
            self.action_columns.observe(features, self.stored)
            self.stored += 1
        self.sync_columns()
        self.lowest, self.highest = min(self.lowest, reward), max(self.highest, reward)
        # The clipper keeps the action's id as its "block", and `needs_retry` reads it back.
        reward = self.clipper.clip(&one, action_id, 0, reward, 0)
        self.seen += 1
        # A batch ends the early updates, since its samples are not kept.
        if len(self.early_updates) + 1 == self.seen <= min(EARLY_UPDATES, self.half_life):
            self.early_updates.append((context, action_id, features, reward, weight))
        else:
            self.early_updates.clear()
        if self.seen == 1 or old_span > OUTLIER_FACTOR * self.clipper.span() or (
                self.early_updates and self.seen & (self.seen - 1) == 0):
            self.relearn(reward)
            if self.early_updates:  # this update was among those replayed
                return self.run_maintenance()
        self.add_to_regression(context, action_id, features, reward, weight)
        return self.run_maintenance()

    cdef Py_ssize_t find_or_add_action(self, object identifier, Py_ssize_t updates) except -1:
        """Return the action's id and count its updates. A new action may evict another."""
        cdef Py_ssize_t action_id = self.action_table.ids.get(identifier, -1)
        if action_id < 0:
            action_id = self.action_table.find_free()
            self.hybrid.reserve(0, 0, action_id + 1)
            if action_id < self.action_table.n:
                self.hybrid.drop_action(action_id)
            self.action_table.register(action_id, identifier)
            if self.screen.scores.shape[0] < self.hybrid.own.blocks:
                self.screen.sync()
            self.on_new += 1
            self.on_known -= 1
        self.on_known += updates
        self.action_table.usage[action_id] += updates
        return action_id

    cdef int add_to_regression(self, dict context, Py_ssize_t action_id, dict features,
                               double reward, double weight) except -1:
        cdef Py_ssize_t j, block = self.action_table.block_of[action_id]
        cdef double residual, root = sqrt(weight)
        cdef double *x = &self.x[0]
        self.context_columns.encode(context, &self.x[0])
        if features is None:
            self.mean_features(action_id, &self.z[0])
        else:
            self.action_columns.encode(features, &self.z[0])
        if weight != 1:
            x = &self.weighted_x[0]
            for j in range(self.hybrid.p):
                x[j] = root * self.x[j]
        self.products.expand(x, &self.z[0], self.hybrid.d, &self.u[0])
        residual = self.hybrid.add(action_id, x, &self.u[0], root * (reward - self.offset)) / root
        if block >= 0 and self.screen.has_pairs and not self.early_updates:
            self.screen.find_means()
            self.screen.add(block, &self.x[0], residual, weight, self.noise())
        return 0

    cdef void mean_features(self, Py_ssize_t action_id, double *z) noexcept:
        """Write the mean of z over an action's updates.

        If it has had none, or its id is -1, every feature is missing.
        """
        cdef Py_ssize_t k
        if action_id < 0 or not self.hybrid.feature_sums[action_id, 0] > 0:
            memcpy(z, &self.action_columns.all_missing[0],
                   self.action_columns.stride * sizeof(double))
            return
        cdef const double *sums = &self.hybrid.feature_sums[action_id, 0]
        cdef const int32_t *product_of = &self.products.of_action[0]
        cdef double inverse_count = 1 / sums[0]
        for k in range(self.action_columns.stride):
            z[k] = inverse_count * sums[product_of[k]] if product_of[k] >= 0 else 0

    cdef int sync_columns(self) except -1:
        """Bring the products and the regression into line with the columns closed and opened."""
        cdef Py_ssize_t j, k
        cdef FeatureIndex contexts = self.context_columns, actions = self.action_columns
        if not (contexts.closed or contexts.opened or actions.closed or actions.opened):
            return 0
        self.hybrid.reserve(contexts.stride, 0, 0)
        while contexts.closed:
            j = contexts.closed.pop()
            self.hybrid.erase_column(j)
            self.screen.erase_column(j)
            for product in self.products.release(j, False):
                self.hybrid.erase_product(product)
        while actions.closed:
            for product in self.products.release(actions.closed.pop(), True):
                self.hybrid.erase_product(product)
        while contexts.opened:
            j = contexts.opened.pop(0)
            self.hybrid.own.open_column(j, self.priors.penalty(self.priors.own_family(j), j))
            for k in range(actions.stride):
                if self.products.of_action[k] >= 0:
                    self.open_product(j, k)
        while actions.opened:
            k = actions.opened.pop(0)
            for j in range(contexts.stride):
                if contexts.kinds[j] != FREE:
                    self.open_product(j, k)
        return self.screen.sync()

    cdef int open_product(self, Py_ssize_t j, Py_ssize_t k) except -1:
        """Add x[j] * z[k] to the shared features, unless it is a cross term that may not be.

        Only linear columns and leading components get cross terms. Those with a component leave
        half of the room for the others.
        """
        cdef int left = self.context_columns.kinds[j], right = self.action_columns.kinds[k]
        cdef Py_ssize_t product, room = MAX_CROSS_TERMS // (1 if left == right == LINEAR else 2)
        if j and k and not (left in (LINEAR, LEADING_COMPONENT)
                            and right in (LINEAR, LEADING_COMPONENT)
                            and self.products.n_cross_terms < room):
            return 0
        if product := self.products.find_free():
            if product >= self.hybrid.d:  # grow by an eighth, since growing copies everything
                self.hybrid.reserve(0, min(product + 1 + product // 64 * 8, MAX_PRODUCTS), 0)
            self.products.assign(product, j, k)
            self.hybrid.shared.open_column(
                product, self.priors.penalty(self.priors.shared_family(product), j))
        return 0

    cdef int relearn(self, double offset) except -1:
        """Empty the regression, rescale the numbers, and replay the early updates if still kept."""
        cdef double reward, lowest = self.clipper.lowest(), highest = lowest + self.clipper.span()
        self.context_columns.update_scales(True)
        self.action_columns.update_scales(True)
        self.sync_columns()
        self.hybrid.decay(0)
        self.screen.decay(0)
        self.solve()
        self.offset = offset
        for context, action_id, features, reward, weight in self.early_updates:
            self.add_to_regression(
                context, action_id, features, min(max(reward, lowest), highest), weight)
        return 0

    cdef void solve(self) noexcept:
        """Solve the regression from scratch, without a pause for signals."""
        self.hybrid.begin_solving()
        while self.hybrid.continue_solving():
            pass

    cdef bint penalties_are_due(self) noexcept:
        return self.seen - self.last_penalty_update >= min(
            PENALTY_GROWTH * self.last_penalty_update, max(self.half_life, <double>EARLY_UPDATES))

    cdef bint update_penalties(self) except -1:
        """Take a penalty step, and return True, unless all rewards have been equal."""
        cdef double mean = self.hybrid.moments[0] / self.hybrid.total_weight + self.offset
        if not (self.noise() > 0 and self.hybrid.total_weight > 0):
            return False
        self.priors.update_penalties(self.hybrid, self.noise(), mean - self.clipper.lowest())
        return True

    cdef int run_maintenance(self) except -1:
        """Do whatever maintenance is due. Become `busy` if the regression must be solved again."""
        cdef bint decay_due = (
            DECAYS_PER_HALF_LIFE * (self.seen - self.last_decay) >= self.half_life
            and not self.early_updates)
        cdef bint eviction_due = self.seen % EVICTION_PERIOD == 0
        cdef bint penalties_due = self.penalties_are_due(), changed = decay_due or penalties_due
        if not (changed or eviction_due):
            return 0
        if penalties_due:
            self.update_penalties()
            self.last_penalty_update = self.seen
        if decay_due:
            self.decay()
        if eviction_due:
            changed |= self.evict()
        try:
            if not self.early_updates:
                self.context_columns.update_scales(False)
                self.action_columns.update_scales(False)
                changed |= bool(self.context_columns.closed or self.action_columns.closed)
                self.sync_columns()
                if eviction_due:
                    self.context_columns.open_tails()
                self.screen.open_pairs()
                self.sync_columns()
        finally:
            if changed:
                self.hybrid.begin_solving()
                self.busy = True
        return 0

    cdef void decay(self) noexcept:
        """Lower the samples' weights for the updates since the last time."""
        cdef double keep = exp2((self.last_decay - self.seen) / self.half_life)
        self.hybrid.decay(keep)
        self.screen.decay(keep)
        self.narrow_reward_range()
        self.last_decay = self.seen

    cdef bint evict(self) except -1:
        """Make an eviction pass. Return True if a block has moved."""
        self.context_columns.evict_unused()
        self.action_columns.evict_unused()
        self.on_new, self.on_known = self.on_new / 2, self.on_known / 2
        return self.reassign_blocks()

    cdef void narrow_reward_range(self) noexcept:
        """At the end of each period, fit the reward range and the offset to that period's rewards.

        The noise estimate grows with the range and with the rewards' distance from the offset.
        Without this, rewards of long ago would keep it high.
        """
        cdef double offset = min(max(self.offset, self.lowest), self.highest)
        cdef double period = max(RANGE_HALF_LIVES * self.half_life, <double>EARLY_UPDATES)
        if (floor(self.seen / period) > floor(self.last_decay / period)
                and self.lowest < self.highest):
            self.clipper.narrow(self.lowest, self.highest)
            self.hybrid.subtract_from_rewards(offset - self.offset)
            self.offset = offset
            self.lowest, self.highest = LARGEST, -LARGEST

    cdef void work(self) noexcept nogil:
        if not self.hybrid.continue_solving():
            end_plan(self)

    cdef int reassign_blocks(self) except -1:
        """Move blocks from idle actions to busy ones. Return True if any moved."""
        cdef Py_ssize_t j, block, product, action_id
        cdef list changed = self.action_table.reassign_blocks()
        for block in changed:
            action_id = self.action_table.block_owner[block]
            for j in range(self.hybrid.p):
                product = self.products.of_context[j]
                self.x[j] = 0 if product < 0 else (
                    self.hybrid.feature_sums[action_id, product]
                    / sqrt(self.hybrid.feature_sums[action_id, 0]))
            self.hybrid.init_block(block, &self.x[0])
            self.screen.clear_block(block)
        return len(changed) > 0

    cdef double noise(self) noexcept:
        """The estimated variance of the noise, which is 0 while all rewards are equal."""
        cdef double prior_noise = PRIOR_NOISE * self.clipper.span()
        return (max(self.hybrid.shared.totals[0, RESIDUAL], 0.0) + prior_noise * prior_noise) / (
            self.hybrid.total_weight + 1) if prior_noise else 0

    cdef bint needs_retry(self, Py_ssize_t action_id) noexcept:
        """Whether an action's data may hide a rare high reward.

        That is so if one of its rewards is being clipped, or if all of them were the lowest seen.
        """
        cdef Py_ssize_t side
        cdef double least = self.clipper.lowest() - self.offset + ROUNDING * self.clipper.span()
        for side in range(2):
            if self.clipper.sides[side].block == action_id and (
                    self.clipper.sides[side].stored < self.clipper.sides[side].reward):
                return True
        return self.hybrid.reward_sums[action_id] < least * self.hybrid.feature_sums[action_id, 0]

    def nbytes(self):
        parts = (self.context_columns, self.action_columns, self.products, self.action_table,
                 self.hybrid, self.screen)
        return sum([part.nbytes() for part in parts]) + total_bytes(self.x, self.z, self.u)

    def export(self):
        """Return metadata and named arrays.

        Files call the trainer "pupil", the clipper "fence" and the action table "roster".
        """
        saved = Learner.export(self)
        saved["pupil"] = np.array([self.offset, self.on_new, self.on_known])
        saved["pupil.range"] = np.array([self.lowest, self.highest])
        saved["pupil.times"] = np.array([self.last_decay, self.last_penalty_update], np.int64)
        export_arrays(saved, "", {"fence": self.clipper.memory})
        for part in (self.products, self.hybrid, self.priors, self.screen):
            part.export(saved)
        return {
            "contexts": self.context_columns.export(saved, "contexts"),
            "actions": self.action_columns.export(saved, "actions"),
            "roster": self.action_table.export(saved),
            "early": [(export_values(context), action_id, export_values(features), *rest)
                      for context, action_id, features, *rest in self.early_updates],
        }, saved

    def restore(self, saved, metadata):
        Learner.restore(self, saved, False)
        self.offset, self.on_new, self.on_known = checked_array(saved, "pupil", (3,))
        self.lowest, self.highest = checked_array(saved, "pupil.range", (2,))
        self.last_decay, self.last_penalty_update = checked_array(
            saved, "pupil.times", (2,), self.seen + 1)
        restore_arrays(saved, "", {"fence": self.clipper.memory})
        self.context_columns.restore(saved, "contexts", metadata["contexts"])
        self.action_columns.restore(saved, "actions", metadata["actions"])
        self.action_table.restore(saved, metadata["roster"])
        self.hybrid.restore(saved, MAX_COLUMNS, MAX_PRODUCTS)
        self.products.restore(
            saved, self.hybrid.d, self.context_columns.stride, self.action_columns.stride)
        self.priors.restore(saved)
        if self.context_columns.stride > self.hybrid.p or self.clipper.sides[0].levels or (
                self.clipper.sides[1].levels):
            raise ValueError("the parts do not fit together")
        for j in range(self.context_columns.stride):
            if self.context_columns.kinds[j] != FREE and self.products.of_context[j] < 0:
                raise ValueError("a column has no shared weight")
        self.screen.restore(saved)
        for context, action_id, features, reward, *rest in metadata["early"]:
            (weight,) = rest or [1]  # files before release 0.7.0 have no weights
            if action_id not in range(self.action_table.n) or not 0 < weight <= LARGEST:
                raise ValueError("an early update's action or weight is out of range")
            features = None if features is None else restore_values(features)
            self.early_updates.append(
                (restore_values(context), action_id, features, float(reward), float(weight)))
