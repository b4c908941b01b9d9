"""Works out what a log with weights means, in which a row stands for many decisions.

The reward may be that of each of them, as in a frequency table, or their mean, or their total. The
decisions may be independent, or those of one row may share more than the columns say.
docs/methods/off-policy.md has the rules.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from mlmdp._support.notes import WARNING
from mlmdp.tables._encoding.column_types import words
from mlmdp.tables._io.cells import Column

_MEAN_WORDS = {"mean", "avg", "average", "rate", "ratio", "share", "per", "ctr", "cvr"}
_TOTAL_WORDS = {"total", "sum"}
_SUCCESS_WORDS = {
    "click", "clicks", "clicked", "conv", "conversion", "conversions", "converted", "success",
    "successes", "opens", "opened", "purchases", "buyers", "orders", "signups", "installs",
    "replies", "responses", "wins", "rate", "ctr", "cvr",
}  # fmt: skip
_AMOUNT_WORDS = {
    "amount", "value", "revenue", "rev", "spend", "spending", "spent", "profit", "margin", "income",
    "cost", "price", "gmv", "arpu", "dollars", "euros", "cents", "usd", "eur", "gbp", "points",
    "seconds", "minutes", "hours", "duration",
}  # fmt: skip
_MIN_OVERDISPERSION = 1.1  # as a multiple of the binomial variance
_MIN_ROWS = 10  # fewer rows are poor clusters, and a weak test of the variance
_STRICT = 0.001  # the significance of a test that may leave too few units for an estimate

Array = NDArray[np.float64]
Index = NDArray[np.intp]


@dataclass
class Totals:
    """How the rows of a log are read.

    Attributes
    ----------
    rewards : array
        Each row's mean reward per decision.
    are_rates : bool
        Whether each decision earned 0 or 1, so that a row can be split into the two kinds.
    dependence : str
        Why the decisions of one row cannot be taken to be independent, or "" if they can.
    note : str
    warning : str
        It is empty unless the rows are read as rates and nothing supports that.
    """

    rewards: Array
    are_rates: bool = False
    dependence: str = ""
    note: str = ""
    warning: str = ""


def _groups(*keys: NDArray) -> Index:
    """Number the distinct combinations of these keys."""
    return np.asarray(pd.DataFrame(dict(enumerate(keys))).groupby([*range(len(keys))]).ngroup())


def _is_frequency_table(cells: Index, rewards: Array) -> bool:
    """Whether each cell has one row for each of its rewards, and most cells share some reward."""
    values = pd.factorize(rewards)[0]
    n_cells_with = np.bincount(values)
    is_usual = values == n_cells_with.argmax()
    others = cells[~is_usual]
    # One shared reward other than 0 or 1 may be a tie between totals.
    is_no_tie = rewards[is_usual][0] in (0, 1) or np.count_nonzero(n_cells_with > 1) > 1
    return bool(
        is_no_tie
        and len(others)
        and _groups(cells, values).max() == len(cells) - 1
        and n_cells_with.max() > (cells.max() + 1) / 2
        and 2 * np.count_nonzero(np.bincount(cells)[others] > 1) >= len(others)
    )


def _growth(rewards: Array, weights: Array) -> tuple[float, float]:
    """The β of a Poisson regression |reward| ∝ weight^β, and its margin of error.

    Totals have β = 1, and means have β = 0.
    """
    y, x, dof = abs(rewards) / abs(rewards).max(), np.log(weights), len(rewards) - 2
    if dof < 1 or not np.ptp(x) or not np.ptp(y):
        return 0.5, np.inf
    x = x - y @ x / y.sum()
    grid = np.linspace(-1, 2, 31)
    power = np.interp(0, [special.softmax(beta * x) @ x for beta in grid], grid)
    fitted = y.sum() * special.softmax(power * x)
    squares = (y - fitted) ** 2
    # The sandwich variance is too small where a few rows decide. The quasi-Poisson one is a floor.
    information = fitted @ x**2
    variance = max(squares @ x**2, information * squares.sum() / y.sum()) * len(y) / dof
    return float(power), float(special.stdtrit(dof, 0.99) * np.sqrt(variance) / information)


def _are_totals(rewards: Array, weights: Array, name: str) -> tuple[bool, bool]:
    """Whether the rewards are totals, and whether that is clear."""
    whole, nonzero = bool((rewards % 1 == 0).all()), np.count_nonzero(rewards)
    # Totals that are all 0 or 1 must seldom be 1, or some would be 2.
    are_rare_counts = whole and 0 < nonzero**2 <= 10 * len(rewards)
    if rewards.min() >= 0 and rewards.max() <= 1 and not are_rare_counts:
        return False, True
    power, margin = _growth(rewards, weights)
    if abs(power - 0.5) > margin:
        return power > 0.5, True
    if words(name) & (_MEAN_WORDS | _TOTAL_WORDS):
        return not words(name) & _MEAN_WORDS, True
    if whole and ((rewards >= 0) & (rewards <= weights)).all():
        # Means are seldom whole numbers, but a code such as a rating is, and is small.
        return True, bool(rewards.max() > 10 or np.median(weights) >= 100)
    return power > 0.5 if margin < 2 else whole, False


def _are_rates(means: Array, weights: Array) -> bool:
    """Whether each mean is a whole number divided by the weight, up to the digits that it has."""
    if means.min() < 0 or means.max() > 1:
        return False
    digits = next((d for d in range(7) if abs(means - means.round(d)).max() < 1e-7), 6)
    errors = abs((means * weights).round() / weights - means)
    return bool(errors.max() <= 0.51 * 10.0**-digits)


def _have_a_divisor(totals: Array, least: int) -> bool:
    """Whether `least` or more different totals share a divisor, such as a price, beyond chance."""
    values = np.unique(totals[totals > 0].clip(max=2**53).round()).astype(np.int64)
    return len(values) >= least and float(np.gcd.reduce(values) or 1) ** (1 - len(values)) < _STRICT


def _pearson(cells: Index, rates: Array, weights: Array) -> tuple[float, int]:
    """Pearson's χ² of the rates about their cells' means, and its degrees of freedom."""
    pooled = (np.bincount(cells, weights * rates) / np.bincount(cells, weights).clip(1))[cells]
    varies = (pooled > 0) & (pooled < 1)
    squares = (weights * (rates - pooled) ** 2)[varies] / (pooled * (1 - pooled))[varies]
    return float(squares.sum()), int(varies.sum()) - len(np.unique(cells[varies]))


def _is_overdispersed(cells: Index, rates: Array, weights: Array) -> bool:
    """Whether the rates in one cell vary more than binomial ones would."""
    statistic, dof = _pearson(cells, rates, weights)
    critical = special.chdtri(dof, 0.05 if len(cells) >= _MIN_ROWS else _STRICT)
    return bool(dof and statistic > max(_MIN_OVERDISPERSION * dof, critical))


def _look_binomial(rates: Array, weights: Array, cells: Index, actions: Index) -> bool:
    """Whether enough rows, of one cell or else of one action, vary no more than counts would."""
    return (rates * weights).max() < 1.5 or any(
        _pearson(groups, rates, weights)[1] >= _MIN_ROWS
        and not _is_overdispersed(groups, rates, weights)
        for groups in (cells, actions)
    )


def _dependence(totals: Totals, weights: Array, contexts: Index, cells: Index) -> str:
    if not totals.are_rates:
        return "the log does not show how the rewards vary within a row"
    n_actions = np.bincount(contexts[np.unique(cells, return_index=True)[1]])
    if weights[n_actions[contexts] > 1].sum() < weights.sum() / 2:
        return "most contexts occur with one action only"
    if _is_overdispersed(cells, totals.rewards, weights):
        return "rows with the same context and action differ by more than chance"
    return ""


def read_totals(
    rewards: Array,
    weights: Array,
    actions: Index,
    hashes: NDArray[np.uint64],
    others: list[Column],
    names: tuple[str, str],
) -> Totals:
    """Decide what the rewards of weighted rows are.

    `hashes` identifies each row's features, `others` has every column but the reward and the
    weight, whether it is a feature or not, and `names` has the names of those two.
    """
    reward, weight = names
    if (weights == 1).all():
        return Totals(rewards)
    if (weights % 1).any():
        note = f"{weight} holds fractions, so it gives sample weights, and each row is one decision"
        return Totals(rewards, note=note)
    contexts = pd.factorize(hashes)[0]
    cells, start = _groups(contexts, actions), f"each row stands for {weight} decisions"
    is_amount = bool(words(reward) & _AMOUNT_WORDS)
    is_success = bool(words(reward) & _SUCCESS_WORDS) and not is_amount
    if (not is_success or np.isin(rewards, (0, 1)).any()) and (
        _is_frequency_table(cells, rewards)
        or _is_frequency_table(_groups(actions, *(column.codes for column in others)), rewards)
    ):
        return Totals(rewards, note=f"{start}, each of which earned {reward}")

    are_totals, is_clear = _are_totals(rewards, weights, reward)
    totals = Totals(rewards / weights if are_totals else rewards)
    # People round their counts, so a few totals do not outweigh the name.
    are_multiples = are_totals and _have_a_divisor(rewards, _MIN_ROWS if is_success else 2)
    totals.are_rates = _are_rates(totals.rewards, weights) and not (is_amount or are_multiples)
    totals.dependence = _dependence(totals, weights, contexts, cells)
    is_assumed = totals.are_rates and not (totals.dependence or is_success)
    if is_assumed and not _look_binomial(totals.rewards, weights, cells, actions):
        totals.warning = (
            f"{WARNING}the intervals assume that each decision earned 0 or 1, which the log "
            f"cannot confirm. If {reward} is an amount, such as money, they are far too "
            "narrow. To settle this, put the word successes or amount in its name"
        )
    taken, other, verb = (
        ("total", "mean", "multiply") if are_totals else ("mean", "total", "divide")
    )
    totals.note = (
        f"{WARNING * (not is_clear)}{start}, and {reward} was taken to be their {taken}"
        + ", with each earning 0 or 1" * totals.are_rates
        + f". If it is their {other}, {verb} it by {weight}"
        + f". To settle this, put the word mean or total in the name {reward}" * (not is_clear)
    )
    return totals
