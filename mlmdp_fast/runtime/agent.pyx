"""The compiled base class of the agents, which implements `act`, `learn` and their batches.

Each call checks its arguments, has the `Encoder` turn observations into feature rows, and passes
those to the `Learner`. Python's `Agent` derives from it, so no Python code runs in between.
"""

cimport numpy as cnp
from libc.math cimport isfinite

from mlmdp_fast.common.kernels cimport LARGEST, stride_of
from mlmdp_fast.common.learner cimport ActionEstimate, Learner
from mlmdp_fast.common.locking cimport count_work
from mlmdp_fast.inputs.encoder cimport NO_ERROR, InputError
from mlmdp_fast.inputs.readers cimport read_index, read_mask, read_observation, read_reward
from mlmdp_fast.runtime.level_search cimport UNDECIDED

import warnings
from functools import partial

import numpy as np

from mlmdp_fast.inputs.readers import read_column
from mlmdp_fast.runtime.batch_pruning import prepare_pruning, pruner_for

cnp.import_array()

cdef enum:
    WORTH_RELEASING = 8192  # multiplications, below which releasing the GIL does not pay
    MISSING_STEP_LIMIT = 3  # updates that suggest a forgotten `step`, before the user is warned


class DefaultStep(int):
    """The default of `step`. It equals 0, but can be told from a 0 that the user passed."""


cdef object DEFAULT_STEP = DefaultStep()


cdef inline bint is_array_or_int(obs):
    return cnp.PyArray_CheckExact(obs) or isinstance(obs, (int, cnp.integer))


cdef int explain_gym_tuple(error, obs, str name) except -1:
    """Add a hint to an error if `obs` looks like the whole result of `reset` or `step`.

    An observation of a `Tuple` space can look the same, so the original message is kept.
    """
    if type(obs) is tuple and len(obs) in (2, 5) and isinstance(obs[len(obs) - 1], dict):
        source = "(obs, info) pair of reset" if len(obs) == 2 else "whole result of step"
        error.args = (f"{name} looks like the {source}: give only its first item ({error})",)
    return 0


cdef class AgentCore(Lockable):
    """Holds an agent's learner and encoder, and buffers for the current and the next state.

    A user's code, such as a feature function or a conversion to an array, runs before the lock is
    taken and never under it. Rewards must lie between `low` and `high`, and the learner gets
    (reward - shift) / span.

    An agent that started from a log has a `_guide` for a while, which may overrule its choices.
    """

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

    def _replace_engine(self, Learner engine not None):
        """Go on with another learner of the same sizes. No other thread may know this agent yet."""
        self.ready()
        cdef Learner old = self._engine
        if (engine.horizon, engine.p, engine.blocks, engine.levels) != (
                old.horizon, old.p, old.blocks, old.levels):
            raise ValueError("the engine does not fit the agent")
        self._engine = engine

    def _adopt(self, AgentCore other not None, bint any_shape=False):
        """Take over the compiled state of another agent, which is unusable afterwards.

        `any_shape` allows the other agent to take observations of another shape. Observations are
        checked before the lock is taken, so this is granted only to an agent that has never been
        given one.
        """
        self.ready()
        other.ready()
        cdef Encoder old = self._encoder, new = other._encoder
        any_shape &= self._most_actions == 0
        if (other._engine.horizon != self._engine.horizon or new.row_per_slot != old.row_per_slot
                or not any_shape and (new.width, new.n_actions) != (old.width, old.n_actions)):
            raise ValueError("the agents take different observations")
        self.lock()
        if self.nested:
            self.unlock()
            raise RuntimeError("the agent is in the middle of a call: resume it after that returns")
        self._engine, other._engine = other._engine, None
        self._encoder, self.here, self.following = other._encoder, other.here, other.following
        self._most_actions, self._names = other._most_actions, other._names or self._names
        self.low, self.high, self.shift, self.span = other.low, other.high, other.shift, other.span
        self._guide = other._guide
        self.unlock()

    cdef int lock_and_reserve(self, Py_ssize_t n_actions) except -1:
        """Take the lock, with room for states of this many actions."""
        self.lock()
        if n_actions > self._most_actions:
            try:
                n_rows = n_actions if self._encoder.row_per_slot else 1
                self.here.reserve(1, n_rows, n_actions)
                self.following.reserve(1, n_rows, n_actions)
            except BaseException:
                self.unlock()
                raise
            self._most_actions = n_actions
        return 0

    cdef Reader reader_for(self, obs, next_obs):
        """Return a `Reader`, or None for arrays and state numbers, which are read in place."""
        if self.function is None and is_array_or_int(obs) and (
                next_obs is None or is_array_or_int(next_obs)):
            return None
        return Reader(self._encoder, self.function, self._names)

    cdef object read(self, Reader reader, obs, mask, str name, Observation *seen, double *number):
        """Point `seen` at an observation's numbers. The result owns them, and must stay alive."""
        if reader is None:
            owner = read_observation(self._encoder, obs, name, seen, number)
        elif self.function is not None:
            obs, name = reader.read(obs, name), "the feature function's result for " + name
            owner = read_observation(self._encoder, obs, name, seen, number)
        else:
            try:
                owner = read_observation(self._encoder, reader.read(obs, name), name, seen, number)
            except (TypeError, ValueError) as error:
                explain_gym_tuple(error, obs, name)
                raise
        if mask is None:
            return owner
        try:
            return owner, read_mask(mask, f"the mask of {name}", seen)
        except ValueError:
            pass  # only now is it worth a call to Python
        return owner, read_mask(self._joint_masks([mask])[0], f"the mask of {name}", seen)

    def _joint_masks(self, masks):
        """The masks, with an entry for each action. `Agent` converts those of other forms."""
        return masks

    cdef int keep_names(self, Reader reader) except -1:
        """Remember a named observation's layout, which later observations must follow.

        Call it under the lock, once the transition has passed its checks.
        """
        if reader is None or self._engine.frozen:
            return 0
        layouts = reader.names.layouts
        if layouts and layouts != reader.known:
            if self._names is not reader.known and repr(self._names) != repr(layouts):
                raise ValueError(
                    "another thread has just given the agent other names: give the same ones")
            self._names = layouts
        return 0

    cdef void note_choice(self, step, Py_ssize_t latest) noexcept:
        self.acted_without_step = step is DEFAULT_STEP
        self.acted_later |= latest > 0

    cdef int note_updates(self, step, Py_ssize_t latest, Py_ssize_t n) except -1:
        """Warn once if the user's loop seems to leave `step` out of `learn` or out of `act`."""
        self.learned_later |= latest > 0
        if (self._engine.horizon == 1 or self.n_missing_steps >= MISSING_STEP_LIMIT
                or self._engine.frozen):
            return 0
        if step is DEFAULT_STEP and not self.learned_later:
            method = "learn"
        elif latest > 0 and self.acted_without_step and not self.acted_later:
            method, n, self.acted_without_step = "act", 1, False
        else:
            return 0
        self.n_missing_steps += n
        if self.n_missing_steps >= MISSING_STEP_LIMIT:
            warnings.warn(
                f"{method} is never given a step, so all {self._engine.horizon} steps of an "
                "episode count as its first, and the agent will do badly: pass step=0, 1, ... "
                "to both act and learn")
        return 0

    cdef int warn_of_outliers(self) except -1:
        """Call it without the lock, since showing a warning can run the user's code."""
        while self._engine.outliers is not None and self._engine.outliers.has_news:
            message = self._locked(
                partial(self._engine.outliers.next_warning, self._engine.horizon == 1))
            if message is not None:
                warnings.warn(message)
        return 0

    cdef int load(self, Observation seen, States out, str name) except -1:
        cdef InputError error = self._encoder.encode(seen, out)
        if error != NO_ERROR:
            self._encoder.raise_for(error, seen, out, name)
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

    cdef int load_planned(self, Observation seen, Py_ssize_t step) except -1:
        """Check and encode an observation, with the plan up to date for it."""
        self.load(seen, self.here, "obs")
        if self._engine.plan_is_due(step):
            with nogil:
                self.plan()
            self.load(seen, self.here, "obs")
        return 0

    cdef Py_ssize_t decide(self, Py_ssize_t step) noexcept nogil:
        return self.here.action_of[self._engine.choose(self.here, step)]

    def act(self, obs, step=DEFAULT_STEP, mask=None):
        """Choose an action. The agent learns nothing from this call.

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
            The action, counted from 0.
        """
        cdef Observation seen
        cdef double number
        cdef Py_ssize_t action, h
        self.ready()
        h = 0 if step is DEFAULT_STEP else read_index(step, self._engine.horizon, "step")
        self.note_choice(step, h)
        _alive = self.read(self.reader_for(obs, None), obs, mask, "obs", &seen, &number)
        self.lock_and_reserve(seen.n_actions)
        try:
            self.load_planned(seen, h)
            if seen.n_actions * self._engine.size < WORTH_RELEASING:
                action = self.decide(h)
            else:
                with nogil:
                    action = self.decide(h)
        finally:
            self.unlock()
        if self._guide is None:
            return action
        return self._guide.choose(action, obs, h,
                                  None if mask is None else self._joint_masks([mask])[0])

    def learn(self, obs, action, reward, next_obs=None, step=DEFAULT_STEP, mask=None,
              next_mask=None):
        """Learn from one transition, which may come late or from a log.

        Parameters
        ----------
        obs, action, reward
            The observation, the action that was taken there, and the reward that followed.
        next_obs : array_like or int, optional
            The next observation. None means that the episode ended and nothing follows;
            an episode that was merely cut short still has a next observation.
        step : int
            The step at which the action was taken, from 0.
        mask, next_mask : array_like of bool, optional
            The actions allowed at `obs` and at `next_obs`.
        """
        cdef Observation seen, after = Observation(NULL, NULL, 0)
        cdef double number, next_number, scaled_reward
        cdef Py_ssize_t slot, h, played
        self.ready()
        h = 0 if step is DEFAULT_STEP else read_index(step, self._engine.horizon, "step")
        cdef Reader reader = self.reader_for(obs, next_obs)
        _alive = self.read(reader, obs, mask, "obs", &seen, &number)
        if next_obs is not None:
            _next_alive = self.read(reader, next_obs, next_mask, "next_obs", &after, &next_number)
        played = read_index(action, seen.n_actions, "action")
        scaled_reward = read_reward(reward)
        self.check_reward(scaled_reward)
        scaled_reward = (scaled_reward - self.shift) / self.span
        self.note_updates(step, h, 1)
        self.lock_and_reserve(max(seen.n_actions, after.n_actions))
        try:
            self.load(seen, self.here, "obs")
            self.load(after, self.following, "next_obs")
            slot = self.slot_of(played)
            if slot < 0:
                raise ValueError(f"action {played} is not allowed by the mask: correct either")
            self.keep_names(reader)
            while self._engine.is_full():
                with nogil:
                    self.plan()
                self.load(seen, self.here, "obs")
                self.load(after, self.following, "next_obs")
                slot = max(self.slot_of(played), 0)
            if self._engine.size + self._engine.cached_slots(h) * 8 < WORTH_RELEASING:
                self._engine.learn(self.here, slot, scaled_reward, self.following, h)
            else:
                with nogil:
                    self._engine.learn(self.here, slot, scaled_reward, self.following, h)
            if self._engine.busy:
                with nogil:
                    self.finish()
        finally:
            self.unlock()
        if self._guide is not None:
            self.tell_guide([scaled_reward], [h])
        self.warn_of_outliers()

    cdef int tell_guide(self, rewards, steps) except -1:
        guide = self._guide
        for reward, step in () if self._engine.frozen else zip(rewards, steps):
            guide.observe(reward, step)
        if guide.is_finished:
            self._guide = None
        return 0

    def act_batch(self, obs, step=DEFAULT_STEP, mask=None):
        """Choose an action for each of many observations, as repeated calls to `act` would.

        Parameters
        ----------
        obs : sequence
            The observations, each in the form that `act` takes.
        step : int or array_like of int
            One step for all observations, or one for each.
        mask : array_like of bool, optional
            A row for each observation, with True for each action that is allowed.

        Returns
        -------
        numpy.ndarray of int
            The action for each observation.
        """
        cdef Py_ssize_t bad
        cdef BatchPruner pruner
        self.ready()
        cdef Reader reader = Reader(self._encoder, self.function, self._names)
        cdef Batch seen = Batch(reader, obs, self._joint_masks(mask), "obs", False)
        cdef const int64_t[::1] steps = self._read_steps(step, seen.n)
        cdef int64_t[::1] actions = np.full(seen.n, UNDECIDED, np.int64)
        self.note_choice(step, np.max(steps, initial=0))
        prepare_pruning(self._engine, self._encoder, seen.n)
        self.lock_and_reserve(seen.most_actions)
        try:
            pruner = pruner_for(self._engine, self._encoder, seen.n)
            with nogil:
                bad = self.check_and_prune(seen, pruner, actions)
                if bad < 0:
                    bad = self.decide_rest(seen, pruner, steps, actions)
            if bad >= 0:
                self.load(seen.at(bad), self.here, f"obs[{bad}]")
                raise ValueError("obs was changed during the call: give a copy")
        finally:
            self.unlock()
        if self._guide is not None:
            return self._guide.choose_batch(np.asarray(actions), obs, np.asarray(steps),
                                            self._joint_masks(mask))
        return np.asarray(actions)

    cdef Py_ssize_t check_and_prune(self, Batch seen, BatchPruner pruner,
                                    int64_t[::1] actions) except -2 nogil:
        """Check a batch, and return the index of its first invalid observation, or -1.

        A pruner, if there is one, fills in the actions that it is sure of.
        """
        cdef Py_ssize_t i
        for i in range(seen.n):
            if self._encoder.encode(seen.at(i), self.here) != NO_ERROR:
                return i
            if pruner is not None:
                pruner.add_row(self.here, seen.at(i).data, i, &actions[0])
            count_work(self, self.here.n_slots * (
                self.here.stride if pruner is None else pruner.effort))
        return -1

    cdef Py_ssize_t decide_rest(self, Batch seen, BatchPruner pruner, const int64_t[::1] steps,
                                int64_t[::1] actions) except -2 nogil:
        """Choose the actions that are still open. Return as `check_and_prune` does."""
        cdef Py_ssize_t i
        cdef Observation one
        for i in range(seen.n):
            if actions[i] >= 0:
                continue
            one = seen.at(i)
            if actions[i] < UNDECIDED:
                one.mask = &pruner.undecided[UNDECIDED - 1 - actions[i], 0]
            if self._engine.plan_is_due(steps[i]):
                self.plan()
            if self._encoder.encode(one, self.here) != NO_ERROR:
                return i
            actions[i] = self.decide(steps[i])
            count_work(self, self.here.n_slots * self.update_effort())
        return -1

    cdef Py_ssize_t update_effort(self) noexcept nogil:
        """A rough bound on the multiplications of one update, or of one action's score."""
        return self._engine.size * max(self._engine.levels, 4) + 64

    def learn_batch(self, obs, action, reward, next_obs=None, step=DEFAULT_STEP, mask=None,
                    next_mask=None):
        """Learn from many transitions in order, as repeated calls to `learn` would.

        If any transition is invalid, none is learned. If Ctrl-C interrupts the call, the
        transitions up to that point stay learned.

        This does not make a good policy out of logged episodes, because the agent guesses the
        values of the actions that the log lacks. Use `mlmdp.offline.fit` for that, or `make_agent`
        with `log=` to go on online.

        Parameters
        ----------
        obs : sequence
            The observations, each in the form that `learn` takes.
        action, reward : scalar or array_like
            One value for all transitions, or one for each.
        next_obs : sequence, optional
            The next observations, with None where an episode ended.
        step : int or array_like of int
            One step for all transitions, or one for each.
        mask, next_mask : array_like of bool, optional
            A row for each transition, with the actions allowed at `obs` and at `next_obs`.
        """
        cdef Py_ssize_t i
        self.ready()
        cdef Reader reader = Reader(self._encoder, self.function, self._names)
        cdef Batch seen = Batch(reader, obs, self._joint_masks(mask), "obs", False)
        cdef Batch after = None
        if next_obs is not None:
            after = Batch(reader, next_obs, self._joint_masks(next_mask), "next_obs", True)
            if after.n != seen.n:
                raise ValueError(f"next_obs has {after.n} items: give one for each of {seen.n}")
        cdef const int64_t[::1] actions = read_column(action, seen.n, "action", True)
        cdef const double[::1] rewards = read_column(reward, seen.n, "reward", False)
        cdef const int64_t[::1] steps = self._read_steps(step, seen.n)
        self.note_updates(step, np.max(steps, initial=0), seen.n)
        self.lock_and_reserve(max(seen.most_actions, 0 if after is None else after.most_actions))
        try:
            with nogil:
                i = self.check_or_learn(seen, actions, rewards, after, steps, False)
            if i < 0:
                self.keep_names(reader)
                try:
                    with nogil:
                        i = self.check_or_learn(seen, actions, rewards, after, steps, True)
                        self.finish()
                finally:
                    self._engine.expect_batch(0)
            if i >= 0:
                self.load(seen.at(i), self.here, f"obs[{i}]")
                if after is not None:
                    self.load(after.at(i), self.following, f"next_obs[{i}]")
                read_index(actions[i], seen.n_actions[i], f"at transition {i}, action")
                self.check_reward(rewards[i])
                raise ValueError(f"action[{i}] is not allowed by the mask: correct either")
        finally:
            self.unlock()
        if self._guide is not None:
            self.tell_guide(rewards, steps)
        self.warn_of_outliers()

    cdef Py_ssize_t check_or_learn(self, Batch seen, const int64_t[::1] actions,
                                   const double[::1] rewards, Batch following,
                                   const int64_t[::1] steps, bint learn) except -2 nogil:
        """Check each transition, and learn it if `learn`. Return the first invalid one, or -1."""
        cdef Py_ssize_t i, slot
        cdef Observation after = Observation(NULL, NULL, 0)
        cdef bint deferring = learn and self._engine.expect_batch(seen.n)
        for i in range(seen.n):
            while learn and self._engine.is_full():
                self.plan()
            if following is not None:
                after = following.at(i)
            if (self._encoder.encode(seen.at(i), self.here) != NO_ERROR
                    or self._encoder.encode(after, self.following) != NO_ERROR):
                return i
            slot = self.slot_of(actions[i])
            if slot < 0 or not self.in_range(rewards[i]):
                return i
            if learn:
                self._engine.learn(self.here, slot, (rewards[i] - self.shift) / self.span,
                                   self.following, steps[i])
                if not deferring:
                    self.finish()
            count_work(self, self.update_effort() + self._engine.cached_slots(steps[i]) if learn
                       else 2 * self.here.n_slots * self.here.stride)
        return -1

    def _read_steps(self, step, n):
        self.ready()
        steps = read_column(step, n, "step", True)
        for extreme in (steps.min(initial=0), steps.max(initial=0)):
            read_index(extreme, self._engine.horizon, "step")
        return steps

    def _tied_actions(self, obs, mask):
        """The tied actions among which `act` would now draw uniformly, at step 0."""
        cdef Observation seen
        cdef double number
        cdef Py_ssize_t slot
        self.ready()
        _alive = self.read(self.reader_for(obs, None), obs, mask, "obs", &seen, &number)
        self.lock_and_reserve(seen.n_actions)
        try:
            self.load_planned(seen, 0)
            state_before = self._engine.generator.state
            action = self.decide(0)
            if not self._engine.tied:
                return [action]
            self._engine.generator.state = state_before
            return [self.here.action_of[slot] for slot in range(self.here.n_slots)
                    if self.here.scores[slot] >= self._engine.least_tied]
        finally:
            self.unlock()

    def _explain(self, obs, step, mask):
        """Estimates, widths and phases of the actions; the state's value and phase."""
        cdef Observation seen
        cdef ActionEstimate described, state
        cdef double number
        cdef Py_ssize_t slot, action, h
        self.ready()
        h = read_index(step, self._engine.horizon, "step")
        _alive = self.read(self.reader_for(obs, None), obs, mask, "obs", &seen, &number)
        cdef double[:, ::1] figures = np.full((2, seen.n_actions), np.nan)
        cdef int64_t[::1] phases = np.zeros(seen.n_actions, np.int64)
        cdef double base = self.shift * (self._engine.horizon - h)
        self.lock_and_reserve(seen.n_actions)
        try:
            self.load_planned(seen, h)
            with nogil:
                state = self._engine.evaluate_state(self.here, h)
                for slot in range(self.here.n_slots):
                    described = self._engine.describe(self.here, slot, h)
                    action = self.here.action_of[slot]
                    figures[0, action] = base + self.span * described.estimate
                    figures[1, action] = self.span * described.width
                    phases[action] = described.phase
        finally:
            self.unlock()
        value = base + self.span * state.estimate
        return *np.asarray(figures), np.asarray(phases), value, state.phase

    def _weights(self, step):
        self.ready()
        cdef Py_ssize_t h = read_index(step, self._engine.horizon, "step")
        self.lock()
        try:
            if self._engine.plan_is_due(h):
                with nogil:
                    self.plan()
            return self._engine.weights(h)
        finally:
            self.unlock()
