"""Reads a log of decisions, validates it, and fits and checks its logging policy.

`evaluate`, `replay` and `train` all start from a `Log`.
"""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents import offline_policy
from mlmdp._agents.base import Agent
from mlmdp._agents.learned_policy import Policy
from mlmdp._support import checks
from mlmdp._support.notes import row_number
from mlmdp.tables import _saved_model
from mlmdp.tables._encoding.available_actions import AvailableActions
from mlmdp.tables._encoding.dataset import Dataset, ReadOptions, fill_blanks, find_columns
from mlmdp.tables._encoding.episode_dataset import EpisodeDataset
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.number_formats import is_percent
from mlmdp.tables._offpolicy import leakage, log_checks
from mlmdp.tables._offpolicy.decisions import Decisions, clusters_in
from mlmdp.tables._offpolicy.episode_columns import EpisodeColumns, EpisodeKeys
from mlmdp.tables._offpolicy.episode_detection import id_columns, looks_like_episodes
from mlmdp.tables._offpolicy.logging_policy import LoggingPolicy
from mlmdp.tables._offpolicy.policy_column import policy_columns
from mlmdp.tables._offpolicy.totals import Totals, read_totals

_MAX_WEIGHT = 1e15  # larger counts are not exact as floats
_YES_OR_NO = {"yes": 1.0, "no": 0.0}


class Log:
    """The usable rows of a log. The arguments are those of `evaluate`.

    Attributes
    ----------
    data, policy
        Those arguments, as they were given.
    table : RawTable
        The log as it was read, with all its rows.
    dataset : Dataset
        The usable rows, encoded. `actions`, `labels` and `notes` are the dataset's.
    rewards, weights : array
        Each row's mean reward per decision, and its weight, which by default is 1.
    decisions : Decisions
        What the rows stand for.
    cluster_name : str or None
        The column that the user named as the clusters.
    dependence : str
        If each row of totals is taken to be a cluster, why.
    propensities : array or None
        The logging policy's probability of each logged action, if the log has them.
    available_column : Column or None
        The column that lists the available actions.
    available : AvailableActions
    logging_policy : LoggingPolicy
    id_columns : list of Column
        The whole columns that may be ids, and whose values recur.
    assigned_by : str or None
        An id that is not the cluster, although each of its values keeps to one action.
    episode_warnings : list of str
        The warning, if any, that the rows look like steps of episodes.
    model : Agent, Bandit, Policy, function, scikit-learn estimator or None
        The model to evaluate.
    policy_columns : dict
        The whole columns that `policy` names, by role.
    role_columns : dict
        The whole columns of the action, the reward and any propensity, by role.
    episode_columns : EpisodeColumns or None
        For a table of episodes. That has no `logging_policy`, and most checks do not apply to it.
    """

    def __init__(
        self,
        data: Any,
        action: Any,
        reward: Any,
        propensity: Any,
        options: ReadOptions,
        available: Any = None,
        blank_reward: float | None = None,
        blank_action: Any = None,
        half_life: float | None = None,
        model: Any = None,
        episodes: EpisodeKeys | None = None,
        *,
        policy: Any = None,
        cluster: Any = None,
        weight: Any = None,
    ) -> None:
        if isinstance(model, (str, bytes, os.PathLike)):
            model = _saved_model.open_model(model)
        self.data, self.model, self.policy = data, model, policy
        if isinstance(model, offline_policy.Policy):
            raise ValueError(
                "the model was learned from episodes, and gives up rewards now for later ones, so "
                "single rows cannot value it: give --episode COL"
            )
        model_recipe = _saved_model.recipe_of(model) if isinstance(model, (Agent, Policy)) else None
        self.half_life = None if half_life is None else checks.half_life(half_life)

        self.table = table = options.read(data, [action, reward, *(episodes or ())])
        target = table.column_for(action, "action")
        required = {"reward": table.column_for(reward, "reward")}
        if propensity is not None:
            required["propensity"] = table.column_for(propensity, "propensity")
        with _saved_model.checking_recipe():
            logged = target if episodes is None else None  # episodes have no offers
            listed = _saved_model.available_column(table, model_recipe, available, logged)
        optional = {"available actions": listed} if listed else {}
        self.policy_columns = policy_columns(table, policy)
        optional |= self.policy_columns
        for role, key in (("cluster", cluster), ("weight", weight)):
            if key is not None:
                optional[role] = table.column_for(key, role)
        self.role_columns, self.episode_columns = {"action": target} | required, None
        if episodes is not None:
            taken = {id(column) for column in (self.role_columns | optional).values()}
            others = [column for column in table.columns if id(column) not in taken]
            requested = find_columns(table, options.features or (), "feature")
            self.episode_columns = EpisodeColumns(
                table, episodes, others, {c.name for c in requested}
            )
            optional |= self.episode_columns.roles
        if blank_reward is not None:
            value = checks.real("blank_reward", blank_reward, -1e99, 1e99)
            fill_blanks(required["reward"], required["reward"].missing(), value, table.notes)
        if not isinstance(blank_action, (str, int, type(None))) or not str(blank_action).strip():
            raise ValueError(f"blank_action is {blank_action!r:.60}: give a name, such as control")

        kind = Dataset if episodes is None else EpisodeDataset
        weights = self._read_weights(optional.get("weight"), listed)
        skipped = {} if weights.all() else {"skipped": weights == 0}
        dataset = kind(table, target, required, options, optional, blank_action, **skipped)
        self.dataset, self.weights = dataset, weights[dataset.usable]
        self.actions, self.labels, self.notes = dataset.actions, dataset.labels, dataset.notes
        self.n_rows, self.reward_name = len(self.actions), required["reward"].name
        rewards = self._read_numbers(dataset.required["reward"])
        self.propensities = (
            None if propensity is None else self._read_propensities(dataset.required["propensity"])
        )
        self.available_column = dataset.usable_rows(listed) if listed else None
        self.available = self._read_available(self.available_column, blank_action)

        self.cluster_name = None if cluster is None else optional["cluster"].name
        notes = self._read_decisions(rewards, optional.get("weight"), optional.get("cluster"))

        # A fixed seed, so that the warnings and the support do not depend on the user's.
        random = np.random.default_rng(0)
        # This check can remove a column and encode again, so it comes before any use of features.
        suspects = log_checks.propensity_in_features(self, random) if propensity is None else []
        if suspects and weight is not None:  # the contexts may have lost a column
            notes = self._read_decisions(rewards, optional["weight"], optional.get("cluster"))
        self.notes += notes
        dataset.recipe |= {"available": listed.name if listed else None, "control": blank_action}
        if episodes is not None:
            self.notes += self.available.notes + suspects
            return
        self.logging_policy = LoggingPolicy.fit(
            dataset.encoder,
            self.actions,
            len(self.labels),
            self.available,
            self.propensities,
            self.decisions,
            random,
        )
        self.id_columns = id_columns(self)
        self.assigned_by = log_checks.id_with_one_action(self)
        self.notes += self.available.notes + suspects + log_checks.check_log(self)
        self.episode_warnings = looks_like_episodes(self)
        self.notes += self.episode_warnings
        dataset.recipe |= {
            "bans": self.logging_policy.support_rules(self.logging_policy.rarely_tried),
            "log": leakage.signature(dataset.encoder, self.actions, self.signature_rewards),
        }

    @property
    def in_time_order(self) -> bool:
        """A half-life is how the user says that the rows are in order of time."""
        return self.half_life is not None

    @property
    def n_clusters(self) -> int:
        """The number of clusters, or 0 if the decisions are independent."""
        return 0 if self.decisions.clusters is None else int(self.decisions.clusters.max()) + 1

    @property
    def signature_rewards(self) -> NDArray[np.float64]:
        """The rewards for the log's signature. Frequency tables differ only in their weights."""
        return np.asarray(self.rewards + np.log(self.weights))

    def row_number(self, row: Any) -> str:
        return row_number(self.dataset.usable, row)

    def _read_numbers(self, column: Column) -> NDArray[np.float64]:
        """Each row's number. Yes and no are 1 and 0, 35% is 0.35, and durations are seconds."""
        numbers, _ = column.numbers(self.dataset.decimals[column.name])
        if column.holds_durations():
            if str(first := column.first_values()[0]).count(":") == 1:
                raise ValueError(
                    f"column {column.name} holds {first!r}, which may be hours and minutes, or "
                    "minutes and seconds: give numbers, or write all three, as in 0:01:30"
                )
            self.notes.append(f"{column.name}: durations count as seconds")
        for i, cell in enumerate(column.values):
            if math.isnan(numbers[i]):
                numbers[i] = _YES_OR_NO.get(str(cell).lower(), math.nan)
            elif is_percent(cell):
                numbers[i] /= 100
            if not abs(numbers[i]) <= 1e99:
                row = self.row_number(np.argmax(column.codes == i))
                raise ValueError(
                    f"column {column.name} holds {cell!r:.60} in {row}: give a number in every "
                    "row, of at most 1e99"
                )
        return numbers[column.codes]

    def _read_weights(self, column: Column | None, available: Column | None) -> NDArray[np.float64]:
        """The weight of each row of the table. It is 0 for a blank."""
        if column is None:
            return np.ones(len(self.table))
        # Counts such as 1.234 seldom show the decimal mark. Available actions such as 1,2 seem to.
        notes, others = self.table.notes, [c for c in self.table.columns if c is not available]
        decimals = self.table.decimal_marks([column], notes, others=others)
        numbers, is_text = column.numbers(decimals[column.name])
        if (bad := (is_text | (numbers < 0) | (numbers > _MAX_WEIGHT))[column.codes]).any():
            raise ValueError(
                f"column {column.name} holds {column.values[column.codes[bad.argmax()]]!r:.60} in "
                f"row {bad.argmax() + 1:,}: give weights from 0 to {_MAX_WEIGHT:.0e}"
            )
        weights = np.where(numbers > 1e-100, numbers, 0)[column.codes]
        if not weights.any():
            raise ValueError(f"column {column.name} holds no weight above 0: name another")
        if n_skipped := np.count_nonzero(weights == 0):
            notes.append(f"rows whose {column.name} is 0 or blank were left out: {n_skipped:,}")
        return weights

    def _read_decisions(
        self, rewards: NDArray[np.float64], weight: Column | None, cluster: Column | None
    ) -> list[str]:
        """Work out what the rows stand for, and return the notes on that."""
        dataset, totals = self.dataset, Totals(rewards)
        if weight is not None:
            apart = [weight, self.role_columns["reward"]]
            given = self.table.given_as_series.items()
            apart += [self.table.find(x, role) for x, role in given if role in ("weight", "reward")]
            others = [c for c in self.table.columns if not any(c is one for one in apart)]
            totals = read_totals(
                rewards, self.weights, self.actions, dataset.encoder.hashes(),
                list(map(dataset.usable_rows, others)), (self.reward_name, weight.name),
            )  # fmt: skip
        clusters = None if cluster is None else clusters_in(dataset.usable_rows(cluster))
        self.decisions = Decisions(self.actions, self.weights, totals, clusters)
        self.rewards, self.dependence = totals.rewards, totals.dependence * (cluster is None)
        # Clusters take their variance from the totals themselves.
        notes = [note for note in (totals.note, totals.warning * (cluster is None)) if note]
        if self.dependence:
            notes.append(
                f"each row counts as one observation in the intervals, since {self.dependence}. If "
                "rows share a cause, such as their day, name it with --cluster"
            )
        if cluster is not None and (blanks := cluster.counts()[cluster.missing()].sum()):
            notes.append(f"{cluster.name}: each of {blanks:,} blanks is a cluster of its own")
        return notes

    def _read_propensities(self, column: Column) -> NDArray[np.float64]:
        values = self._read_numbers(column)
        if (bad := (values < 1e-100) | (values > 1)).any():
            raise ValueError(
                f"a propensity is {values[bad.argmax()]:g}, in {self.row_number(bad.argmax())}: "
                "give probabilities above 0 and at most 1, or leave the column out"
            )
        return values

    def _read_available(self, column: Column | None, control: Any) -> AvailableActions:
        available = AvailableActions(column, self.labels, self.dataset.usable, control)
        if column and not (included := available.includes(self.actions)).all():
            row = included.argmin()
            raise ValueError(
                f"in {self.row_number(row)} the action is {self.labels[self.actions[row]]!r}, but "
                f"{column.name} holds {column.values[column.codes[row]]!r:.60}: list every action "
                "that was available, including the chosen one"
            )
        return available
