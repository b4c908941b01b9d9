"""Fits the reward model once to the whole log, and once without each fold of its decisions.

Each decision is scored by the model that left its fold out, so none evaluates a policy that learned
from it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.learned_policy import Policy
from mlmdp.tables._encoding.action_support import allowed_in_rows
from mlmdp.tables._encoding.row_encoder import in_chunks
from mlmdp.tables._offpolicy import propensity_weights
from mlmdp.tables._offpolicy.log import Log
from mlmdp.tables._offpolicy.reward_model import RewardModel

FOLDS = 5
# The sample that measures instability has at most so many rows, and rows times actions.
_SAMPLE_ROWS, _SAMPLE_CELLS = 2_000, 500_000

Array = NDArray[np.float64]
Index = NDArray[np.intp]


def _clip_outliers(rewards: Array, counts: Array, median: float) -> Array:
    """Clip the few most extreme rewards, which would otherwise dominate a least-squares fit."""
    distances = abs(rewards - median)
    k = min(2 + int(counts[distances > 0].sum() ** (1 / 3) / 2), counts.sum())
    order = np.argsort(-distances)
    radius = 3 * distances[order[np.searchsorted(np.cumsum(counts[order]), k)]]
    return rewards.clip(median - radius, median + radius) if radius else rewards


class CrossFit:
    """The fits of the reward model. They are large, so a fold's is dropped once it has been used.

    Parameters
    ----------
    log : Log
    model : RewardModel
    sample_weights : array
        The weight of a decision, for each entry of `log.decisions`.
    random : numpy.random.Generator
        Assigns the folds.
    """

    def __init__(
        self, log: Log, model: RewardModel, sample_weights: Array, random: np.random.Generator
    ) -> None:
        self._log, self._model, self._random = log, model, random
        self._weights, decisions = sample_weights, log.decisions
        rewards, counts = decisions.rewards, decisions.counts
        if decisions.clusters is not None and decisions.are_counted:
            # A row's decisions may not be independent, so the model sees only the row's mean.
            rewards, counts = log.rewards[decisions.rows], counts / log.weights[decisions.rows]
            median = float(np.median(log.rewards))
        else:
            median = decisions.quantiles([0.5])[0]
        self._rewards = _clip_outliers(rewards, counts, median)
        if decisions.clusters is not None or not decisions.are_counted:
            # The model takes weights to be copies. They are scaled to sum to the effective rows.
            relative = log.weights / log.weights.mean()
            unit = log.weights.mean() if decisions.are_counted else 1.0
            self._weights = sample_weights / (unit * np.mean(relative**2))
        self._sample = np.zeros(0, np.intp)
        self._sample_predictions: list[Array] = []  # by the final fit, and then by each fold's

    def _fit(self, counts: Array) -> Policy:
        used = np.flatnonzero(counts)
        rows = self._log.decisions.rows[used]
        return self._model.fit(rows, self._rewards[used], (counts * self._weights)[used])

    def _residuals(self, policy: Policy) -> Array:
        log, predictions = self._log, np.empty(self._log.n_rows)
        for rows in in_chunks(np.arange(log.n_rows)):
            found = self._model.predict(policy, rows)
            predictions[rows] = found[np.arange(len(rows)), log.actions[rows]]
        return np.asarray(self._rewards - predictions[log.decisions.rows])

    def learn_policy(self) -> Policy:
        """Fit the whole log. It decides whether the fits use propensities, so call it first."""
        log, counts = self._log, self._log.decisions.counts
        policy = self._fit(counts)
        ratios = propensity_weights.stabilised(log, self._weights)
        if ratios is not None and propensity_weights.are_needed(
            log, ratios, self._weights, self._residuals(policy)
        ):
            log.notes.append(propensity_weights.NOTE)
            self._weights = propensity_weights.applied(log, ratios, self._weights)
            policy = self._fit(counts)
        size, mass = min(_SAMPLE_CELLS // len(log.labels), _SAMPLE_ROWS), counts * self._weights
        self._sample = self._random.choice(log.decisions.rows, size, p=mass / mass.sum())
        self._sample_predictions = [self._model.predict(policy, self._sample)]
        return policy

    def _folds(self) -> Iterator[Array]:
        """For each fold, how many of each entry's decisions it holds."""
        decisions = self._log.decisions
        if decisions.clusters is None and decisions.are_counted:
            # Holding out a whole row would hide a context's action, or one of its rewards.
            remaining = decisions.counts.astype(np.int64)
            for fold in range(FOLDS):
                held_out = self._random.binomial(remaining, 1 / (FOLDS - fold))
                remaining -= held_out
                yield held_out.astype(float)
            return
        units = decisions.rows if decisions.clusters is None else decisions.clusters
        fold_of = (self._random.permutation(units.max() + 1) % FOLDS)[units]
        for fold in range(FOLDS):
            yield decisions.counts * (fold_of == fold)

    def held_out(self) -> Iterator[tuple[Index, Array, Array]]:
        """Every decision once, in chunks, with each cluster's entries side by side and in order.

        A chunk has its entries, the number of decisions from each, and each action's reward as
        predicted by a fit that has not seen those decisions.
        """
        decisions = self._log.decisions
        for counts in self._folds():
            policy, order = self._fit(decisions.counts - counts), np.flatnonzero(counts)
            if decisions.clusters is not None:
                order = order[np.argsort(decisions.clusters[order], kind="stable")]
            if len(self._sample):
                self._sample_predictions.append(self._model.predict(policy, self._sample))
            for entries in in_chunks(order):
                yield entries, counts[entries], self._model.predict(policy, decisions.rows[entries])
            del policy

    def allowed(self, rows: Index) -> NDArray[np.bool_]:
        """The actions that are available in these rows, and that the log supports there."""
        dataset = self._log.dataset
        return allowed_in_rows(dataset.recipe["bans"], dataset.encoder, self._log.available, rows)

    def instability(self) -> float:
        """The share of decisions in which the best action leads by under three standard errors.

        There another log might have given another learned policy. The standard errors are the
        jackknife's, over the folds. It is 0 if no policy was learned.
        """
        if not len(self._sample):
            return 0.0
        allowed, predictions = self.allowed(self._sample), np.array(self._sample_predictions)
        best = np.where(allowed, predictions[0], -np.inf).argmax(axis=1)
        margins = np.take_along_axis(predictions, best[None, :, None], 2) - predictions
        close = margins[0] < 3 * np.sqrt((FOLDS - 1) * margins[1:].var(axis=0))
        return float((close & allowed).any(axis=1).mean())
