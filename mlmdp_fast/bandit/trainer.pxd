cimport cython
from libc.stdint cimport int64_t

from mlmdp_fast.bandit.action_table cimport ActionTable
from mlmdp_fast.bandit.empirical_bayes cimport EmpiricalBayes
from mlmdp_fast.bandit.feature_index cimport FeatureIndex
from mlmdp_fast.bandit.hybrid_ridge cimport HybridRidge
from mlmdp_fast.bandit.interaction_screening cimport InteractionScreen
from mlmdp_fast.bandit.interactions cimport Interactions
from mlmdp_fast.common.learner cimport Learner
from mlmdp_fast.common.reward_clipping cimport RewardClipper


cdef enum:
    EVICTION_PERIOD = 512  # updates between checks for idle columns and blocks
    # If the reward range shrinks by this factor, an outlier has been learned without clipping.
    OUTLIER_FACTOR = 2


@cython.final
cdef class Trainer(Learner):
    cdef FeatureIndex context_columns, action_columns
    cdef Interactions products
    cdef ActionTable action_table
    cdef HybridRidge hybrid
    cdef EmpiricalBayes priors
    cdef InteractionScreen screen
    cdef RewardClipper clipper
    cdef list early_updates  # the first updates, which `relearn` replays; empty after them
    cdef double offset  # is subtracted from each reward before the regression sees it
    cdef double on_new, on_known  # recent updates on actions that were new, and on known ones
    cdef double lowest, highest  # the extreme rewards since the range was last narrowed
    cdef int64_t last_decay, last_penalty_update  # the values of `seen` at those times
    cdef double[::1] x, z, u, weighted_x

    cdef int update(self, dict context, object identifier, dict features, double reward,
                    double weight) except -1
    cdef Py_ssize_t find_or_add_action(self, object identifier, Py_ssize_t updates) except -1
    cdef int add_to_regression(self, dict context, Py_ssize_t action_id, dict features,
                               double reward, double weight) except -1
    cdef void mean_features(self, Py_ssize_t action_id, double *z) noexcept
    cdef int sync_columns(self) except -1
    cdef int open_product(self, Py_ssize_t j, Py_ssize_t k) except -1
    cdef int relearn(self, double offset) except -1
    cdef void solve(self) noexcept
    cdef bint penalties_are_due(self) noexcept
    cdef bint update_penalties(self) except -1
    cdef int run_maintenance(self) except -1
    cdef void decay(self) noexcept
    cdef bint evict(self) except -1
    cdef void narrow_reward_range(self) noexcept
    cdef int reassign_blocks(self) except -1
    cdef double noise(self) noexcept
    cdef bint needs_retry(self, Py_ssize_t action_id) noexcept


cdef double penalty_growth() noexcept
