"""Applies many updates to a `Trainer` at once, with a result that does not depend on their order.

All of the batch's columns and scales are settled before any sample is added. The samples then go
straight into the regression's sums, which are solved only at the end.
"""

cimport cython
from libc.math cimport INFINITY, ceil, exp2, log, sqrt
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

from mlmdp_fast.bandit.batch_parsing cimport from_rows
from mlmdp_fast.bandit.embedding cimport with_similarities
from mlmdp_fast.bandit.feature_index cimport PAIR, FeatureIndex
from mlmdp_fast.bandit.field cimport Field
from mlmdp_fast.bandit.hybrid_ridge cimport HybridRidge
from mlmdp_fast.bandit.parsing cimport is_embedding, length_of
from mlmdp_fast.bandit.robust_scaler cimport ScaleEstimate
from mlmdp_fast.bandit.trainer cimport EVICTION_PERIOD, OUTLIER_FACTOR, penalty_growth
from mlmdp_fast.common.kernels cimport (
    Kernels, active, entry, matrix_size, prefetch, stride_of, symmetric_entry,
)

import numpy as np

from mlmdp_fast.common.arrays import zeros

cdef enum:
    CHUNK_ROWS = 32  # this many rows are added to a Gram matrix at a time
    MAX_PENALTY_STEPS = 10
    SCREENING_ROUNDS = 3  # of looking for interactions, and adding them to the batch's samples
    STEPS_PER_ROUND = 3
    # A number is rescaled by a batch that has this many times as many values as it has had.
    BATCH_MAJORITY = 4


@cython.final
cdef class Samples:
    """A batch's samples. Sample i has the context `rows[i]` and the features of row i.

    `order` lists the samples action by action, and those of action a run from `starts[a]`.
    """

    cdef const Kernels *k
    cdef Trainer trainer
    cdef ValueBatch contexts, features
    cdef list identifiers, context_fields, feature_fields
    cdef const Py_ssize_t[::1] rows, order, starts
    cdef double[::1] rewards, weights
    cdef uint8_t[::1] has_features
    cdef bint fixed_features  # whether each action has the same z in all its samples
    cdef double[:, ::1] mean_features  # by action, before the batch: for samples that have none

    cdef int encode(self, Py_ssize_t at, Py_ssize_t action) except -1:
        """Write the trainer's x and z for the sample at this place in `order`.

        An action's samples must be encoded in order, since a fixed z is written only once.
        """
        cdef Trainer trainer = self.trainer
        cdef Py_ssize_t i_next, i = self.order[at]
        if at + 8 < self.order.shape[0]:
            prefetch(&self.rows[self.order[at + 8]])
            i_next = self.order[at + 4]
            prefetch(&self.rewards[i_next])
            prefetch(&self.weights[i_next])
            self.contexts.prefetch_row(self.rows[i_next])
        trainer.context_columns.encode_row(
            self.contexts, self.context_fields, self.rows[i], &trainer.x[0])
        if self.fixed_features and at > self.starts[action]:
            return 0
        if self.features is not None and self.has_features[i]:
            return trainer.action_columns.encode_row(
                self.features, self.feature_fields, i, &trainer.z[0])
        memcpy(&trainer.z[0], &self.mean_features[action, 0],
               self.mean_features.shape[1] * sizeof(double))
        return 0

    cdef int add_to_sums(self, set new_columns) except -1:
        """Add the samples to the regression, or only their terms in `new_columns` of x.

        A row holds x, then the products that involve z, then the reward. Its Gram matrix over an
        action's samples has every sum that the regression needs. With fixed features the products
        are multiples of x's entries, so a row need not hold them.
        """
        cdef Trainer trainer = self.trainer
        cdef HybridRidge hybrid = trainer.hybrid
        cdef Py_ssize_t i, j, at, action, action_id, filled, p = hybrid.p, n_products = 0
        cdef Py_ssize_t[::1] places = zeros(hybrid.d, dtype=np.intp)
        cdef Py_ssize_t[:, ::1] factors = zeros(hybrid.d, 2, dtype=np.intp)
        cdef double[::1] scales = np.ones(hybrid.d)
        cdef double root
        cdef double *row
        for i in range(hybrid.d):
            j = trainer.products.left[i]
            places[i] = j if j < p else -1
            if trainer.products.right[i] and not self.fixed_features:
                factors[n_products, 0], factors[n_products, 1] = j, trainer.products.right[i]
                places[i], n_products = p + n_products, n_products + 1
        cdef Py_ssize_t last = p + n_products, stride = stride_of(last + 1)
        cdef double[:, ::1] chunk = zeros(CHUNK_ROWS, stride)
        cdef double[::1] gram = zeros(matrix_size(stride))
        cdef double[::1] mask = None if new_columns is None else touching(new_columns, stride)
        for action, identifier in enumerate(self.identifiers):
            if new_columns is None:
                action_id = trainer.find_or_add_action(
                    identifier, self.starts[action + 1] - self.starts[action])
                trainer.mean_features(action_id, &self.mean_features[action, 0])
            elif (action_id := trainer.action_table.ids.get(identifier, -1)) < 0:
                continue  # the batch itself has evicted it
            gram[:] = 0
            for at in range(self.starts[action], self.starts[action + 1]):
                self.encode(at, action)
                filled, root = (at - self.starts[action]) % CHUNK_ROWS, sqrt(
                    self.weights[self.order[at]])
                row = &chunk[filled, 0]
                for j in range(p):
                    row[j] = root * trainer.x[j]
                for j in range(n_products):
                    row[p + j] = row[factors[j, 0]] * trainer.z[factors[j, 1]]
                row[last] = root * (self.rewards[self.order[at]] - trainer.offset)
                if filled == CHUNK_ROWS - 1 or at == self.starts[action + 1] - 1:
                    self.k.rank_k(&chunk[0, 0], filled + 1, stride, &gram[0])
            for i in range(0 if mask is None else gram.shape[0]):
                gram[i] *= mask[i]
            for i in range(hybrid.d if self.fixed_features else 0):
                scales[i] = trainer.z[trainer.products.right[i]]
            hybrid.add_sums(action_id, &gram[0], &places[0], &scales[0], last)
        return 0

    cdef int screen_residuals(self) except -1:
        """Give the residuals of the present solution to the test for interactions."""
        cdef Trainer trainer = self.trainer
        cdef HybridRidge hybrid = trainer.hybrid
        cdef Py_ssize_t i, at, action, action_id, block
        cdef double residual, noise = trainer.noise()
        cdef double *x = &trainer.x[0]
        trainer.screen.find_means()
        for action, identifier in enumerate(self.identifiers):
            action_id = trainer.action_table.ids.get(identifier, -1)
            if action_id < 0 or (block := trainer.action_table.block_of[action_id]) < 0:
                continue
            for at in range(self.starts[action], self.starts[action + 1]):
                self.encode(at, action)
                trainer.products.expand(x, &trainer.z[0], hybrid.d, &trainer.u[0])
                i = self.order[at]
                residual = (self.rewards[i] - trainer.offset
                            - self.k.dot(x, &hybrid.own_weights[block, 0], hybrid.p)
                            - self.k.dot(&trainer.u[0], &hybrid.shared.solution[0, 0], hybrid.d))
                trainer.screen.add(block, x, residual, self.weights[i], noise)
        return 0


cdef bint are_fixed(list features, const Py_ssize_t[::1] actions) except -1:
    """Whether the samples of each action all have equal features."""
    cdef dict first = {}
    for i, one in enumerate(features):
        if (expected := first.setdefault(actions[i], one)) is not one and expected != one:
            return False
    return True


cdef double[::1] touching(set columns, Py_ssize_t stride):
    """A packed matrix that is 1 in these rows and columns, and 0 elsewhere."""
    cdef double[::1] mask = zeros(matrix_size(stride))
    cdef Py_ssize_t i, j
    for j in columns:
        for i in range(stride):
            mask[symmetric_entry(i, j)] = 1
            if i // 8 == j // 8:
                mask[entry(min(i, j), max(i, j))] = 1
    return mask


cdef int observe_batch(FeatureIndex columns, ValueBatch batch, object rows,
                       int64_t n_updates) except -1:
    """Count the values in these rows of a batch, and open all the columns that are due.

    Numbers come first, then embeddings and polynomials, and categories by their frequency.
    """
    cdef const Py_ssize_t[::1] row_of = rows
    cdef Py_ssize_t i, present
    cdef Field field
    cdef list categories = [], cells
    cdef dict counts, n_numbers = {}
    cdef set vectors
    number_columns = dict(zip(batch.number_keys, np.asarray(batch.numbers).T))
    other_columns = dict(zip(batch.other_keys, batch.others))
    for key in sorted(batch.number_keys + batch.other_keys):
        counts, vectors, present = {}, set(), 0
        if key in number_columns:
            numbers = number_columns[key][rows]
            present = len(numbers := numbers[numbers == numbers])
        else:
            cells, numbers = other_columns[key], []
            for i in range(row_of.shape[0]):
                if (value := cells[row_of[i]]) is None:
                    continue
                if type(value) is str:
                    counts[value] = counts.get(value, 0) + 1
                elif type(value) is tuple:
                    for category in <tuple>value:
                        counts[category] = counts.get(category, 0) + 1
                elif type(value) is not bytes:
                    numbers.append(value)
                elif is_embedding(value, columns.of_actions):
                    vectors.add(value)
                else:
                    continue
                present += 1
        if (field := columns.fields.get(key)) is None and present:
            field = columns.admit_key(key, len(numbers) and not n_updates, present, not n_updates)
        if field is None:
            continue
        field.usage += present
        field.has_repeated |= len(vectors) > 1 or max(counts.values(), default=0) > 1
        if len(numbers):
            n_numbers[key] = len(numbers)
            observe_numbers(columns, field, np.asarray(numbers, float), n_updates)
        if vectors:
            columns.admit_embedding(field, min([length_of(vector) for vector in vectors]))
            if field.embedding is not None:
                field.embedding.observe_batch(vectors)
        categories += [(-count, key, category) for category, count in counts.items()]
    for field in columns.initial_fields:
        if not field.indicator and n_numbers.get(field.key, 0) < row_of.shape[0]:
            columns.mark_missing(field)
    columns.update_scales(False)
    for count, key, category in sorted(categories):
        field = columns.fields[key]
        if category in field.categories:
            field.has_repeated = True
        else:
            columns.admit_category(field, category, -count)
        columns.usage[<Py_ssize_t>field.categories.get(category, 0)] -= count
    return 0


cdef int observe_numbers(FeatureIndex columns, Field field, object numbers,
                         int64_t n_updates) except -1:
    """Give a key a batch's numbers: sorted, unless a half-life makes their order matter."""
    cdef const double[::1] values = numbers
    cdef Py_ssize_t i, n = values.shape[0]
    cdef bint is_outdated = field.linear and n > BATCH_MAJORITY * field.scaler.count
    cdef ScaleEstimate estimate
    if columns.half_life == INFINITY:
        numbers.sort()
    for i in range(n):
        field.scaler.observe(values[i], n_updates + i, columns.half_life)
    field.has_repeated |= field.scaler.count > 1
    if is_outdated and (estimate := field.scaler.fit()).scale:
        field.scaler.adopt(estimate, False)
        columns.erase_number(field)
    return columns.admit_number(field, n_updates + n - 1)


cdef object clipped_rewards(Trainer trainer, object rewards, object actions, list identifiers):
    """Show the clipper the batch's two lowest and two highest rewards, and clip all of them."""
    cdef double one = 1, old_span = trainer.clipper.span()
    cdef Py_ssize_t n = len(rewards)
    ordered = rewards.copy()
    ordered.sort()
    trainer.lowest = min(trainer.lowest, ordered[0])
    trainer.highest = max(trainer.highest, ordered[n - 1])
    for place in {min(1, n - 1): None, max(n - 2, 0): None, 0: None, n - 1: None}:
        # An action that has no id yet will be retried for being new.
        identifier = identifiers[np.minimum.reduce(actions[rewards == ordered[place]])]
        action_id = trainer.action_table.ids.get(identifier, -1)
        trainer.clipper.clip(&one, action_id, 0, ordered[place], 0)
    lowest, highest = trainer.clipper.lowest(), trainer.clipper.sides[0].stored
    trainer.early_updates.clear()
    if not trainer.seen or old_span > OUTLIER_FACTOR * trainer.clipper.span():
        trainer.relearn(min(max(ordered[(n - 1) // 2], lowest), highest))
    return np.minimum(np.maximum(rewards, lowest, out=ordered), highest, out=ordered)


cdef int take_penalty_steps(Trainer trainer, Py_ssize_t steps) except -1:
    trainer.solve()
    for _ in range(steps):
        if trainer.update_penalties():
            trainer.solve()
    return 0


cdef int find_interactions(Samples samples) except -1:
    cdef Trainer trainer = samples.trainer
    cdef Py_ssize_t j
    for _ in range(SCREENING_ROUNDS):
        if not (trainer.screen.has_pairs and trainer.noise() > 0):
            break
        samples.screen_residuals()
        if not trainer.screen.open_pairs():
            break
        opened = {j for j in trainer.context_columns.opened
                  if trainer.context_columns.kinds[j] == PAIR}
        trainer.sync_columns()
        samples.add_to_sums(opened)
        take_penalty_steps(trainer, STEPS_PER_ROUND)
    return 0


cdef int update_batch(Trainer trainer, ValueBatch contexts, object rows, list identifiers,
                      object actions, object rewards, object weights, list features) except -1:
    """Learn at least one reward. The arrays, and `features` unless None, have an entry for each.

    `actions` are indices into `identifiers`, which lists the most frequent first. A half-life
    changes `weights` in place.
    """
    cdef Samples samples = Samples()
    cdef Py_ssize_t i, steps = 0, n = len(rewards), before = trainer.seen
    samples.k, samples.trainer, samples.contexts = active(), trainer, contexts
    samples.rows, samples.identifiers, samples.weights = rows, identifiers, weights
    samples.order = actions.astype(np.min_scalar_type(len(identifiers))).argsort(kind="stable")
    samples.starts = np.bincount(actions + 1).cumsum()
    if features is not None:
        samples.has_features = has_features = np.array(
            [one is not None for one in features], np.uint8)
        features = [
            with_similarities(features[i], contexts.vectors_of(samples.rows[i])) for i in range(n)]
        samples.features = from_rows(features)
    samples.fixed_features = features is None or are_fixed(features, actions)

    samples.rewards = clipped_rewards(trainer, rewards, actions, identifiers)
    observe_batch(trainer.context_columns, contexts, rows, trainer.seen)
    samples.context_fields = trainer.context_columns.fields_of(contexts)
    if features is not None and len(described := has_features.nonzero()[0]):
        observe_batch(trainer.action_columns, samples.features, described, trainer.stored)
        samples.feature_fields = trainer.action_columns.fields_of(samples.features)
        trainer.stored += len(described)
    trainer.sync_columns()
    trainer.seen += n
    if trainer.half_life < INFINITY:
        trainer.decay()
        for i in range(n):
            samples.weights[i] *= exp2((i + 1 - n) / trainer.half_life)
    samples.mean_features = zeros(len(identifiers), trainer.action_columns.stride)
    samples.add_to_sums(None)

    # As many steps as the same updates would have had one by one.
    if trainer.penalties_are_due():
        steps = <Py_ssize_t>ceil(
            log(<double>trainer.seen / max(trainer.last_penalty_update, 1))
            / log(1 + penalty_growth()))
        trainer.last_penalty_update = trainer.seen
    take_penalty_steps(trainer, min(steps, <Py_ssize_t>MAX_PENALTY_STEPS))
    find_interactions(samples)
    if trainer.seen // EVICTION_PERIOD > before // EVICTION_PERIOD:
        trainer.evict()
        trainer.sync_columns()
        trainer.context_columns.open_tails()
        trainer.sync_columns()
        trainer.solve()
    return 0
