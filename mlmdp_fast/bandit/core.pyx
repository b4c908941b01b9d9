"""The compiled part of `Bandit`, and the entry point to this folder.

A context becomes a vector x, an action's features become a vector z, and u holds products of their
entries. The expected reward is u . (weights shared by all actions) + x . (the action's own
weights). An update is one call of `learn`. docs/methods/bandit.md gives the method in full.

    parsing           turns contexts, labels and offers into plain dictionaries and identifiers
    feature_index     gives each key and category its columns, and so builds x and z
    robust_scaler     finds a numeric key's centre and scale, for feature_index
    interactions      builds u from x and z
    action_table      numbers the actions, and decides which have their own weights on all of x
    hybrid_ridge      solves the ridge regression for the shared weights and each action's own
    empirical_bayes   estimates that regression's penalties from the data
    trainer           owns the six above, applies each update, and schedules their maintenance
    scoring           reads the trainer to get each offered action's estimate and probability
    pending_features  remembers the features that actions were offered with, until `learn`

`choose` and `score` parse their arguments and call `Scorer`. `learn` parses its arguments and calls
`Trainer.update`. Saved files use the same keys in every release, so some differ from the names
here.
"""

cimport cython
from libc.math cimport fabs

from mlmdp_fast.bandit.parsing cimport Offer, fingerprint, flatten, identifier_of
from mlmdp_fast.bandit.pending_features cimport PendingFeatures
from mlmdp_fast.bandit.scoring cimport Scorer
from mlmdp_fast.bandit.trainer cimport Trainer
from mlmdp_fast.common.kernels cimport LARGEST
from mlmdp_fast.common.locking cimport Lockable
from mlmdp_fast.inputs.readers cimport read_reward

import numpy as np


cdef extern from "forks.h":
    unsigned mlmdp_forks
    int mlmdp_count_forks()

if mlmdp_count_forks():
    raise MemoryError()


@cython.final
cdef class BanditCore(Lockable):
    """A trainer, a scorer and the remembered features of actions, behind one lock.

    Each method parses its arguments before it takes the lock, because parsing may run users' code.

    `last_offered` holds each label's latest features. `awaiting_feedback` holds the features of
    each choice, by label and context, because they may change before the reward comes. `ambiguous`
    becomes true once two choices with the same label and context, but different features, have
    waited together.

    Copies that shared a generator's state would repeat each other's draws, which would make the
    stated probabilities false. So a bandit that is not `seeded` takes fresh entropy when it is
    restored, and when the count of `forks` shows that it is in a new process.
    """

    cdef Trainer trainer
    cdef Scorer scorer
    cdef PendingFeatures last_offered, awaiting_feedback
    cdef bint ambiguous, seeded
    cdef unsigned forks

    def __cinit__(self, seed, half_life, bint seeded):
        self.seeded, self.forks = seeded, mlmdp_forks
        self.trainer = Trainer(horizon=1, seed=seed, random_ties=True, half_life=half_life)
        self._engine, self.scorer = self.trainer, Scorer(self.trainer)
        self.last_offered, self.awaiting_feedback = PendingFeatures(), PendingFeatures()

    cdef int estimate(self, dict context, Offer offer) except -1:
        """Remember the offer's features, fill in those that it omits, and estimate each reward."""
        cdef Py_ssize_t slot
        self.last_offered.rotate()
        for slot in range(len(offer.identifiers)):
            identifier = offer.identifiers[slot]
            if (features := offer.features[slot]) is not None:
                self.last_offered.put(identifier, features, offer.no_tags)
            elif (features := self.last_offered.get(identifier)) is not None:
                offer.features[slot] = features
                self.last_offered.put(identifier, features, False)
        return self.scorer.estimate(context, offer)

    def choose(self, context, offer):
        """Draw an action. Return its label and the probability with which it was drawn."""
        cdef dict context_values = flatten(context, "context")
        cdef Offer parsed = Offer(offer)
        cdef Py_ssize_t slot
        if self.forks != mlmdp_forks and not self.seeded:
            self._reseed(None)
            self.forks = mlmdp_forks
        self.lock()
        try:
            self.estimate(context_values, parsed)
            self.scorer.compute_probabilities()
            slot = self.scorer.draw()
            if (features := parsed.features[slot]) is not None:
                key = parsed.identifiers[slot], fingerprint(context_values)
                self.ambiguous |= self.awaiting_feedback.get(key) not in (None, features)
                self.awaiting_feedback.rotate()
                self.awaiting_feedback.put(key, features, False)
            return parsed.labels[slot], self.scorer.probabilities[slot]
        finally:
            self.unlock()

    def score(self, context, offer, bint as_probabilities):
        """Return the labels, and an array of their probabilities or of their estimated rewards."""
        cdef dict context_values = flatten(context, "context")
        cdef Offer parsed = Offer(offer)
        self.lock()
        try:
            self.estimate(context_values, parsed)
            if not as_probabilities:
                estimates = np.asarray(self.scorer.estimates[:self.scorer.n])
                return parsed.labels, estimates + self.trainer.offset
            self.scorer.compute_probabilities()
            return parsed.labels, np.array(self.scorer.probabilities[:self.scorer.n])
        finally:
            self.unlock()

    def learn(self, context, action, reward, features):
        """Apply one update. Return True if the features used may not be those of the choice."""
        cdef dict context_values = flatten(context, "context")
        cdef dict action_values = None if features is None else flatten(features, "features")
        cdef double checked_reward = read_reward(reward)
        identifier = identifier_of(action)
        if not fabs(checked_reward) <= LARGEST:
            raise ValueError(
                f"reward is {checked_reward}: give a number within ±{LARGEST:g}, or do not call "
                "learn when the reward is not known")
        self.lock()
        try:
            if action_values is not None:
                self.last_offered.rotate()
                self.last_offered.put(identifier, action_values, False)
            elif self.awaiting_feedback.size + self.awaiting_feedback.old_size:
                action_values = self.awaiting_feedback.pop(
                    (identifier, fingerprint(context_values)))
            self.trainer.update(
                context_values, identifier,
                self.last_offered.get(identifier) if action_values is None else action_values,
                checked_reward)
            if self.trainer.busy:
                with nogil:
                    self.finish()
            return (action_values is None and self.ambiguous
                    and self.last_offered.get(identifier) is not None)
        finally:
            self.unlock()

    def nbytes(self):
        return self.trainer.nbytes() + self.last_offered.nbytes() + self.awaiting_feedback.nbytes()

    def export(self):
        """Return the whole state, as metadata that JSON can hold and as named arrays."""
        metadata, arrays = self.trainer.export()
        pending = {"offered": self.last_offered.export(), "chosen": self.awaiting_feedback.export()}
        return metadata | pending, arrays

    def restore(self, metadata, arrays):
        """Load what `export` returned into a new object, which is unusable if this fails."""
        self.trainer.restore(arrays, metadata)
        self.last_offered.restore(metadata["offered"])
        self.awaiting_feedback.restore(metadata["chosen"])
        if not self.seeded:
            self._reseed(None)
