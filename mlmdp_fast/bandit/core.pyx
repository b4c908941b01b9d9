"""The compiled part of `Bandit`, and the entry point to this folder.

A context becomes a vector x, an action's features become a vector z, and u holds products of their
entries. The expected reward is u . (weights shared by all actions) + x . (the action's own
weights). An update is one call of `learn`. docs/methods/bandit.md gives the method in full.

    parsing                turns contexts, labels and offers into plain dictionaries and identifiers
    batch_parsing          does the same for many contexts, column by column
    robust_scaler          finds a numeric key's centre and scale
    embedding              reduces long lists of numbers to components and dot products
    field                  writes one key's value to its columns
    feature_index          gives each key and category its columns, and so builds x and z
    interactions           builds u from x and z
    action_table           numbers the actions, and decides which have their own weights on all of x
    hybrid_ridge           solves the ridge regression for the shared weights and each action's own
    empirical_bayes        estimates that regression's penalties from the data
    interaction_screening  finds the pairs of x's columns whose product deserves a column
    trainer                owns the eight above, applies each update, and schedules maintenance
    batch_training         applies many updates to a trainer at once
    scoring                reads the trainer to get each offered action's estimate and probability
    batch_scoring          does the same for one offer in many contexts
    explanation            says how sure the estimates are, and which keys they rest on
    pending_features       remembers the features that actions were offered with, until `learn`

Saved files use the same keys in every release, so some differ from the names here.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from mlmdp_fast.bandit.batch_parsing cimport ValueBatch
from mlmdp_fast.bandit.batch_scoring cimport BatchScorer
from mlmdp_fast.bandit.batch_training cimport update_batch
from mlmdp_fast.bandit.explanation cimport explain, known_keys
from mlmdp_fast.bandit.feature_index cimport FeatureIndex
from mlmdp_fast.bandit.parsing cimport (
    MAX_SHORT_IN_CONTEXT, MAX_SHORT_IN_FEATURES, Offer, fingerprint, flatten, identifier_of,
)
from mlmdp_fast.bandit.pending_features cimport PendingFeatures
from mlmdp_fast.bandit.scoring cimport Scorer
from mlmdp_fast.bandit.trainer cimport Trainer
from mlmdp_fast.common.kernels cimport LARGEST
from mlmdp_fast.common.locking cimport Lockable
from mlmdp_fast.inputs.readers cimport read_reward

import numpy as np

AMBIGUOUS_WARNING = (
    "an action was chosen twice for the same context, with different features, before its reward "
    "came, so its latest features were used: give learn the features")


cdef extern from "Python.h":
    bint PyObject_IS_GC(object item)
    void PyObject_GC_UnTrack(void *item)

cdef extern from "forks.h":
    unsigned mlmdp_forks
    int mlmdp_count_forks()

if mlmdp_count_forks():
    raise MemoryError()


cdef object checked_indices(object indices, Py_ssize_t below):
    indices = np.ascontiguousarray(indices, np.intp)
    if indices.ndim != 1 or len(indices) and not 0 <= indices.min() <= indices.max() < below:
        raise IndexError("a row or an action is out of range")
    return indices


cdef tuple by_frequency(object labels, object actions):
    """Return the identifiers in use, the most frequent first, and the actions as their indices."""
    cdef dict counts = {}
    identifiers = [identifier_of(label) for label in labels]
    for identifier, count in zip(identifiers, np.bincount(actions).tolist()):
        if count:
            counts[identifier] = counts.get(identifier, 0) + count
    ordered = [one for *_, one in sorted([(-n, ascii(one), one) for one, n in counts.items()])]
    places = {identifier: i for i, identifier in enumerate(ordered)}
    return ordered, np.array([places.get(one, 0) for one in identifiers], np.intp)[actions]


cdef set long_lists(FeatureIndex columns, Py_ssize_t longest):
    """The names of the lists that have keys for more than this many positions."""
    parts = [key.rpartition(".") for key in columns.fields]
    return {name for name, _, place in parts if place.isdecimal() and int(place) >= longest}


@cython.final
cdef class BanditCore(Lockable):
    """A trainer, a scorer and the remembered features of actions, behind one lock.

    Each method parses its arguments before it takes the lock, because parsing may run users' code.

    `last_offered` holds each label's latest features. `awaiting_feedback` holds the features of
    each choice, by label and context, because they may change before the reward comes. `ambiguous`
    becomes true once two choices with the same label and context, but different features, have
    waited together.

    `by_position` names the long lists that a release before 0.7.0 learned position by position.

    Copies that shared a generator's state would repeat each other's draws, which would make the
    stated probabilities false. So a bandit that is not `seeded` takes fresh entropy when it is
    restored, and when the count of `forks` shows that it is in a new process.
    """

    cdef Trainer trainer
    cdef Scorer scorer
    cdef PendingFeatures last_offered, awaiting_feedback
    cdef readonly frozenset by_position
    cdef bint ambiguous, seeded, has_warned
    cdef unsigned forks

    def __cinit__(self, seed, half_life, bint seeded):
        self.seeded, self.forks, self.by_position = seeded, mlmdp_forks, frozenset()
        self.trainer = Trainer(horizon=1, seed=seed, random_ties=True, half_life=half_life)
        self._engine, self.scorer = self.trainer, Scorer(self.trainer)
        self.last_offered, self.awaiting_feedback = PendingFeatures(), PendingFeatures()

    def set_explore(self, double share):
        self.scorer.explore = share

    cdef int lock_to_draw(self) except -1:
        if self.forks != mlmdp_forks and not self.seeded:
            self._reseed(None)
            self.forks = mlmdp_forks
        self.lock()
        return 0

    cdef int recall_features(self, Offer offer, bint remember) except -1:
        """Fill in the features that the offer omits, and `remember` all of them."""
        cdef Py_ssize_t slot
        if remember:
            self.last_offered.rotate()
        for slot in range(len(offer.identifiers)):
            identifier = offer.identifiers[slot]
            if (features := offer.features[slot]) is not None:
                if remember:
                    self.last_offered.put(identifier, features, offer.all_scalar)
            elif (features := self.last_offered.get(identifier)) is not None:
                offer.features[slot] = features
                if remember:
                    self.last_offered.put(identifier, features, False)
        return 0

    cdef int await_feedback(self, Offer offer, Py_ssize_t slot, int64_t context) except -1:
        key, features = (offer.identifiers[slot], context), offer.features[slot]
        self.ambiguous |= self.awaiting_feedback.get(key) not in (None, features)
        self.awaiting_feedback.rotate()
        return self.awaiting_feedback.put(key, features, False)

    cdef int compute_probabilities(self, dict context, Offer offer) except -1:
        self.scorer.estimate(context, offer)
        self.scorer.compute_covariance()
        self.scorer.compute_probabilities()
        return 0

    cdef Py_ssize_t draw(self, dict context, Offer offer) except -1:
        self.compute_probabilities(context, offer)
        cdef Py_ssize_t slot = self.scorer.draw()
        if offer.features[slot] is not None:
            self.await_feedback(offer, slot, fingerprint(context))
        return slot

    def choose(self, context, offer):
        """Draw an action. Return its label and the probability with which it was drawn."""
        cdef dict context_values = flatten(context, "context", self.by_position)
        cdef Offer parsed = Offer(offer, self.by_position)
        cdef Py_ssize_t slot
        self.lock_to_draw()
        try:
            self.recall_features(parsed, True)
            slot = self.draw(context_values, parsed)
            return parsed.labels[slot], self.scorer.probabilities[slot]
        finally:
            self.unlock()

    def choose_many(self, context, offer, Py_ssize_t k):
        """Draw k times, each from the actions that are left."""
        cdef dict context_values = flatten(context, "context", self.by_position)
        cdef Offer parsed = Offer(offer, self.by_position)
        cdef Py_ssize_t slot
        cdef list choices = []
        if k > len(parsed.labels):
            raise ValueError(
                f"k is {k}, and the offer has {len(parsed.labels)} different actions: give a "
                "smaller k, or more actions")
        self.lock_to_draw()
        try:
            self.recall_features(parsed, True)
            for _ in range(k):
                slot = self.draw(context_values, parsed)
                choices.append((parsed.labels[slot], self.scorer.probabilities[slot]))
                parsed.remove(slot)
            return choices
        finally:
            self.unlock()

    def choose_batch(self, ValueBatch contexts not None, list offers not None, type choice_type):
        """Draw for each context, from one offer or from its own. Return a list of named tuples."""
        cdef list all_parsed = [Offer(offer, self.by_position) for offer in offers], choices = []
        cdef Offer parsed = None
        cdef BatchScorer batch = None
        cdef Py_ssize_t row, slot, size = contexts.n_rows if len(offers) == 1 else 1
        if size * len(offers) != contexts.n_rows:
            raise ValueError("the batch's parts differ in length")
        rows, new_tuple = np.arange(contexts.n_rows, dtype=np.intp), tuple.__new__
        self.lock_to_draw()
        try:
            for row in range(contexts.n_rows):
                if row % size == 0:
                    self.recall_features(parsed := all_parsed[row], True)
                    batch = BatchScorer(self.scorer, contexts, rows[row:row + size], parsed, True)
                batch.score(row % size)
                slot = self.scorer.draw()
                if parsed.features[slot] is not None:
                    self.await_feedback(parsed, slot, contexts.fingerprint(row))
                label = parsed.labels[slot]
                choices.append(new_tuple(choice_type, (label, self.scorer.probabilities[slot])))
                if not PyObject_IS_GC(label):
                    # It can be in no cycle, and collections would take a third of the time.
                    PyObject_GC_UnTrack(<void *>choices[row])
            return choices
        finally:
            self.unlock()

    def score(self, context, offer, bint as_probabilities):
        """Return the labels, and an array of their probabilities or of their estimated rewards."""
        cdef dict context_values = flatten(context, "context", self.by_position)
        cdef Offer parsed = Offer(offer, self.by_position)
        self.lock()
        try:
            self.recall_features(parsed, True)
            if not as_probabilities:
                self.scorer.estimate(context_values, parsed)
                return parsed.labels, self.scorer.expected_rewards()
            self.compute_probabilities(context_values, parsed)
            return parsed.labels, np.array(self.scorer.probabilities[:self.scorer.n])
        finally:
            self.unlock()

    def score_batch(self, ValueBatch contexts not None, rows, offer, bint as_probabilities):
        """Return those arrays for some rows of a batch, as one matrix. Nothing is remembered."""
        cdef Offer parsed = Offer(offer, self.by_position)
        cdef BatchScorer batch
        cdef Py_ssize_t i
        rows = checked_indices(rows, contexts.n_rows)
        cdef double[:, ::1] found = np.empty((len(rows), len(parsed.labels)))
        self.lock()
        try:
            self.recall_features(parsed, False)
            batch = BatchScorer(self.scorer, contexts, rows, parsed, as_probabilities)
            for i in range(found.shape[0]):
                batch.score(i)
                memcpy(&found[i, 0], &self.scorer.probabilities[0] if as_probabilities
                       else &self.scorer.estimates[0], found.shape[1] * sizeof(double))
            return np.asarray(found) + (0 if as_probabilities else self.trainer.offset)
        finally:
            self.unlock()

    def explain(self, context, offer):
        cdef dict values = flatten(context, "context", self.by_position)
        cdef Offer parsed = Offer(offer, self.by_position)
        self.lock()
        try:
            self.recall_features(parsed, True)
            self.compute_probabilities(values, parsed)
            return explain(self.scorer, values, parsed)
        finally:
            self.unlock()

    cdef str new_warning(self, bint is_unsure):
        """What the user should be told after an update, if anything."""
        if is_unsure and self.ambiguous:
            return AMBIGUOUS_WARNING
        key = self.trainer.context_columns.dropped
        key = self.trainer.action_columns.dropped if key is None else key
        if key is None or self.has_warned:
            return None
        self.has_warned = True
        return (
            f"the bandit has no room for the key {key!r}, and ignores keys until others fall out "
            "of use: give fewer keys, and many numbers as one list. explain lists those ignored")

    def learn(self, context, action, reward, features, double weight):
        """Apply one update. Return a warning for the user, or None."""
        cdef dict context_values = flatten(context, "context", self.by_position)
        cdef dict given = None if features is None else flatten(
            features, "features", self.by_position, True)
        cdef double checked_reward = read_reward(reward)
        identifier = identifier_of(action)
        if not fabs(checked_reward) <= LARGEST:
            raise ValueError(
                f"reward is {checked_reward}: give a number within ±{LARGEST:g}, or do not call "
                "learn when the reward is not known")
        if not weight > 0:
            return None
        self.lock()
        try:
            if given is not None:
                self.last_offered.rotate()
                self.last_offered.put(identifier, given, False)
            elif self.awaiting_feedback.size + self.awaiting_feedback.old_size:
                given = self.awaiting_feedback.pop((identifier, fingerprint(context_values)))
            features = self.last_offered.get(identifier) if given is None else given
            self.trainer.update(context_values, identifier, features, checked_reward, weight)
            if self.trainer.busy:
                with nogil:
                    self.finish()
            return self.new_warning(given is None and features is not None)
        finally:
            self.unlock()

    def learn_batch(self, ValueBatch contexts not None, rows, labels, actions, rewards, weights,
                    given):
        """Apply many updates. Return a warning for the user, or None.

        `actions` are indices into `labels`. They, the finite rewards, the weights and any `given`
        features have an entry for each of the `rows`.
        """
        cdef list features = None, awaited = []
        cdef dict parsed = {}, latest = {}
        cdef bint is_unsure = False
        rows = checked_indices(rows, contexts.n_rows)
        actions = checked_indices(actions, len(labels))
        rewards, weights = np.asarray(rewards, float), np.array(weights, float)
        if not (rows.shape == actions.shape == rewards.shape == weights.shape
                and (given is None or len(given) == len(rows))):
            raise ValueError("the batch's parts differ in length")
        used = range(len(rows))
        if not (weights > 0).all():
            used = np.flatnonzero(weights > 0)
            rows, actions, rewards, weights = [
                one[used] for one in (rows, actions, rewards, weights)]
        if not len(used):
            return None
        identifiers, actions = by_frequency(labels, actions)
        if given is not None:
            features = [given[i] for i in used]
            for i, one in enumerate(features):
                if one is not None and id(one) not in parsed:
                    parsed[id(one)] = one, flatten(
                        one, f"features[{used[i]}]", self.by_position, True)  # `one` keeps its id
            features = [None if one is None else parsed[id(one)][1] for one in features]
        self.lock()
        try:
            if features is not None or self.last_offered.nbytes() + self.awaiting_feedback.nbytes():
                features = features or [None] * len(rows)
                for i, (row, action) in enumerate(zip(rows.tolist(), actions.tolist())):
                    if features[i] is not None:
                        latest[identifiers[action]] = features[i]
                    elif (found := self.awaiting_feedback.get(
                            key := (identifiers[action], contexts.fingerprint(row)))) is not None:
                        features[i] = found
                        awaited.append(key)
                    else:
                        features[i] = self.last_offered.get(identifiers[action])
                        is_unsure |= features[i] is not None
            update_batch(
                self.trainer, contexts, rows, identifiers, actions, rewards, weights, features)
            for key in awaited:
                self.awaiting_feedback.pop(key)
            self.last_offered.rotate()
            for identifier, one in latest.items():
                self.last_offered.put(identifier, one, False)
            return self.new_warning(is_unsure)
        finally:
            self.unlock()

    def summary(self):
        """Return the fields of a `DataSummary`."""
        cdef Py_ssize_t n = self.trainer.action_table.n
        contexts, samples = known_keys(self.trainer.context_columns)
        features, feature_samples = known_keys(self.trainer.action_columns)
        weights = np.asarray(self.trainer.hybrid.feature_sums)[:n, 0].tolist()
        identifiers = list(self.trainer.action_table.identifiers)
        return identifiers, weights, contexts, features, samples, feature_samples

    def last_features(self):
        """Return each identifier's latest features, in a form that an offer takes again."""
        return {
            identifier: {key: np.frombuffer(value) if type(value) is bytes else value
                         for key, value in values.items()}
            for identifier, values in (self.last_offered.old | self.last_offered.recent).items()}

    def nbytes(self):
        return self.trainer.nbytes() + self.last_offered.nbytes() + self.awaiting_feedback.nbytes()

    def export(self):
        """Return the whole state, as metadata that JSON can hold and as named arrays."""
        metadata, arrays = self.trainer.export()
        pending = {"offered": self.last_offered.export(), "chosen": self.awaiting_feedback.export()}
        others = {"by_position": sorted(self.by_position), "warned": self.has_warned}
        return metadata | pending | others, arrays

    def restore(self, metadata, arrays):
        """Load what `export` returned into a new object, which is unusable if this fails."""
        self.trainer.restore(arrays, metadata)
        self.last_offered.restore(metadata["offered"])
        self.awaiting_feedback.restore(metadata["chosen"])
        self.has_warned = metadata.get("warned", False)
        self.by_position = frozenset(
            map(str, metadata["by_position"]) if "by_position" in metadata
            else long_lists(self.trainer.context_columns, MAX_SHORT_IN_CONTEXT)
            | long_lists(self.trainer.action_columns, MAX_SHORT_IN_FEATURES))
        if not self.seeded:
            self._reseed(None)
