"""Plays whole episodes of a finite MDP in compiled code.

`mlmdp.run` uses the loop where it can, in place of calls to `act`, `step` and `learn` from Python.
"""

cimport cython
from libc.stdint cimport int64_t
from numpy.random cimport bitgen_t

from mlmdp_fast.common.learner cimport bit_source, count_transitions
from mlmdp_fast.common.states cimport States
from mlmdp_fast.inputs.encoder cimport NO_ERROR, Encoder, Observation
from mlmdp_fast.lsvi.engine cimport Engine, decay_is_due
from mlmdp_fast.runtime.agent cimport AgentCore
from mlmdp_fast.runtime.finite_mdp cimport Dynamics, MDPSampler, sample_step
from mlmdp_fast.runtime.run_statistics cimport RunStatistics, may_play

import numpy as np


# The cached decisions for one step and state.
cdef struct CachedChoice:
    int64_t action
    int64_t chosen_in  # the engine's `policy_version` when the action was chosen
    int64_t dropped_at  # its `store_version` when the action's sample was last refused


@cython.final
cdef class EpisodeLoop:
    """Plays an agent on a finite MDP, with the results that `act` and `learn` would give.

    For each step and state it caches the action until the policy changes, and whether that action's
    sample was refused until the store changes. Once the store is full, a step costs two table
    look-ups and its random draws. `gaps` holds the regret of each step, state and action.
    """

    cdef AgentCore agent
    cdef Engine engine
    cdef Encoder encoder
    cdef MDPSampler mdp
    cdef RunStatistics statistics
    cdef const double[:, ::1] gaps
    cdef int64_t[:, ::1] cache
    cdef int64_t step_effort  # the cost of a step that is not cached

    def __cinit__(self, AgentCore agent not None, Encoder encoder not None, MDPSampler mdp not None,
                  gaps, RunStatistics statistics not None):
        cdef Py_ssize_t i
        agent.ready()
        self.agent, self.engine, self.encoder = agent, <Engine?>agent._engine, encoder
        self.mdp, self.statistics = mdp, statistics
        horizon = self.engine.plan.horizon
        if ((encoder.n_states, encoder.width, encoder.n_actions) != (
                mdp.n_states, 1, mdp.n_actions) or horizon > mdp.horizon
                or (encoder.p, encoder.blocks, encoder.row_per_slot) != (
                    agent._encoder.p, agent._encoder.blocks, agent._encoder.row_per_slot)):
            raise ValueError("the agent does not fit the model")
        self.gaps = gaps.reshape(horizon, mdp.n_states * mdp.n_actions)
        self.cache = np.full((horizon * mdp.n_states, 3), -1, np.int64)
        self.step_effort = 4 + mdp.n_actions * self.engine.ridge.size // 64
        agent.lock_and_reserve(mdp.n_actions)
        try:
            for i in range(mdp.n_states):
                self.check_state(i)
            for reward in mdp.extreme_rewards():
                agent.check_reward(reward)
        finally:
            agent.unlock()

    cdef int check_state(self, double state) except -1:
        cdef Observation seen = Observation(&state, NULL, self.mdp.n_actions)
        error = self.encoder.encode(seen, self.agent.here)
        if error != NO_ERROR:
            self.encoder.raise_for(error, seen, self.agent.here, f"state {state:g}")
        return 0

    cdef inline void encode(self, double state, States out) noexcept nogil:
        self.encoder.encode(Observation(&state, NULL, self.mdp.n_actions), out)

    def play(self, generator, int64_t effort):
        """Play whole episodes for about `effort` units of work, where a cached step costs 1."""
        cdef bitgen_t *random = bit_source(generator)
        self.agent.lock()
        try:
            with nogil:
                while effort > 0 and may_play(self.statistics):
                    effort -= self.episode(random)
        finally:
            self.agent.unlock()
        self.agent.warn_of_outliers()

    cdef void choose(self, Py_ssize_t step, Py_ssize_t state, CachedChoice *cached) noexcept nogil:
        self.encode(state, self.agent.here)
        cached.action = self.engine.choose(self.agent.here, step)
        cached.chosen_in = -1 if self.engine.tied else self.engine.policy_version
        cached.dropped_at = -1

    cdef int learn(self, Py_ssize_t step, Py_ssize_t following, double reward, bint terminated,
                   CachedChoice *cached) except -1 nogil:
        if terminated:
            self.encoder.encode(Observation(NULL, NULL, 0), self.agent.following)
        elif self.engine.plan.pooled or step < self.engine.plan.horizon - 1:
            self.encode(following, self.agent.following)
        reward = (reward - self.agent.shift) / self.agent.span
        if not self.engine.learn(
                self.agent.here, cached.action, reward, self.agent.following, step):
            cached.dropped_at = self.engine.store_version
        return self.agent.finish() if self.engine.busy else 0

    cdef int64_t episode(self, bitgen_t *random) except -1 nogil:
        cdef Dynamics dynamics = self.mdp.dynamics
        cdef Py_ssize_t step = 0, state, pair, following, horizon = self.engine.plan.horizon
        cdef Py_ssize_t n_states = self.mdp.n_states, n_actions = self.mdp.n_actions
        cdef int64_t before, work = horizon, skipped = 0
        cdef double reward, total_reward = 0, regret = 0
        cdef const double *gaps = &self.gaps[0, 0]
        cdef CachedChoice *cache = <CachedChoice *>&self.cache[0, 0]
        cdef CachedChoice *cached
        cdef bint is_cached, terminated, skipped_first = False
        if self.engine.plan_is_due(0):
            self.agent.plan()
            work += horizon * n_states * self.step_effort
        state, before = self.mdp.first_state(random), self.engine.stored
        for step in range(horizon):
            cached = cache + state
            is_cached = cached.chosen_in == self.engine.policy_version
            if not is_cached:
                self.choose(step, state, cached)
            pair = state * n_actions + cached.action
            following = sample_step(dynamics, step, pair, random, &reward)
            terminated = dynamics.terminal != NULL and dynamics.terminal[following]
            total_reward += reward
            regret += gaps[pair]
            if cached.dropped_at == self.engine.store_version and (
                    step or not decay_is_due(self.engine)):
                skipped += 1
                skipped_first |= step == 0
            else:
                work += self.step_effort
                if is_cached:
                    self.encode(state, self.agent.here)
                self.learn(step, following, reward, terminated, cached)
            if terminated:
                break
            state = following
            cache += n_states
            gaps += n_states * n_actions
        if not self.engine.rule.frozen:
            count_transitions(self.engine, skipped, skipped_first)
        self.statistics.add(total_reward, regret, step + 1, self.engine.stored - before)
        return work
