"""The type of a recipe: the description of a table that is saved with a model trained on it.

A recipe says how each column was encoded and what each action is called, so that the model can be
applied to new rows. `tables` writes and reads it, and agents carry it as `_extras["table"]`.

It is a plain dictionary of JSON values, and its keys are file format. A key that is optional here
can be absent from a saved file.
"""

from __future__ import annotations

import re
from typing import Any, TypedDict, final


def category_name(cell: Any) -> str:
    """The cell as a category. 1, 1.0 and 1,0 get the same name, as do True and TRUE."""
    text = "" if cell is None else str(cell)
    if text.isdigit():  # as ids often are, of which there may be millions
        return text
    if text.lower() in ("true", "false"):
        return text.lower()
    if whole := re.fullmatch(r"(-?\d+)[.,]0{1,2}", text):
        return whole[1]
    return text.replace(",", ".") if re.fullmatch(r"-?\d+,\d+", text) else text


def split_names(cell: str) -> list[str]:
    """The names in text such as `A|B`, `A, B` or `["A", "B"]`."""
    text = cell[1:-1] if cell[:1] + cell[-1:] in ("[]", "()", "{}") else cell
    if len(quoted := re.findall(r"""(["'])(.*?)\1""", text)) and text[:1] in "\"'":
        return [name for _, name in quoted]
    return [name.strip() for name in text.split(next((m for m in "|;," if m in text), None))]


@final
class NumericEncoding(TypedDict):
    """A column that becomes one standardised feature, (value - mean) / scale.

    Attributes
    ----------
    name : str
        The column's name.
    mean, scale : float
        Its mean and standard deviation in training, without outliers. A constant column has the
        scale 1.
    gaps : bool
        Whether it had missing values in training. If so, a second feature indicates them.
    """

    name: str
    mean: float
    scale: float
    gaps: bool


@final
class CategoricalEncoding(TypedDict):
    """A column that becomes one-hot features.

    Attributes
    ----------
    name : str
        The column's name.
    categories : list of str
        The category of each feature. The empty string stands for a missing value.
    """

    name: str
    categories: list[str]


ColumnEncoding = NumericEncoding | CategoricalEncoding

# [feature index, threshold, above], which holds if (x[feature index] > threshold) == above.
# It is a list and not a tuple, so that it is the same after a round trip through JSON.
Condition = list[Any]


class SupportRule(TypedDict):
    """Actions that a log tried too rarely in some region, and that a policy must avoid there.

    Attributes
    ----------
    where : list of Condition
        The region: the encoded rows that satisfy all of these.
    actions : list of int
        Indices into the recipe's labels.
    """

    where: list[Condition]
    actions: list[int]


class LogSignature(TypedDict, total=False):
    """Enough about a training log to recognise its rows later, without keeping them.

    Attributes
    ----------
    totals : str
        A digest of each action's number of rows and sum of rewards.
    hashes : list of int
        The smallest hashes of the rows' features and rewards. Empty if rows often recur.
    """

    totals: str
    hashes: list[int]


class EpisodeNames(TypedDict):
    """The columns that gave the rows of a table of episodes their steps.

    Attributes
    ----------
    episode : str
    step : str or None
        The column of steps or times.
    first_step : float or None
        The number with which that column began every episode, if it counted steps.
    """

    episode: str
    step: str | None
    first_step: float | None


class PolicyInputs(TypedDict):
    """What a learned policy reads, besides the recipe's `parts`.

    A key is described by its categories or tags, and by whether it takes numbers.

    Attributes
    ----------
    contexts : dict
        The key of each column of lists or dates, by name.
    dates : list of str
        Which of those are dates, and not times of day.
    surplus : list of str
        The numeric parts that the model takes together, as one list.
    offered : list of str
        The parts that belong to offers, and so are not contexts to the model.
    changing : dict
        The key of each feature of the actions that is read from every row, by name.
    fixed : list of dict
        Each action's other features.
    """

    contexts: dict[str, tuple[list[str], bool]]
    dates: list[str]
    surplus: list[str]
    offered: list[str]
    changing: dict[str, tuple[list[str], bool]]
    fixed: list[dict[str, Any]]


class _RequiredKeys(TypedDict):
    columns: list[str]
    answers: list[str]
    named: bool
    target: str
    labels: list[Any]
    parts: list[ColumnEncoding]


class Recipe(_RequiredKeys, total=False):
    """How a table was turned into features and actions.

    Attributes
    ----------
    columns : list of str
        The names of all the table's columns, in order.
    answers : list of str
        The columns that had a role and so were not features: the label or action, and in a log
        the reward, the propensity and the available actions.
    named : bool
        Whether the names came with the table. If not, new columns are matched by position.
    target : str
        The name of the column of labels or actions.
    labels : list
        The label of each action.
    parts : list of ColumnEncoding
        The columns that became features, in the features' order. Feature 0 is the constant 1.
    rules : int, optional
        The version of the rules that chose the encodings and labels. Absent in release 0.1.0, as
        are all the keys below.
    commas : bool, optional
        Whether any column had decimal commas.
    percent : list of str, optional
        The columns that were written with percent signs.
    durations : list of str, optional
        The columns that held durations, whose numbers are seconds. Absent in release 0.2.0.
    bans : list of SupportRule, optional
        Where the log does not support an action. This key and the next three are for logs only.
    available : str or None, optional
        The name of the column that listed each row's available actions.
    control : str, int or None, optional
        The label given to blank actions. That action is always available.
    log : LogSignature, optional
        Lets `evaluate` warn when a model is evaluated on its own training rows.
    episodes : EpisodeNames, optional
        For a table of episodes, which has neither `bans` nor `log`.
    offers : str, optional
        The name of a log's column of offers, if it had one.
    inputs : PolicyInputs, optional
        For a learned policy whose model is a `Bandit`.
    """

    rules: int
    commas: bool
    percent: list[str]
    durations: list[str]
    bans: list[SupportRule]
    available: str | None
    control: str | int | None
    log: LogSignature
    episodes: EpisodeNames
    offers: str
    inputs: PolicyInputs
