"""The built-in tasks by name. It imports nothing slow, as the command's help reads it."""

from __future__ import annotations

import os
from typing import NamedTuple


class BuiltInTask(NamedTuple):
    """All that the package knows of a built-in task.

    Attributes
    ----------
    function : str
        What makes it, in `mlmdp.envs`.
    length_setting : str or None
        For a task that is laid out over a whole run: the setting that --episodes gives.
    """

    function: str
    length_setting: str | None = None


BUILT_IN = {
    "linear": BuiltInTask("linear"),
    "riverswim": BuiltInTask("riverswim"),
    "textbook-riverswim": BuiltInTask("textbook_riverswim"),
    "deep-sea": BuiltInTask("deep_sea"),
    "linear-bandit": BuiltInTask("linear_bandit"),
    "trap": BuiltInTask("trap", length_setting="rounds"),
}


def is_file(name: str | os.PathLike[str]) -> bool:
    """Whether a task's name stands for a file. A built-in task comes before a file of its name."""
    return os.path.isfile(name) and name not in BUILT_IN
