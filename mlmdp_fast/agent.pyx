"""The compiled base of every agent, so that act and learn reach the engine in one call."""

cimport numpy as cnp
from cpython.pythread cimport (
    NOWAIT_LOCK, WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_get_thread_ident, PyThread_release_lock,
)
from libc.math cimport isfinite

from mlmdp_fast.encoder cimport NO_FAULT, Fault
from mlmdp_fast.inputs cimport read_index, read_mask, read_observation, read_reward
from mlmdp_fast.kernels cimport LARGEST, stride_of
from mlmdp_fast.rule cimport Verdict

import warnings

import numpy as np

from mlmdp_fast.inputs import read_column

cnp.import_array()

# Releasing the GIL costs about as much as this many multiplications save another thread.
cdef enum:
    WORTH_RELEASING = 8192
    PATIENCE = 3  # lessons that look like a loop without steps, before it is told


class Unstated(int):
    """The default step: 0, but known not to be the user's."""


cdef object UNSTATED = Unstated()


cdef inline bint is_bare(obs):
    return cnp.PyArray_CheckExact(obs) or isinstance(obs, (int, cnp.integer))


cdef class Core:
    """Checks every input, then runs the engine under a lock.

    Users' code (conversions, feature functions) runs before the lock is taken, never under it.
    The lock is a count of `users` that the GIL guards, so it costs nothing to a single thread.
    All but the first wait at the `gate`, which each leaver opens for one of them.
    """

    def __cinit__(self):
        self.gate = PyThread_allocate_lock()
        if self.gate == NULL:
            raise MemoryError()
        PyThread_acquire_lock(self.gate, NOWAIT_LOCK)

    def __dealloc__(self):
        if self.gate != NULL:
            PyThread_release_lock(self.gate)
            PyThread_free_lock(self.gate)

    def _attach(self, Learner engine not None, Encoder encoder not None, function, reward_range):
        if self._engine is not None:
            raise TypeError("an agent cannot be set up twice: make a new one")
        if (encoder.p, encoder.blocks) != (engine.p, engine.blocks):
            raise ValueError("the encoder does not fit the engine")
        self.here = States(stride_of(engine.p), engine.levels, False)
        self.following = States(stride_of(engine.p), engine.levels, False)
        self.low, self.high, self.shift, self.span = -LARGEST, LARGEST, 0, 1
        if reward_range is not None:
            self.low, self.high = reward_range
            self.shift, self.span = self.low, self.high - self.low
        self._encoder, self.function, self._engine = encoder, function, engine

    def _adopt(self, Core twin not None):
        """Take over all that another agent has in the core. That agent is then unusable."""
        self.ready()
        twin.ready()
        if (twin._engine.horizon, twin._encoder.width, twin._encoder.n_actions) != (
                self._engine.horizon, self._encoder.width, self._encoder.n_actions) or (
                twin._encoder.row_per_slot != self._encoder.row_per_slot):
            raise ValueError("the agents take different observations")
        self.enter(0)
        self._engine, twin._engine = twin._engine, None
        self._encoder, self.here, self.following = twin._encoder, twin.here, twin.following
        self._most_actions, self._names = twin._most_actions, twin._names or self._names
        self.low, self.high, self.shift, self.span = twin.low, twin.high, twin.shift, twin.span
        self.leave()

    cdef int ready(self) except -1:
        if self._engine is None:
            raise TypeError("this agent was not set up: call its constructor")
        return 0

    cdef int enter(self, Py_ssize_t n_actions) except -1:
        """Take the lock, with room for states of this many actions."""
        cdef long thread = PyThread_get_thread_ident()
        if self.users and self.owner == thread:
            raise RuntimeError("the agent is in the middle of a call: use it after that returns")
        self.users += 1
        if self.users > 1:
            with nogil:
                PyThread_acquire_lock(self.gate, WAIT_LOCK)
        self.owner = thread
        if n_actions > self._most_actions:
            try:
                n_rows = n_actions if self._encoder.row_per_slot else 1
                self.here.reserve(1, n_rows, n_actions)
                self.following.reserve(1, n_rows, n_actions)
            except BaseException:
                self.leave()
                raise
            self._most_actions = n_actions
        return 0

    cdef void leave(self) noexcept:
        self.users -= 1
        self.owner = 0
        if self.users:
            PyThread_release_lock(self.gate)

    def _locked(self, function):
        """Call one of the engine's Python methods while no other thread can use it."""
        self.ready()
        self.enter(0)
        try:
            return function()
        finally:
            self.leave()

    cdef Reader reader_for(self, obs, next_obs):
        """None for arrays and state numbers, which are read in place."""
        if self.function is None and is_bare(obs) and (next_obs is None or is_bare(next_obs)):
            return None
        return Reader(self._encoder, self.function, self._names)

    cdef object read(self, Reader reader, obs, mask, str name, Observation *seen, double *number):
        if reader is not None:
            obs = reader.read(obs, name)
            if self.function is not None:
                name = "the feature function's result for " + name
        owner = read_observation(self._encoder, obs, name, seen, number)
        if mask is not None:
            return owner, read_mask(mask, f"the mask of {name}", seen)
        return owner

    cdef int keep_names(self, Reader reader) except -1:
        """Under the lock, once a transition is known to be good: later ones follow its names."""
        if reader is None or self._engine.frozen:
            return 0
        layouts = reader.names.layouts
        if layouts and layouts != reader.known:
            if self._names is not reader.known and repr(self._names) != repr(layouts):
                raise ValueError("another thread has just taught other names: give the same ones")
            self._names = layouts
        return 0

    cdef void note_choice(self, step, Py_ssize_t latest) noexcept:
        self.acted_unstated = step is UNSTATED
        self.acted_later |= latest > 0

    cdef int note_lessons(self, step, Py_ssize_t latest, Py_ssize_t n) except -1:
        """Warn, once, a loop that leaves the step out of `learn` or out of `act`."""
        self.learned_later |= latest > 0
        if self._engine.horizon == 1 or self.doubts >= PATIENCE or self._engine.frozen:
            return 0
        if step is UNSTATED and not self.learned_later:
            method = "learn"
        elif latest > 0 and self.acted_unstated and not self.acted_later:
            method, n, self.acted_unstated = "act", 1, False
        else:
            return 0
        self.doubts += n
        if self.doubts >= PATIENCE:
            warnings.warn(
                f"{method} is never given a step, so all {self._engine.horizon} steps of an "
                "episode count as its first, and the agent will do badly: pass step=0, 1, ... "
                "to both act and learn")
        return 0

    cdef int load(self, Observation seen, States out, str name) except -1:
        cdef Fault fault = self._encoder.encode(seen, out)
        if fault != NO_FAULT:
            self._encoder.refuse(fault, seen, out, name)
        return 0

    cdef bint in_range(self, double reward) noexcept nogil:
        """The slack lets a bound through that was rounded to single precision."""
        cdef double slack = 1e-6 * self.span
        return self.low - slack <= reward <= self.high + slack

    cdef int check_reward(self, double reward) except -1:
        if self.in_range(reward):
            return 0
        if not isfinite(reward):
            raise ValueError(f"reward is {reward}: give a finite number")
        if self.high == LARGEST:
            raise ValueError(f"reward {reward:g} is beyond {LARGEST:g}: scale rewards down")
        raise ValueError(
            f"reward {reward:g} is outside [{self.low:g}, {self.high:g}]: "
            "set reward_range to the lowest and highest reward of one step")

    cdef Py_ssize_t slot_of(self, Py_ssize_t action) noexcept nogil:
        cdef Py_ssize_t slot = min(action, self.here.n_slots - 1)
        while slot >= 0 and self.here.action_of[slot] != action:
            slot -= 1
        return slot

    cdef Py_ssize_t decide(self, Py_ssize_t step) noexcept nogil:
        if self._engine.plan_is_due(step):
            self._engine.replan()
        return self.here.action_of[self._engine.choose(self.here, step)]

    def act(self, obs, step=UNSTATED, mask=None):
        """Choose an action. This teaches the agent nothing.

        Parameters
        ----------
        obs : array_like or int
            The observation, in the form that the agent's features take.
        step : int
            The step of the episode, from 0. A new plan takes effect at step 0.
        mask : array_like of bool, optional
            True for each action that is allowed.

        Returns
        -------
        int
        """
        cdef Observation seen
        cdef double number
        cdef Py_ssize_t action, h
        self.ready()
        h = 0 if step is UNSTATED else read_index(step, self._engine.horizon, "step")
        self.note_choice(step, h)
        _alive = self.read(self.reader_for(obs, None), obs, mask, "obs", &seen, &number)
        self.enter(seen.n_actions)
        try:
            self.load(seen, self.here, "obs")
            if (seen.n_actions * self._engine.size < WORTH_RELEASING
                    and not self._engine.plan_is_due(h)):
                action = self.decide(h)
            else:
                with nogil:
                    action = self.decide(h)
        finally:
            self.leave()
        return action

    def learn(self, obs, action, reward, next_obs=None, step=UNSTATED, mask=None, next_mask=None):
        """Learn from one transition, which may come late or from a log.

        Parameters
        ----------
        obs, action, reward
            What was seen, done and paid.
        next_obs : array_like or int, optional
            What was seen next. None means that the episode ended and nothing follows;
            an episode that was merely cut short still has a next observation.
        step : int
            The step at which the action was taken, from 0.
        mask, next_mask : array_like of bool, optional
            The actions allowed at `obs` and at `next_obs`.
        """
        cdef Observation seen, after = Observation(NULL, NULL, 0)
        cdef double number, next_number, paid
        cdef Py_ssize_t slot, h, played
        self.ready()
        h = 0 if step is UNSTATED else read_index(step, self._engine.horizon, "step")
        cdef Reader reader = self.reader_for(obs, next_obs)
        _alive = self.read(reader, obs, mask, "obs", &seen, &number)
        if next_obs is not None:
            _next_alive = self.read(reader, next_obs, next_mask, "next_obs", &after, &next_number)
        played = read_index(action, seen.n_actions, "action")
        paid = read_reward(reward)
        self.check_reward(paid)
        paid = (paid - self.shift) / self.span
        self.note_lessons(step, h, 1)
        self.enter(max(seen.n_actions, after.n_actions))
        try:
            self.load(seen, self.here, "obs")
            self.load(after, self.following, "next_obs")
            slot = self.slot_of(played)
            if slot < 0:
                raise ValueError(f"action {played} is not allowed by the mask: correct either")
            self.keep_names(reader)
            if self._engine.size + self._engine.cached_slots(h) * 8 < WORTH_RELEASING:
                self._engine.learn(self.here, slot, paid, self.following, h)
            else:
                with nogil:
                    self._engine.learn(self.here, slot, paid, self.following, h)
        finally:
            self.leave()

    def act_batch(self, obs, step=UNSTATED, mask=None):
        """`act` for each of a sequence of observations, as an array of actions.

        `step` is one number or one for each; `mask` has a row for each.
        """
        cdef Py_ssize_t i, faulty = -1
        self.ready()
        cdef Reader reader = Reader(self._encoder, self.function, self._names)
        cdef Batch seen = Batch(reader, obs, mask, "obs", False)
        cdef const int64_t[::1] steps = self._read_steps(step, seen.n)
        cdef int64_t[::1] actions = np.zeros(seen.n, np.int64)
        self.note_choice(step, np.max(steps, initial=0))
        self.enter(seen.most_actions)
        try:
            with nogil:
                for i in range(2 * seen.n):  # the first pass only checks
                    if self._encoder.encode(seen.at(i % seen.n), self.here) != NO_FAULT:
                        faulty = i % seen.n
                        break
                    if i >= seen.n:
                        actions[i - seen.n] = self.decide(steps[i - seen.n])
            if faulty >= 0:
                self.load(seen.at(faulty), self.here, f"obs[{faulty}]")
        finally:
            self.leave()
        return np.asarray(actions)

    def learn_batch(self, obs, action, reward, next_obs=None, step=UNSTATED, mask=None,
                    next_mask=None):
        """`learn` for each of a sequence of transitions, in order.

        `next_obs` may hold None where an episode ended. If any transition is bad, none is
        learned.
        """
        cdef Py_ssize_t i
        self.ready()
        cdef Reader reader = Reader(self._encoder, self.function, self._names)
        cdef Batch seen = Batch(reader, obs, mask, "obs", False)
        cdef Batch after = None
        if next_obs is not None:
            after = Batch(reader, next_obs, next_mask, "next_obs", True)
            if after.n != seen.n:
                raise ValueError(f"next_obs has {after.n} items: give one for each of {seen.n}")
        cdef const int64_t[::1] actions = read_column(action, seen.n, "action", True)
        cdef const double[::1] rewards = read_column(reward, seen.n, "reward", False)
        cdef const int64_t[::1] steps = self._read_steps(step, seen.n)
        self.note_lessons(step, np.max(steps, initial=0), seen.n)
        self.enter(max(seen.most_actions, 0 if after is None else after.most_actions))
        try:
            with nogil:
                i = self.replay(seen, actions, rewards, after, steps, False)
            if i < 0:
                self.keep_names(reader)
                with nogil:
                    i = self.replay(seen, actions, rewards, after, steps, True)
            if i >= 0:
                self.load(seen.at(i), self.here, f"obs[{i}]")
                if after is not None:
                    self.load(after.at(i), self.following, f"next_obs[{i}]")
                read_index(actions[i], seen.n_actions[i], f"at transition {i}, action")
                self.check_reward(rewards[i])
                raise ValueError(f"action[{i}] is not allowed by the mask: correct either")
        finally:
            self.leave()

    cdef Py_ssize_t replay(self, Batch seen, const int64_t[::1] actions,
                           const double[::1] rewards, Batch following, const int64_t[::1] steps,
                           bint learn) except -2 nogil:
        """Check, and perhaps learn, each transition. Return the first bad one, or -1."""
        cdef Py_ssize_t i, slot
        cdef Observation after = Observation(NULL, NULL, 0)
        for i in range(seen.n):
            if following is not None:
                after = following.at(i)
            if (self._encoder.encode(seen.at(i), self.here) != NO_FAULT
                    or self._encoder.encode(after, self.following) != NO_FAULT):
                return i
            slot = self.slot_of(actions[i])
            if slot < 0 or not self.in_range(rewards[i]):
                return i
            if learn:
                self._engine.learn(self.here, slot, (rewards[i] - self.shift) / self.span,
                                   self.following, steps[i])
        return -1

    def _read_steps(self, step, n):
        self.ready()
        steps = read_column(step, n, "step", True)
        for extreme in (steps.min(initial=0), steps.max(initial=0)):
            read_index(extreme, self._engine.horizon, "step")
        return steps

    def _explain(self, obs, step, mask):
        """Estimates, widths and phases of the actions; the state's value and phase."""
        cdef Observation seen
        cdef Verdict verdict, state
        cdef double number
        cdef Py_ssize_t slot, action, h
        self.ready()
        h = read_index(step, self._engine.horizon, "step")
        _alive = self.read(self.reader_for(obs, None), obs, mask, "obs", &seen, &number)
        cdef double[:, ::1] figures = np.full((2, seen.n_actions), np.nan)
        cdef int64_t[::1] phases = np.zeros(seen.n_actions, np.int64)
        cdef double base = self.shift * (self._engine.horizon - h)
        self.enter(seen.n_actions)
        try:
            self.load(seen, self.here, "obs")
            with nogil:
                if self._engine.plan_is_due(h):
                    self._engine.replan()
                state = self._engine.appraise(self.here, h)
                for slot in range(self.here.n_slots):
                    verdict = self._engine.describe(self.here, slot, h)
                    action = self.here.action_of[slot]
                    figures[0, action] = base + self.span * verdict.estimate
                    figures[1, action] = self.span * verdict.width
                    phases[action] = verdict.phase
        finally:
            self.leave()
        value = base + self.span * state.estimate
        return *np.asarray(figures), np.asarray(phases), value, state.phase

    def _weights(self, step):
        self.ready()
        cdef Py_ssize_t h = read_index(step, self._engine.horizon, "step")
        self.enter(0)
        try:
            if self._engine.plan_is_due(h):
                with nogil:
                    self._engine.replan()
            return self._engine.weights(h)
        finally:
            self.leave()
