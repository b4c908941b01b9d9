"""Lets threads share an agent safely, and lets Ctrl-C interrupt long work.

The core releases the GIL while it computes, so each agent needs a lock of its own. A fork takes
all these locks first, so that the child gets no agent that another thread has half updated.
"""

from cpython.exc cimport PyErr_CheckSignals
from cpython.pythread cimport (
    NOWAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_get_thread_ident, PyThread_release_lock,
)
from libc.math cimport INFINITY
from libc.time cimport CLOCKS_PER_SEC, clock

import os
import sys
import time
import weakref

import numpy as np


cdef extern from "pythread.h" nogil:
    int PyThread_acquire_lock_timed(PyThread_type_lock lock, long long microseconds, int signals)

# A fork waits this long for other threads' calls. It goes ahead without the agents still in use.
FORK_WAIT_SECONDS = 5.0

cdef object live_agents = weakref.WeakValueDictionary()  # by id, as a subclass may be unhashable
cdef dict held_for_fork = {}  # by the forking thread, the agents that it has locked


cdef class Lockable:
    """Holds a learner, `_engine`, and the lock that guards it.

    The lock is a count of `users`, which the GIL protects, so a single thread never touches a
    system lock. Every thread but the first waits on the system lock `gate`. A thread that leaves
    releases `gate` once, which admits one waiting thread.

    While a call is `paused` to run signal handlers, those handlers may use the agent; `nested`
    counts such calls. If an exception interrupts long work, the next call finishes that work first,
    so an interruption changes no result. `effort` counts the multiplications since the last check
    for signals. An agent is `abandoned` in a forked child if a thread of the parent was using it.
    """

    def __cinit__(self):
        if not getattr(sys, "_is_gil_enabled", lambda: True)():
            raise RuntimeError(
                "mlmdp's agents need the GIL: run Python without PYTHON_GIL=0 and -X gil=0")
        self.make_gate()
        live_agents[id(self)] = self

    cdef int make_gate(self) except -1:
        self.gate = PyThread_allocate_lock()
        if self.gate == NULL:
            raise MemoryError()
        PyThread_acquire_lock(self.gate, NOWAIT_LOCK)
        return 0

    def __dealloc__(self):
        if self.gate != NULL:
            PyThread_release_lock(self.gate)
            PyThread_free_lock(self.gate)

    cdef int ready(self) except -1:
        if self._engine is None:
            raise TypeError("this agent was not set up: call its constructor")
        return 0

    cdef int lock(self) except -1:
        cdef long thread = PyThread_get_thread_ident()
        if self.users and self.owner == thread:
            if not self.paused:
                raise RuntimeError(
                    "the agent is in the middle of a call: use it after that returns")
            self.paused = False
            self.nested += 1
        else:
            self.users += 1
            if self.users > 1:
                self.wait(INFINITY)
            self.owner = thread
        self.effort = 0
        if self._engine.busy:
            try:
                with nogil:
                    self.finish()
            except BaseException:
                self.unlock()
                raise
        return 0

    cdef int wait(self, double deadline) except -1:
        """Wait for the lock until a `time.monotonic()`, and check for signals ten times a second.

        The caller has counted itself among the `users`. On an error it is no longer counted.
        """
        cdef bint acquired
        try:
            if self.abandoned:
                raise RuntimeError(
                    "this process was forked while another thread was in a long call of the "
                    "agent, so its copy is incomplete: load the agent after the fork")
            while True:
                with nogil:
                    acquired = PyThread_acquire_lock_timed(self.gate, 100_000, False)
                if acquired:
                    return 0
                PyErr_CheckSignals()
                if time.monotonic() > deadline:
                    raise TimeoutError()
        except BaseException:
            if PyThread_acquire_lock(self.gate, NOWAIT_LOCK):  # it was just released for us
                self.unlock()
            else:
                self.users -= 1
            raise

    cdef void unlock(self) noexcept:
        if self.nested:
            self.nested -= 1
            self.paused = True
            return
        self.users -= 1
        self.owner = 0
        if self.users:
            PyThread_release_lock(self.gate)

    cdef int check_signals(self) except -1 nogil:
        """Run signal handlers, at most ten times a second, since taking the GIL can cost 5 ms."""
        cdef clock_t now = clock()
        self.effort = 0
        # On Windows the clock overflows after 25 days, and is -1 from then on.
        if 0 < self.last_checked <= now and now - self.last_checked < CLOCKS_PER_SEC // 10:
            return 0
        self.last_checked = now
        with gil:
            self.paused = True
            try:
                PyErr_CheckSignals()
            finally:
                self.paused = False
        return 0

    cdef int finish(self) except -1 nogil:
        """Complete the learner's long work, and check for signals between its pieces."""
        while self._engine.busy:
            self._engine.work()
            if self._engine.busy:
                self.check_signals()
        return 0

    cdef int plan(self) except -1 nogil:
        """Make a whole plan. A handler may use the agent meanwhile, so encode states afterwards."""
        self._engine.replan()
        return self.finish()

    def _locked(self, function):
        """Call one of the engine's Python methods while no other thread can use it."""
        self.ready()
        self.lock()
        try:
            return function()
        finally:
            self.unlock()

    def _reseed(self, seed):
        """Restart the engine's generator from a `SeedSequence`, or with None from fresh entropy."""
        state = np.random.PCG64(seed).state
        self._locked(lambda: setattr(self._engine.generator, "state", state))


cdef list all_agents():
    return [agent for reference in live_agents.valuerefs() if (agent := reference()) is not None]


def _lock_before_fork():
    cdef Lockable agent
    cdef long thread = PyThread_get_thread_ident()
    cdef double deadline = time.monotonic() + FORK_WAIT_SECONDS
    held = held_for_fork[thread] = []
    for agent in all_agents():
        # A signal handler can fork in the middle of this thread's own call.
        if agent.abandoned or (agent.users and agent.owner == thread):
            continue
        agent.users += 1
        try:
            if agent.users > 1:
                agent.wait(deadline)
        except TimeoutError:
            continue
        agent.owner, agent.paused = thread, True  # other fork hooks may use the agent
        held.append(agent)


def _unlock_after_fork():
    cdef Lockable agent
    for agent in held_for_fork.pop(PyThread_get_thread_ident(), ()):
        agent.paused = False
        agent.unlock()


def _unlock_in_child():
    """Forget the threads that held or awaited each lock, since only this one is in the child."""
    cdef Lockable agent
    cdef long thread = PyThread_get_thread_ident()
    for agent in all_agents():
        if agent.users:
            if agent.owner != thread:
                agent.abandoned, agent.owner = True, 0
            if agent.users > 1 or agent.abandoned:
                agent.make_gate()  # the old one may be in any state, and so is not even freed
            agent.users = 1
    _unlock_after_fork()
    held_for_fork.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock_before_fork, after_in_parent=_unlock_after_fork,
        after_in_child=_unlock_in_child)
