"""The interface between the engine and an algorithm. The subclasses are in rules/.

A rule decides which levels take a sample (`admit`), what a stored state is worth (`values`), and
how the actions of the current state rank (`score`).
"""

import numpy as np

from mlmdp_fast.common.arrays import checked_array


cdef class Rule:
    """The base of all rules. By itself it plays uniformly at random and keeps no samples.

    `memory` holds all of a rule's own state that must be saved. `limits[level]` is the squared norm
    above which a level, counted from 0, takes a sample. A rule tells the engine how to treat it by
    these flags:

    - `needs_plan`: even in a bandit, it cannot act on the live regressions.
    - `admits_all`: it keeps every sample, without reading the regressions.
    - `shares_levels`: the levels above the top share its regression, as in the ladder.
    - `keeps_end_edges`: the store must also record the samples that ended an episode.
    - `applies_pending`: it values states by `Plan.upper_bounds`, which updates the cached norms.
    """

    def __cinit__(self, *args, **kwargs):
        cdef Py_ssize_t level
        self.memory = np.zeros(0)
        self.tie_scale = 1
        self.phase = 1
        for level in range(MOST_LEVELS + 1):
            self.limits[level] = squared_limit(level + 1)

    cdef int attach(self, Plan plan, bitgen_t *random) except -1:
        if self.plan is not None:
            raise ValueError("a rule serves one engine")
        self.plan, self.ridge, self.random = plan, plan.ridge, random
        return 0

    cdef uint64_t admit(self, States here, Py_ssize_t slot, Py_ssize_t step) noexcept nogil:
        """Return the levels that this action's sample joins, as one bit for each."""
        return 0

    cdef int make_room(self, SampleStore store, Py_ssize_t n_actions) except -1 nogil:
        """Allocate what `back_up` needs for this store, and for states of this many actions."""
        return 0

    cdef double before_store(self, States here, Py_ssize_t slot, uint64_t levels, double reward,
                             Ending ending) noexcept nogil:
        """Take note of a sample that is about to be stored, and return the reward to store."""
        return reward

    cdef void decay(self, double factor) noexcept nogil:
        """Called after all sample weights were multiplied by `factor`, and before the refit."""

    cdef void rescale(self, Py_ssize_t column, double old, double new) noexcept nogil:
        """Called after a column, or with -1 the rewards, was multiplied by new / old.

        A rule divides first, so that `old` becomes exactly `new`, and does not seem to differ.
        """

    cdef double reward_after_end(self) noexcept nogil:
        """What each remaining step pays after an early end, on the scale of the stored rewards."""
        return self.after_end_reward

    cdef bint begin_plan(self, int64_t episodes) noexcept nogil:
        """Prepare to plan. Return True if every step must be fitted, changed or not."""
        return False

    cdef Py_ssize_t back_up(self, Py_ssize_t step, SampleStore store) noexcept nogil:
        """Plan a whole step in the rule's own way, and return the multiplications spent.

        With 0, the engine plans the step through `values` and `fit`.
        """
        return 0

    cdef void fit(self, Py_ssize_t step, SampleStore store, bint refit_all) noexcept nogil:
        self.plan.fit(step, store, 0.0, refit_all)

    cdef void fit_block(self, Py_ssize_t step) noexcept nogil:
        """Finish one block of a step, if `fit` has left slow work in `blocks_left`."""

    cdef void values(self, States states, Py_ssize_t step, bint same_norms,
                     double *out) noexcept nogil:
        """Write the value of each state in the window to `out`.

        `same_norms` says that the states and their norms are those of the last pass over the store.
        """

    cdef void score(self, States here, Py_ssize_t step) noexcept nogil:
        """Fill `here.scores`, whose best is played, and set `value`, `phase` and `tie_scale`."""
        cdef Py_ssize_t slot
        for slot in range(here.n_slots):
            here.scores[slot] = 0

    cdef ActionEstimate describe(self, States here, Py_ssize_t slot,
                                 Py_ssize_t step) noexcept nogil:
        """One action's estimate, width and phase, after `score`."""
        return ActionEstimate(0.0, 0.0, 1)

    def current_alpha(self):
        return self.alpha

    def write_weights(self, steps):
        """Bring the plan's weights at these steps up to date, if `back_up` has left them out."""

    def nbytes(self):
        """The memory that `back_up` takes."""
        return 0

    def most_bytes(self, states, edges, n_actions):
        """A bound on `nbytes`, for a store with room for this many states and edges."""
        return 0

    def export(self, saved):
        saved["rule"] = np.array(self.memory)

    def restore(self, saved):
        np.asarray(self.memory)[:] = checked_array(saved, "rule", (self.memory.shape[0],))
        self.check()

    def check(self):
        """Raise ValueError if a loaded `memory` could lead outside an array."""

    def pruning_terms(self):
        """The keywords with which `BatchPruner` can bound a bandit's scores, or None."""
