"""Backward induction and the storing of samples, for every agent with fixed features.

This is the outer loop of Algorithm 3 in Vial et al., Improved Algorithms for Misspecified Linear
Markov Decision Processes, which the core calls "the paper". docs/methods/published-algorithms.md
restates it.

    Policy update
      Engine.replan              starts a plan, and has the changed inverses rounded
      Engine.work                runs the loop over the steps h = H, ..., 1
      Engine.value_next_states   computes V_{h+1} at the next states of step h's samples
      Engine.fit                 regresses r + V_{h+1}, which gives step h's weights
    Policy execution
      Engine.choose              returns the action pi_h(s)
      Engine.learn               adds a transition to the set Psi_{h,l} that the rule names

A `Rule` supplies what differs between algorithms: for Sup-LSVI-UCB it is Algorithm 4, in
rules/phased_elimination.pyx. `Ridge` holds the Gram matrices, `SampleStore` the next states, and
`Plan` the rounded inverses and weights.
"""

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.math cimport exp2
from libc.string cimport memcmp, memcpy

from mlmdp_fast.common.kernels cimport TOLERANCE, matrix_size, stride_of
from mlmdp_fast.common.learner cimport MOST_HALF_LIVES, WORK_CHUNK, count_transitions, end_plan
from mlmdp_fast.common.outliers cimport Moment, OutlierFilter
from mlmdp_fast.common.states cimport open_window, row_at
from mlmdp_fast.lsvi.incremental.certificates cimport FEW_STATES
from mlmdp_fast.lsvi.plan cimport group_of
from mlmdp_fast.lsvi.rescaling cimport rescale_store, rescale_sums
from mlmdp_fast.lsvi.rule cimport CONTINUES, ENDS_EARLY, ENDS_ON_TIME, MOST_LEVELS
from mlmdp_fast.lsvi.sample_store cimport ENDED

import numpy as np

from mlmdp_fast.common.arrays import require_memory
from mlmdp_fast.common.ridge import cell_bytes

cdef enum:
    DECAYS_PER_HALF_LIFE = 4
    WINDOW = 8192  # stored states are valued this many numbers at a time, which fit in the cache


def fixed_bytes(horizon, groups, levels, blocks, p):
    """An upper bound on the memory of an engine whose stores are empty."""
    stride = stride_of(p)
    planned = 8 + 8 * matrix_size(stride)
    return (groups * levels * (blocks * (cell_bytes(p) + planned) + 32)
            + (horizon + 1) * levels * blocks * stride * 8
            + 16 * stride * (stride + 2) + 3 * planned + groups * (8192 + 24 * stride)
            + 8 * horizon)


cdef class Engine(Learner):
    """Holds the regressions, the sample stores and the plan of one agent, and its rule.

    Steps form groups that share their samples: one group for each step, or one for all steps if
    `pooled`. Each group has a store of the states that followed its samples. `after_end_reward` is
    what each remaining step pays after an episode has ended early. With a `half_life`, in episodes,
    the weights of all samples decay every `decay_every` episodes.

    `policy_version` changes whenever an action might change, and `store_version` whenever the
    decision to keep a sample might. The episode loop caches both kinds of decision by them.

    An `incremental` engine has Sup-LSVI-UCB's rule, and plans its larger stores through
    `Certificates`.

    A plan is made in pieces. It has reached step `plan_step`, and state `next_to_value` of that
    step's store. It skips work whose inputs are as they were in the last plan, by three flags:

    - `next_weights_changed`: the value function of step `plan_step` + 1 has changed.
    - `values_changed`: so has the value of a stored state, and every cell of this step is solved.
    - `refit_all`: every cell of every step is solved, whatever has changed.
    """

    def __cinit__(self, Rule rule not None, *, horizon, levels, blocks, p, ridge, seed,
                  random_ties, pooled=False, replan_growth=0.0, grid=0.0, after_end_reward=0.0,
                  half_life=None, incremental=False, OutlierFilter outliers=None):
        if not (min(horizon, levels, blocks, p) >= 1 and levels <= MOST_LEVELS and ridge > 0):
            raise ValueError("sizes and ridge must be positive")
        if outliers is not None and outliers.width >= p:
            raise ValueError("the filter of outliers does not fit the features")
        groups = 1 if pooled else horizon
        require_memory(fixed_bytes(horizon, groups, levels, blocks, p), "the agent",
                       "use fewer features, actions or levels, or a shorter horizon")
        self.ridge = Ridge(groups, levels, blocks, p, ridge)
        self.plan = Plan(self.ridge, horizon, grid, horizon == 1 and not rule.needs_plan)
        rule.attach(self.plan, self.random)
        self.rule, self.outliers = rule, outliers
        self.p, self.blocks, self.levels, self.size = p, blocks, levels, self.ridge.size
        rule.after_end_reward = after_end_reward
        rule.keeps_end_edges |= after_end_reward != 0
        self.decay_every = 0 if half_life is None else max(int(half_life / DECAYS_PER_HALF_LIFE), 1)
        self.store_list = [SampleStore(self.ridge.stride, levels, blocks) for _ in range(groups)]
        self.certificate_list, self.incremental = [], incremental and p > 1
        self.plan_step = -1
        self.stores = <PyObject **>PyMem_Calloc(2 * groups, sizeof(PyObject *))
        if self.stores == NULL:
            raise MemoryError()
        self.certificates, rule.stores = self.stores + <Py_ssize_t>groups, self.stores
        for group, store in enumerate(self.store_list):
            self.stores[<Py_ssize_t>group] = <PyObject *>store

    def __dealloc__(self):
        PyMem_Free(self.stores)

    cdef bint plan_is_due(self, Py_ssize_t step) noexcept nogil:
        """Whether the store, or the run, has grown by the fraction `replan_growth`.

        The run counts too, because a nearly full store may never grow by that much.
        """
        cdef int64_t new = self.stored - self.stored_at_plan
        if self.plan.live:
            return False
        return self.needs_full_plan or step == 0 and new > 0 and (
            new >= self.replan_growth * self.stored_at_plan
            or self.seen - self.seen_at_plan >= self.replan_growth * self.recent_transitions())

    cdef double recent_transitions(self) noexcept nogil:
        """The number of transitions before the last plan, counted back about one half-life."""
        if self.episodes <= self.half_life:
            return self.seen_at_plan
        return self.seen_at_plan * self.half_life / self.episodes

    cdef void decay(self) noexcept nogil:
        """Lower the weight of every sample, and drop the next states that weigh too little."""
        cdef Py_ssize_t group
        cdef double factor = exp2(-self.decay_every / self.half_life)
        cdef double least_weight = exp2(-<double>MOST_HALF_LIVES) * (1 - TOLERANCE)
        self.ridge.decay(factor)
        for group in range(self.ridge.groups):
            (<SampleStore>self.stores[group]).decay(factor, least_weight)
        self.rule.decay(factor)
        self.ridge.refit()
        self.store_version += 1
        self.policy_version += self.plan.live

    cdef void replan(self) noexcept nogil:
        """Start backward induction at the last step. `work` carries it out."""
        cdef Py_ssize_t group
        self.refit_all = self.rule.begin_plan(<int64_t>min(<double>self.episodes, self.half_life))
        self.refit_all |= self.plan.pooled or self.needs_full_plan
        if self.ridge.refitted:
            self.ridge.refitted, self.refit_all = False, True
            self.plan.copy_matrix(&self.ridge.prior_inverse[0], &self.plan.prior_inverse[0])
            for group in range(self.ridge.groups):
                (<SampleStore>self.stores[group]).states.forget_norms()
        for group in range(self.ridge.groups):
            self.plan.copy_inverses(group)
        self.plan_step, self.next_to_value, self.busy = self.plan.horizon - 1, 0, True
        self.next_weights_changed = self.values_changed = False

    cdef void work(self) noexcept nogil:
        """Refresh one stale regression, or continue backward induction for one piece of work."""
        cdef Py_ssize_t group, spent, effort = 0
        cdef PyObject *store
        if self.ridge.n_stale:
            self.ridge.refresh_next_stale()
            self.busy = self.ridge.n_stale > 0
            return
        while self.plan_step >= 0 or self.rule.blocks_left:
            if effort >= WORK_CHUNK:
                return
            if self.rule.blocks_left:
                self.rule.fit_block(self.plan_step + 1)
                effort += self.size * self.p
                continue
            store = self.stores[group_of(self.plan, self.plan_step)]
            spent = self.rule.back_up(self.plan_step, <SampleStore>store)
            if spent:
                effort += spent
                self.plan_step -= 1
                continue
            effort += self.value_next_states(<SampleStore>store)
            if not self.next_to_value:
                self.fit(<SampleStore>store)
                effort += self.plan.per_step * self.size + (<SampleStore>store).n_edges * self.p
        for group in range(self.ridge.groups):
            self.ridge.clear_changed(group)
        self.policy_version += 1
        end_plan(self)

    cdef Py_ssize_t value_next_states(self, SampleStore store) noexcept nogil:
        """Value the next window of a store's states, and return the multiplications spent.

        `next_to_value` returns to 0 once all states have their values.
        """
        cdef Py_ssize_t level, step = self.plan_step + 1, first = self.next_to_value
        cdef Py_ssize_t last, n = store.states.n, rows = store.states.n_rows * self.ridge.stride
        cdef PyObject *certificates = self.certificates[group_of(self.plan, self.plan_step)]
        if step == self.plan.horizon or n == 0:
            return 0
        if certificates != NULL:
            if not (first or self.next_weights_changed
                    or (<Certificates>certificates).needs_update()):
                return 0
            self.values_changed = True
            self.next_to_value = not (<Certificates>certificates).update(first == 0)
            return self.next_to_value * WORK_CHUNK + (<Certificates>certificates).effort
        if not self.next_weights_changed and store.n_valued == n:
            return 0
        last = n if rows <= WINDOW else min(first + max(WINDOW * n // rows, 1), n)
        open_window(store.states, first, last)
        if self.rule.frozen or not self.rule.applies_pending:
            self.plan.apply_pending(store.states, first, last)
        self.rule.values(store.states, step, self.plan.pooled and step < self.plan.horizon - 1,
                         &store.values[1] if self.values_changed else &store.new_values[1])
        if not self.values_changed:
            self.values_changed = first < store.n_valued and memcmp(
                &store.new_values[first + 1], &store.values[first + 1],
                (min(last, store.n_valued) - first) * sizeof(double)) != 0
            memcpy(&store.values[first + 1], &store.new_values[first + 1],
                   (last - first) * sizeof(double))
        self.next_to_value = last
        if last == n:
            store.n_valued, self.next_to_value = n, 0
            for level in range(self.ridge.levels):
                store.updates[level] = 0
        return (store.states.stop - store.states.start) * self.size * self.ridge.levels

    cdef void fit(self, SampleStore store) noexcept nogil:
        """Regress at `plan_step`, in the cells whose inputs have changed, and go one step back."""
        cdef Py_ssize_t step = self.plan_step, group = group_of(self.plan, step)
        cdef bint refit_all = self.refit_all or self.values_changed
        self.next_weights_changed = refit_all or self.ridge.first_changed[group] >= 0
        if self.next_weights_changed:
            store.values[ENDED] = self.rule.reward_after_end() * (self.plan.horizon - 1 - step)
            if self.certificates[group] != NULL:
                (<Certificates>self.certificates[group]).fit(refit_all)
            else:
                self.rule.fit(step, store, refit_all)
        self.plan_step, self.values_changed = step - 1, False

    cdef bint expect_batch(self, Py_ssize_t updates) noexcept nogil:
        """Defer the inversions to the end of a batch if that is cheaper than rank-one updates.

        One inversion costs about as much as p / 2 updates. With p up to 8 a matrix is a single
        tile, and its updates cost almost nothing.
        """
        self.ridge.deferring = self.rule.admits_all and self.p > 8 and (
            updates >= max(self.p // 2, 32) * self.ridge.count.shape[0])
        return self.ridge.deferring

    cdef Py_ssize_t choose(self, States here, Py_ssize_t step) noexcept nogil:
        self.rule.score(here, step)
        return self.pick(here, self.rule.tie_scale)

    cdef ActionEstimate evaluate_state(self, States here, Py_ssize_t step) noexcept nogil:
        self.rule.score(here, step)
        return ActionEstimate(self.rule.value, 0.0, self.rule.phase)

    cdef ActionEstimate describe(self, States here, Py_ssize_t slot,
                                 Py_ssize_t step) noexcept nogil:
        return self.rule.describe(here, slot, step)

    cdef int learn(self, States here, Py_ssize_t slot, double reward, States following,
                   Py_ssize_t step) except -1 nogil:
        cdef unsigned long long levels
        cdef Py_ssize_t level
        if self.rule.frozen:
            return False
        if step == 0 and decay_is_due(self):
            self.decay()
            # `admit` reads this block's inverses, so they cannot be left stale.
            for level in range(self.ridge.levels):
                self.ridge.refresh_if_stale(self.ridge.cell(0, level, here.block_of[slot]))
        levels = self.rule.admit(here, slot, step)
        if not self.has_outlier(here, reward, following, step, levels != 0) and levels:
            self.store_sample(<SampleStore>self.stores[group_of(self.plan, step)], here, slot,
                              reward, following, step, levels)
        count_transitions(self, 1, step == 0)
        self.busy = self.ridge.n_stale > 0
        return levels != 0

    cdef bint has_outlier(self, States here, double reward, States following, Py_ssize_t step,
                          bint admitted) noexcept nogil:
        """Whether to leave a transition out. A bandit's rule clips rewards, so it keeps them all.

        Only admitted samples are counted, because the episode loop skips the others.
        """
        cdef Py_ssize_t j
        cdef Moment now = Moment(self.episodes + (step == 0), step)
        cdef bint found, is_last = step == self.horizon - 1
        if self.outliers is None:
            return False
        if not admitted:
            self.outliers.look_at_reward(reward, now)
            return False
        if is_last and not self.plan.pooled:  # the next observation is not used
            found = self.outliers.screen(here, reward, None, now, is_last, self.stored)
        else:
            found = self.outliers.screen(here, reward, following, now, is_last, self.stored)
        if self.horizon == 1:
            return False
        for j in range(self.outliers.width + 1 if self.outliers.corrects else 0):
            if self.outliers.corrections[j]:
                self.rescale(j if j < self.outliers.width else -1,
                             self.outliers.scales[j].last_outlier, self.outliers.corrections[j])
        if self.outliers.corrects:
            self.ridge.refit()
            self.store_version += 1
        return found

    cdef void rescale(self, Py_ssize_t column, double old, double new) noexcept nogil:
        cdef Py_ssize_t group
        rescale_sums(self.ridge, column, new / old)
        for group in range(self.ridge.groups):
            rescale_store(<SampleStore>self.stores[group], column, new / old)
        self.rule.rescale(column, old, new)

    cdef int store_sample(self, SampleStore store, States here, Py_ssize_t slot, double reward,
                          States following, Py_ssize_t step,
                          unsigned long long levels) except -1 nogil:
        """Add a sample to each level whose bit is set in `levels`, and record its next state.

        All allocation comes first, so a MemoryError leaves the agent as it was.
        """
        cdef Py_ssize_t level, cell, state = ENDED, splits = 0, group = group_of(self.plan, step)
        cdef Py_ssize_t block = here.block_of[slot], top = self.ridge.top[group]
        cdef const double *x = row_at(here, slot)
        cdef bint continues = self.plan.pooled or step < self.plan.horizon - 1
        cdef bint ended = following.n == 0 or not continues
        cdef bint has_edge = continues and (not ended or self.rule.keeps_end_edges)
        if self.rule.shares_levels:
            while levels >> (top + splits + 1):
                splits += 1
        if has_edge or splits and store.n_edges:
            store.make_room(1, following.n_rows, following.n_slots,
                            self.ridge.levels + (splits * store.edges_at(top) if splits else 0))
            self.rule.make_room(store, following.n_slots)
        if has_edge and self.incremental and (
                (<Certificates>self.certificates[group]).lacks_room(following.n_slots)
                if self.certificates[group] != NULL else store.states.n >= FEW_STATES):
            with gil:
                self.ensure_certificates(group, following.n_slots)
        # Nothing below can fail.
        for level in range(top, top + splits):
            self.ridge.split_top(group)
            store.copy_level(level)
            if self.cached_slots(step):
                (<SampleStore>self.stores[max(group - 1, 0)]).states.forget_norms()
        reward = self.rule.before_store(
            here, slot, levels, reward,
            CONTINUES if not ended
            else ENDS_EARLY if step < self.plan.horizon - 1 else ENDS_ON_TIME)
        if not ended:
            state = store.intern(following)
        for level in range(self.ridge.levels):
            if levels >> level & 1:
                self.ridge.add(group, level, block, x, reward)
                cell = level * self.ridge.blocks + block
                if has_edge and self.certificates[group] != NULL:
                    (<Certificates>self.certificates[group]).link(cell, state, x, reward)
                elif has_edge:
                    store.link(cell, state, x, 1, reward)
                if group and self.certificates[group - 1] != NULL:
                    (<Certificates>self.certificates[group - 1]).note_sample(level, block)
                elif self.cached_slots(step):
                    self.plan.downdate_norms(
                        <SampleStore>self.stores[max(group - 1, 0)], level, block)
        self.stored += 1
        self.store_version += 1
        self.policy_version += self.plan.live
        return 0

    cdef int ensure_certificates(self, Py_ssize_t group, Py_ssize_t n_slots) except -1:
        """Make sure that a store has certificates, with room for a state of this many slots."""
        cdef Certificates certificates
        if self.certificates[group] != NULL:
            return (<Certificates>self.certificates[group]).reserve(n_slots)
        certificates = Certificates(self.plan, self.store_list[group], group, self.rule.alpha)
        certificates.reserve(max(n_slots, certificates.store.most_actions()))
        self.certificate_list.append(certificates)
        self.certificates[group] = <PyObject *>certificates
        certificates.store.states.forget_norms()
        certificates.store.n_valued = 0
        return 0

    cdef Py_ssize_t cached_slots(self, Py_ssize_t step) noexcept nogil:
        if self.plan.pooled:
            return (<SampleStore>self.stores[0]).states.n_slots
        return (<SampleStore>self.stores[step - 1]).states.n_slots if step else 0

    def current_alpha(self):
        return self.rule.current_alpha()

    def freeze(self):
        cdef Py_ssize_t group
        Learner.freeze(self)
        self.rule.frozen, self.incremental = True, False
        for group in range(self.ridge.groups):
            self.certificates[group] = NULL
        self.certificate_list = []
        self.policy_version += 1

    def _regression_of_level(self, top):
        """The index of each level's regression. The ladder's levels above `top` share that one."""
        levels = np.arange(self.ridge.levels)
        return np.minimum(levels, top) if self.rule.shares_levels else levels

    def counts(self):
        counts = self.ridge.counts()
        return np.array([row[self._regression_of_level(top)]
                         for row, top in zip(counts, self.ridge.top)])

    def weights(self, step):
        top = np.asarray(self.plan.top)[group_of(self.plan, step)]
        self.rule.write_weights([step])
        return self.plan.step_weights(step)[self._regression_of_level(top)]

    def grams(self, step):
        group = group_of(self.plan, step)
        levels = self._regression_of_level(np.asarray(self.ridge.top)[group])
        require_memory(16 * len(levels) * (self.ridge.p * self.ridge.blocks)**2,
                       "the Gram matrices", "look at the agent with explain instead")
        return np.array([self.ridge.full_gram(group, level) for level in levels])

    def most_actions(self):
        return max([store.most_actions() for store in self.store_list])

    def nbytes(self):
        parts = [self.ridge, self.plan, self.rule, *self.store_list, *self.certificate_list]
        return sum([part.nbytes() for part in [*parts, self.outliers] if part is not None])

    def export(self):
        saved = Learner.export(self)
        self.rule.export(saved)
        self.ridge.export(saved)
        if self.outliers is not None:
            self.outliers.export(saved)
        self.rule.write_weights(range(self.plan.horizon))
        self.plan.export(saved)
        for group, store in enumerate(self.store_list):
            self.plan.apply_pending((<SampleStore>store).states, 0, (<SampleStore>store).states.n)
            store.export(saved, f"store{group}.")
        return saved

    def restore(self, saved, row_per_slot):
        Learner.restore(self, saved, row_per_slot)
        self.rule.frozen = self.frozen
        self.rule.restore(saved)
        self.ridge.restore(saved)
        if self.outliers is not None:
            self.outliers.restore(saved)
        self.plan.restore(saved)
        for group, store in enumerate(self.store_list):
            store.restore(saved, f"store{group}.", row_per_slot)
            self.rule.make_room(store, store.most_actions())
            if (self.incremental and not self.frozen and group < self.plan.horizon - 1
                    and (<SampleStore>store).states.n >= FEW_STATES):
                self.ensure_certificates(group, 0)
