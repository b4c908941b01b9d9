"""Says in sentences what a diagnosis means for eps_tol and for the choice of an agent."""

from __future__ import annotations

import math

import pandas as pd

from mlmdp._agents.constants import paper_levels
from mlmdp._diagnosis.assumption_bounds import Bounds
from mlmdp._diagnosis.bellman_error import HeldOut
from mlmdp._diagnosis.exact_lsvi import Returns
from mlmdp._episodes.log import EpisodeLog

_DEFAULT_TOLERANCE = 0.05
_MUCH_LOST = 0.2  # of what optimal play gains over uniform play
_HOPELESS = 0.5  # an eps_mis from which a tolerance to match it is of no use
_BETTER_FEATURES = (
    "the agent ladder, left to choose its own features, is the first thing to try, and then "
    "features that describe the places of largest misfit"
)


def _rounded_down(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(abs(value) or 1)) + 1 - digits)
    return round(math.floor(value / unit + 1e-6) * unit, 15)


def bounds_text(bounds: Bounds) -> str:
    """Bounds are rounded outwards, unless they are equal."""
    low, high = bounds
    if low == high:
        return f"{high:.3g}"
    return f"{_rounded_down(low, 3):.3g} to {-_rounded_down(-high, 3):.3g}"


def tolerance_note(at_least: float, is_exact: bool, d: int) -> str:
    if is_exact:
        return (
            "The features meet the paper's assumption exactly, so eps_tol alone sets the accuracy "
            "at which Sup-LSVI-UCB settles. Halving it takes four times the samples."
        )
    at_least = _rounded_down(at_least, 2)
    start = (
        "Sup-LSVI-UCB's regret bound settles in proportion to the larger of eps_mis and eps_tol, "
        f"and eps_mis is at least {at_least:.2g}. "
    )
    if at_least >= _HOPELESS:
        return start + "At that size the bound says nothing, so choose eps_tol by the run's length."
    if at_least <= _DEFAULT_TOLERANCE:
        return start + f"That is no reason to raise eps_tol from its default, {_DEFAULT_TOLERANCE}."
    levels = [paper_levels(d, eps_tol) for eps_tol in (at_least, _DEFAULT_TOLERANCE)]
    saving = f", which has {levels[0]} phases where the default has {levels[1]}"
    return start + (
        f"A smaller eps_tol costs samples without improving that bound, so start from "
        f"eps_tol={at_least:.2g}{saving * (levels[0] < levels[1])}."
    )


def agent_note(returns: Returns | None, is_exact: bool, is_shown: bool) -> str:
    guarantee = "Of the episodic agents only sup-lsvi-ucb has a bound without being told eps_mis"
    if is_exact:
        return (
            "With exact features any of the agents applies: ladder and lsvi-ucb usually learn "
            "soonest, and sup-lsvi-ucb is the published one whose memory stays bounded."
        )
    if returns is not None and (gain := returns.optimal - returns.uniform) > 0:
        share = max(returns.optimal - returns.greedy, 0) / gain
        lost = f"These features lose {share:.0%} of what optimal play gains over uniform play"
        if share > _MUCH_LOST:
            return (
                f"{lost}. More episodes will not mend that: one-hot features lose nothing, and "
                "the agent ladder takes them."
            )
        return f"{lost}, so they are worth keeping. {guarantee}, and ladder usually learns sooner."
    if is_shown:
        return (
            "A misfit need not change the best action, so compare the agents by their returns. "
            f"{guarantee}. If returns stall, {_BETTER_FEATURES}."
        )
    return "Nothing here speaks against these features, with any of the agents or with any eps_tol."


SHIFTED_REWARDS = (
    "Some rewards are negative, and these features cannot fit a constant. sup-lsvi-ucb, lsvi-ucb "
    "and rlsvi shift rewards to start at 0, so nothing here holds for them until a constant is "
    "among the features. The bandit agents and ladder need none."
)


def uninformative_note(found: HeldOut, log: EpisodeLog) -> str | None:
    """Why these episodes would show no misfit, however wrong the features were."""
    start = "These episodes cannot tell good features from bad, because "
    if found.is_overfitted and not found.is_shown:
        return start + "they are so few that the features fit nearly every step: give more."
    return_varies = log.rewards[0] and log.longest > 1 and log.terminated.any()
    if (log.rewards == log.rewards[0]).all() and not return_varies:
        return start + (
            f"every step pays {log.rewards[0]:.3g}: diagnose the logged episodes of a policy that "
            "does better."
        )
    return None


def misfit_note(found: HeldOut, of_rewards: bool, places: pd.DataFrame) -> str:
    misfit, low, high = (figure[0] for figure in found.misfit())
    if not found.directions.any():
        return (
            "On these episodes the features can fit all that the richer model can, as one-hot "
            "features always do. So there is no misfit to measure."
        )
    if not low:
        return f"No misfit is shown: what the richer model predicts is at most {high:.2g}."
    surest = places[:3].sort_values("misfit", ascending=False)
    named = ", ".join(f"{row.place} ({row.misfit:.2g})" for row in surest.itertuples())
    start = (
        f"The features miss something{' in the rewards' * of_rewards} that a richer model predicts."
    )
    if not named:
        return start
    if (places["low"] > misfit).any():
        return f"{start} The misfit is largest at {named}."
    return f"{start} No place is clearly worse than the rest; the misfit is surest at {named}."


def limits_note(has_model: bool, is_played: bool) -> str:
    source = "uniformly random play" if is_played else "the log"
    return (
        f"The misfit is an average over the states and actions of {source}, for one value function "
        "and one richer model. It is not an upper bound on eps_mis, on the error anywhere else, or "
        "on the return that is lost."
    ) + has_model * (
        " The lost return is that of fitting all states and actions alike; an agent that visits "
        "them unevenly can lose more or less."
    )
