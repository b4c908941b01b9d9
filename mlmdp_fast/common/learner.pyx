"""The interface between an agent's `act` and `learn` and the algorithm behind them.

`AgentCore`, in runtime/agent.pyx, calls these methods. `Engine`, in lsvi/engine.pyx, implements
them for the agents with fixed features, and fitted_q/learner.pyx for fitted Q-iteration.
`Bandit`'s `Trainer` derives from `Learner` only for its counters, its generator and `work`.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, fabs

from mlmdp_fast.common.kernels cimport TOLERANCE
from mlmdp_fast.common.sampling cimport uniform
from mlmdp_fast.common.scalars cimport largest

import numpy as np

from mlmdp_fast.common.arrays import checked_array

HALF_LIVES_KEPT = MOST_HALF_LIVES


cdef bitgen_t *bit_source(object bit_generator) except NULL:
    return <bitgen_t *>PyCapsule_GetPointer(bit_generator.capsule, "BitGenerator")


cdef class Learner:
    """Holds what all learners share: counters, a random generator, and the breaking of ties.

    A learner takes `States` whose feature rows have `p` numbers, whose actions fall into `blocks`
    blocks, and which have room for the norms of `levels` levels. Scoring one action costs about
    `size` multiplications. `seen` counts all transitions, and `stored` those that were kept.
    `needs_full_plan` is true until the first plan, and again after freezing. `outliers` is None
    for a learner that takes every value as it comes.

    Long work, such as a plan, is done in pieces, so that Python can handle signals between them.
    While a learner is `busy`, the only method that may be called is `work`.
    """

    def __cinit__(self, *args, horizon, seed, random_ties, replan_growth=0.0, half_life=None,
                  **others):
        self.horizon, self.random_ties, self.needs_full_plan = horizon, random_ties, True
        self.generator = np.random.PCG64(seed)
        self.random = bit_source(self.generator)
        self.half_life = INFINITY if half_life is None else half_life
        self.replan_growth = replan_growth if horizon > 1 else 0

    cdef bint plan_is_due(self, Py_ssize_t step) noexcept nogil:
        return False

    cdef bint is_full(self) noexcept nogil:
        """Whether the learner must plan before it can take another transition."""
        return False

    cdef void replan(self) noexcept nogil:
        """Start a plan and set `busy`. Calls to `work` then carry it out."""

    cdef void work(self) noexcept nogil:
        """Do the next piece of the work, and clear `busy` after the last."""

    cdef bint expect_batch(self, Py_ssize_t updates) noexcept nogil:
        """Announce a batch of this many transitions, or with 0 the end of the batch.

        Return True if `learn` may be called for all of them even while the learner is `busy`.
        """
        return False

    cdef Py_ssize_t choose(self, States here, Py_ssize_t step) noexcept nogil:
        """Return the slot of the action to play."""
        return 0

    cdef Py_ssize_t pick(self, States here, double tie_scale) noexcept nogil:
        """Return the slot with the best score, and set `tied` if a random draw chose it.

        Scores within TOLERANCE * (|best| + tie_scale) of the best are tied.
        """
        cdef const double *scores = &here.scores[0]
        cdef Py_ssize_t slot, ties = 0, skip = 0
        cdef double least
        least = largest(scores, 0, here.n_slots)
        least -= TOLERANCE * (fabs(least) + tie_scale)
        self.least_tied = least
        if self.random_ties:
            for slot in range(here.n_slots):
                ties += scores[slot] >= least
        self.tied = ties > 1
        if self.tied:
            skip = <Py_ssize_t>(uniform(self.random) * ties)
        for slot in range(here.n_slots):
            if scores[slot] >= least:
                if skip == 0:
                    return slot
                skip -= 1
        return 0

    cdef ActionEstimate evaluate_state(self, States here, Py_ssize_t step) noexcept nogil:
        """Return a state's value and phase, without drawing a random number."""
        return ActionEstimate(0.0, 0.0, 1)

    cdef ActionEstimate describe(self, States here, Py_ssize_t slot,
                                 Py_ssize_t step) noexcept nogil:
        """One action's estimate, width and phase, after `evaluate_state`."""
        return ActionEstimate(0.0, 0.0, 1)

    cdef int learn(self, States here, Py_ssize_t slot, double reward, States following,
                   Py_ssize_t step) except -1 nogil:
        """Return True if the transition was kept. At an episode's end, `following` is empty."""
        return False

    cdef Py_ssize_t cached_slots(self, Py_ssize_t step) noexcept nogil:
        """The number of cached norms that a sample at this step changes: a measure of its cost."""
        return 0

    def freeze(self):
        self.frozen = self.needs_full_plan = True

    def export(self):
        """Everything that has been learned, as named arrays."""
        state = self.generator.state["state"]
        return {
            "counters": np.array([
                self.stored, self.seen, self.episodes, self.plans, self.stored_at_plan,
                self.seen_at_plan, self.needs_full_plan, self.frozen], np.int64),
            "random": np.array(
                [*divmod(state["state"], 2**64), *divmod(state["inc"], 2**64)], np.uint64),
        }

    def restore(self, saved, row_per_slot):
        """Check and load what `export` gave. The learner must be new, and is unusable on error."""
        (self.stored, self.seen, self.episodes, self.plans, self.stored_at_plan, self.seen_at_plan,
         self.needs_full_plan, self.frozen) = checked_array(saved, "counters", (8,), 2**62).tolist()
        a, b, c, d = checked_array(saved, "random", (4,), 2**64).tolist()
        self.generator.state = {
            **self.generator.state, "state": {"state": a << 64 | b, "inc": c << 64 | d}}
