"""The engine of every agent with fixed features: learn, plan by backward induction, choose."""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport exp2
from libc.string cimport memcmp, memcpy

from mlmdp_fast.kernels cimport TOLERANCE, matrix_size, stride_of
from mlmdp_fast.learner cimport LIVES, count_transitions
from mlmdp_fast.plan cimport group_of
from mlmdp_fast.rule cimport ENDS_EARLY, ENDS_ON_TIME, GOES_ON, MOST_LEVELS
from mlmdp_fast.states cimport row_at
from mlmdp_fast.store cimport ENDED

import numpy as np

from mlmdp_fast.arrays import require_memory, take
from mlmdp_fast.ridge import cell_bytes

cdef enum:
    FADES = 4  # in a half-life


def fixed_bytes(horizon, groups, levels, blocks, p):
    """An upper bound on the memory of an engine whose stores are empty."""
    stride = stride_of(p)
    planned = 8 + 8 * matrix_size(stride)
    return (groups * levels * (blocks * (cell_bytes(p) + planned) + 32)
            + (horizon + 1) * levels * blocks * stride * 8
            + 16 * stride * (stride + 1) + 3 * planned + groups * (8192 + 16 * stride)
            + 8 * horizon)


cdef class Engine(Learner):
    """Statistics, stores and a plan, under one rule.

    Steps form groups: one each, or one for all if `pooled`. A group's store keeps the states
    that followed its samples. `idle_reward` is what each step after an early end is worth.
    `policy_version` changes whenever an action might, and `store_version` whenever a sample's
    admission might. With a `half_life`, in episodes, all weights fade every so often.
    """

    def __cinit__(self, Rule rule not None, *, horizon, levels, blocks, p, ridge, seed,
                  random_ties, pooled=False, replan_growth=0.0, grid=0.0, idle_reward=0.0,
                  half_life=None):
        if not (min(horizon, levels, blocks, p) >= 1 and levels <= MOST_LEVELS and ridge > 0):
            raise ValueError("sizes and ridge must be positive")
        groups = 1 if pooled else horizon
        require_memory(fixed_bytes(horizon, groups, levels, blocks, p), "the agent",
                       "use fewer features, actions or levels, or a shorter horizon")
        self.ridge = Ridge(groups, levels, blocks, p, ridge)
        self.plan = Plan(self.ridge, horizon, grid, horizon == 1 and not rule.needs_plan)
        rule.attach(self.plan, self.random)
        self.rule = rule
        self.p, self.blocks, self.levels, self.size = p, blocks, levels, self.ridge.size
        rule.idle_reward = idle_reward
        rule.links_ends |= idle_reward != 0
        self.fade_every = 0 if half_life is None else max(int(half_life / FADES), 1)
        self.store_list = [Store(self.ridge.stride, levels, blocks) for _ in range(groups)]
        self.stores = <PyObject **>PyMem_Malloc(groups * sizeof(PyObject *))
        if self.stores == NULL:
            raise MemoryError()
        for group, store in enumerate(self.store_list):
            self.stores[<Py_ssize_t>group] = <PyObject *>store

    def __dealloc__(self):
        PyMem_Free(self.stores)

    cdef bint plan_is_due(self, Py_ssize_t step) noexcept nogil:
        """A nearly full store may never grow by enough, so growth of the run counts too."""
        cdef int64_t new = self.stored - self.stored_at_plan
        if self.plan.live:
            return False
        return self.unplanned or step == 0 and new > 0 and (
            new >= self.replan_growth * self.stored_at_plan
            or self.seen - self.seen_at_plan >= self.replan_growth * self.remembered())

    cdef double remembered(self) noexcept nogil:
        """The transitions before the last plan, back to about one half-life."""
        if self.episodes <= self.half_life:
            return self.seen_at_plan
        return self.seen_at_plan * self.half_life / self.episodes

    cdef void fade(self) noexcept nogil:
        cdef Py_ssize_t group
        cdef double keep = exp2(-self.fade_every / self.half_life)
        self.ridge.fade(keep)
        for group in range(self.ridge.groups):
            (<Store>self.stores[group]).fade(keep, exp2(-<double>LIVES) * (1 - TOLERANCE))
        self.rule.fade(keep)
        self.ridge.renew()
        self.store_version += 1
        self.policy_version += self.plan.live

    cdef void replan(self) noexcept nogil:
        cdef Py_ssize_t group, step, last = self.plan.horizon - 1
        cdef bint pooled = self.plan.pooled, moved = False, revalued
        cdef bint everything = self.rule.begin_plan(
            <int64_t>min(<double>self.episodes, self.half_life)) or pooled or self.unplanned
        if self.ridge.rescaled:
            self.ridge.rescaled, everything = False, True
            self.plan.copy_matrix(&self.ridge.prior[0], &self.plan.prior[0])
            for group in range(self.ridge.groups):
                (<Store>self.stores[group]).states.forget_norms()
        for group in range(self.ridge.groups):
            self.plan.publish(group)
        for step in range(last, -1, -1):
            # `moved`: the values of step + 1 are another function than in the last plan.
            group = group_of(self.plan, step)
            revalued = False
            if step < last and (moved or (<Store>self.stores[group]).n_valued
                                < (<Store>self.stores[group]).states.n):
                revalued = self.revalue(<Store>self.stores[group], step + 1,
                                        pooled and step + 1 < last)
            moved = everything or revalued or self.ridge.first_changed[group] >= 0
            if moved:
                (<Store>self.stores[group]).values[ENDED] = self.rule.idle() * (last - step)
                self.rule.fit(step, <Store>self.stores[group], everything or revalued)
        for group in range(self.ridge.groups):
            self.ridge.clear_marks(group)
        self.policy_version += 1
        Learner.replan(self)

    cdef bint revalue(self, Store store, Py_ssize_t step, bint same_norms) noexcept nogil:
        """Value a store's states at this step. True if an old state's value has changed."""
        cdef Py_ssize_t level, n = store.states.n
        cdef bint changed
        if n == 0:
            return False
        self.rule.values(store.states, step, same_norms, &store.new_values[1])
        changed = memcmp(&store.new_values[1], &store.values[1],
                         store.n_valued * sizeof(double)) != 0
        memcpy(&store.values[1], &store.new_values[1], n * sizeof(double))
        store.n_valued = n
        for level in range(self.ridge.levels):
            store.updates[level] = 0
        return changed

    cdef Py_ssize_t choose(self, States here, Py_ssize_t step) noexcept nogil:
        self.rule.score(here, step)
        return self.pick(here, self.rule.tie_scale)

    cdef Verdict appraise(self, States here, Py_ssize_t step) noexcept nogil:
        self.rule.score(here, step)
        return Verdict(self.rule.value, 0.0, self.rule.phase)

    cdef Verdict describe(self, States here, Py_ssize_t slot, Py_ssize_t step) noexcept nogil:
        return self.rule.describe(here, slot, step)

    cdef int learn(self, States here, Py_ssize_t slot, double reward, States following,
                   Py_ssize_t step) except -1 nogil:
        cdef unsigned long long levels
        if self.rule.frozen:
            return False
        if step == 0 and fade_is_due(self):
            self.fade()
        levels = self.rule.admit(here, slot, step)
        if levels:
            self.keep(<Store>self.stores[group_of(self.plan, step)], here, slot, reward,
                      following, step, levels)
        count_transitions(self, 1, step == 0)
        return levels != 0

    cdef int keep(self, Store store, States here, Py_ssize_t slot, double reward,
                  States following, Py_ssize_t step, unsigned long long levels) except -1 nogil:
        cdef Py_ssize_t level, state = ENDED, splits = 0, group = group_of(self.plan, step)
        cdef Py_ssize_t block = here.block_of[slot], top = self.ridge.top[group]
        cdef const double *x = row_at(here, slot)
        cdef bint continues = self.plan.pooled or step < self.plan.horizon - 1
        cdef bint ended = following.n == 0 or not continues
        cdef bint linked = continues and (not ended or self.rule.links_ends)
        if self.rule.shares_levels:
            while levels >> (top + splits + 1):
                splits += 1
        if linked or splits and store.n_edges:
            store.make_room(1, following.n_rows, following.n_slots,
                            self.ridge.levels + (splits * store.edges_at(top) if splits else 0))
        # Nothing below can fail.
        for level in range(top, top + splits):
            self.ridge.split_top(group)
            store.copy_level(level)
            if self.cached_slots(step):
                (<Store>self.stores[max(group - 1, 0)]).states.forget_norms()
        reward = self.rule.take(
            here, slot, levels, reward,
            GOES_ON if not ended else ENDS_EARLY if step < self.plan.horizon - 1 else ENDS_ON_TIME)
        if not ended:
            state = store.intern(following)
        for level in range(self.ridge.levels):
            if levels >> level & 1:
                self.ridge.add(group, level, block, x, reward)
                if linked:
                    store.link(level * self.ridge.blocks + block, state, x, 1, reward)
                if self.cached_slots(step):
                    self.plan.shrink_norms(<Store>self.stores[max(group - 1, 0)], level, block)
        self.stored += 1
        self.store_version += 1
        self.policy_version += self.plan.live
        return 0

    cdef Py_ssize_t cached_slots(self, Py_ssize_t step) noexcept nogil:
        if self.plan.pooled:
            return (<Store>self.stores[0]).states.n_slots
        return (<Store>self.stores[step - 1]).states.n_slots if step else 0

    def current_alpha(self):
        return self.rule.current_alpha()

    def freeze(self):
        Learner.freeze(self)
        self.rule.frozen = True
        self.policy_version += 1

    def _shown(self, top):
        """The regression that stands for each level: those beyond the top may share it."""
        levels = np.arange(self.ridge.levels)
        return np.minimum(levels, top) if self.rule.shares_levels else levels

    def counts(self):
        counts = self.ridge.counts()
        return np.array([row[self._shown(top)] for row, top in zip(counts, self.ridge.top)])

    def weights(self, step):
        top = np.asarray(self.plan.top)[group_of(self.plan, step)]
        return self.plan.step_weights(step)[self._shown(top)]

    def grams(self, step):
        group = group_of(self.plan, step)
        levels = self._shown(np.asarray(self.ridge.top)[group])
        require_memory(16 * len(levels) * (self.ridge.p * self.ridge.blocks)**2,
                       "the Gram matrices", "look at the agent with explain instead")
        return np.array([self.ridge.full_gram(group, level) for level in levels])

    def most_actions(self):
        return max([store.most_actions() for store in self.store_list])

    def nbytes(self):
        parts = [self.ridge, self.plan, *self.store_list]
        return sum([part.nbytes() for part in parts])

    def export(self):
        saved = Learner.export(self) | {"rule": np.array(self.rule.memory)}
        self.ridge.export(saved)
        self.plan.export(saved)
        for group, store in enumerate(self.store_list):
            store.export(saved, f"store{group}.")
        return saved

    def restore(self, saved, row_per_slot):
        Learner.restore(self, saved, row_per_slot)
        self.rule.frozen = self.frozen
        np.asarray(self.rule.memory)[:] = take(saved, "rule", (self.rule.memory.shape[0],))
        self.rule.check()
        self.ridge.restore(saved)
        self.plan.restore(saved)
        for group, store in enumerate(self.store_list):
            store.restore(saved, f"store{group}.", row_per_slot)
