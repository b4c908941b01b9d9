"""Describes what a `Bandit` has learned: how sure its estimates are, and which keys it uses."""

from libc.math cimport INFINITY, sqrt

from mlmdp_fast.bandit.embedding cimport vectors_in, with_similarities
from mlmdp_fast.bandit.field cimport Field
from mlmdp_fast.bandit.parsing cimport is_embedding
from mlmdp_fast.bandit.robust_scaler cimport RESERVOIR_SIZE
from mlmdp_fast.bandit.trainer cimport Trainer

import numpy as np

from mlmdp_fast.bandit.embedding import SIMILARITY_MARK


cdef dict without(dict values, str key):
    return values and {name: value for name, value in values.items() if name != key}


cdef dict reasons(FeatureIndex columns, list all_values):
    """For each key: None if one of its values has a column, and otherwise why none has."""
    cdef dict found = {}
    for values in all_values:
        for key, value in values.items() if values else ():
            if type(value) is bytes and not is_embedding(value, columns.of_actions):
                found.setdefault(key, "")  # it counts only in a dot product, if at all
            elif found.get(key, "") is not None:
                found[key] = columns.why_ignored(key, value)
    return found


cdef int record(str key, str reason, object changes, dict effects, dict ignored) except -1:
    effect = np.maximum.reduce(changes) - np.minimum.reduce(changes)
    if effect or reason is None:
        effects[key] = float(effect)
    elif reason:
        ignored[key] = reason
    return 0


cdef tuple explain(Scorer scorer, dict values, Offer offer):
    """Return the labels, their estimates, standard errors and probabilities, and two mappings.

    One gives each key's effect: the most that leaving it out would change a gap between two
    actions. The other gives the reason for each key that is ignored. The scorer must have just
    computed the offer's probabilities in this context.
    """
    cdef Trainer trainer = scorer.trainer
    cdef dict effects = {}, ignored = {}
    cdef double noise
    estimates, offered, noise = scorer.expected_rewards(), offer.features, trainer.noise()
    probabilities = np.array(scorer.probabilities[:scorer.n])
    errors = np.array([
        sqrt(noise * scorer.posterior_variance(
            with_similarities(features, vectors_in(values)),
            trainer.action_table.ids.get(identifier, -1))) if noise > 0 else INFINITY
        for identifier, features in zip(offer.identifiers, offered)])
    for key, reason in reasons(trainer.context_columns, [values]).items():
        scorer.estimate(without(values, key), offer)
        record(key, reason, scorer.expected_rewards() - estimates, effects, ignored)
    for key, reason in reasons(trainer.action_columns, offered).items():
        offer.features = [without(features, key) for features in offered]
        scorer.estimate(values, offer)
        name = f"{key}, of the actions" if key in values else key
        record(name, reason, scorer.expected_rewards() - estimates, effects, ignored)
    return offer.labels, estimates, errors, probabilities, effects, ignored


cdef tuple known_keys(FeatureIndex columns):
    """For each of the user's keys: (categories, whether it takes numbers), and its reservoir."""
    cdef Field field
    cdef dict kinds = {}, samples = {}
    for key, field in columns.fields.items():
        if not (columns.of_actions and SIMILARITY_MARK in key):
            kinds[key] = list(field.categories), bool(
                field.indicator or field.linear or not field.categories)
            samples[key] = list(field.scaler.reservoir)[:min(field.scaler.sampled, RESERVOIR_SIZE)]
    return kinds, samples
