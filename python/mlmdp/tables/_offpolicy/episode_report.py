"""Values a policy and its baselines on logged episodes, and words the result as an `Evaluation`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.offline_policy import Policy
from mlmdp._episodes import fitting, leakage, target_policy
from mlmdp._episodes.log import EpisodeLog
from mlmdp._episodes.valuation import Valuation, Valuer, interval, possible_returns
from mlmdp._runs.advice import number
from mlmdp._support import checks
from mlmdp._support.notes import WARNING, listing
from mlmdp.tables._offpolicy.report import Evaluation, baseline_names, warning_reminder

_MOST_ROWS = 250_000  # beyond these, the error of a basis outweighs that of the sample
_MANY_CUT_SHORT = 0.02
_MIN_TAIL_EPISODES = 10
_UNCUT = "the logging policy"

Index = NDArray[np.intp]


def _sample(log: EpisodeLog, random: np.random.Generator) -> Index:
    """The numbers of all the episodes, or of a random part with at most `_MOST_ROWS` rows."""
    order = random.permutation(len(log.lengths))
    return np.sort(order[: max(np.cumsum(log.lengths[order]).searchsorted(_MOST_ROWS, "right"), 2)])


def _baseline_actions(log: EpisodeLog, random: np.random.Generator) -> Any:
    """Uniform play, and then each constant action, which gives way to it where not allowed."""
    totals = np.cumsum(log.allowed, axis=1, dtype=np.int16)
    uniform = (totals > random.random((len(totals), 1)) * totals[:, -1:]).argmax(axis=1)
    yield uniform
    for action in range(len(log.labels)):
        yield np.where(log.allowed[:, action], action, uniform)


def _assumptions(log: EpisodeLog, valuer: Valuer) -> list[str]:
    notes = []
    if log.propensities is None:
        notes.append(
            "the log has no propensities, so they were estimated from the observations. The values "
            "are biased if anything else affected both the actions and the rewards"
        )
    elif not valuer.propensities_fit:
        notes.append(
            f"{WARNING}the propensities do not fit the log, as some action was taken far more "
            "often than they allow: give the probability that the logged action had"
        )
    if valuer.uses_history:
        notes.append(
            "earlier steps predict what the observation does not, so the estimate uses them too. "
            "The policy cannot, and might gain from columns that sum up an episode so far"
        )
    if cut := np.count_nonzero(log.cut_short):
        notes.append(
            f"{WARNING * bool(cut > _MANY_CUT_SHORT * len(log.lengths))}{cut:,} of the episodes "
            f"were cut short. The values, and that of {_UNCUT}, are for episodes that may go on "
            f"for {log.longest:,} steps, whereas the log's own mean counts only the logged steps"
        )
    squares = ((log.returns - log.returns.mean()) / (np.ptp(log.returns) or 1)) ** 2
    if (
        squares.any()
        and squares.sum() ** 2 < min(_MIN_TAIL_EPISODES, len(squares) / 10) * (squares**2).sum()
    ):
        notes.append(
            f"{WARNING}a few episodes make most of the returns' variance, so the intervals are "
            f"rough. The farthest return is {number(log.returns[squares.argmax()])}: correct it if "
            "it is an error, or give a longer log"
        )
    return notes


def _within(found: Valuation, least: float, most: float) -> tuple[float, float]:
    """The interval without the returns that are not possible, or all of those that are."""
    if found.cause:
        return least, most
    low, high = interval(found)
    return max(low, min(least, found.value)), min(high, max(most, found.value))


def _comparison(subject: str, own: Valuation, rival: str, other: Valuation) -> str:
    lead, (low, high) = own.value - other.value, interval(own, other)
    start, figures = subject[0].upper() + subject[1:], "{} an episode ({} to {})"
    if np.array_equal(own.estimates[0], other.estimates[0]):
        return f"The log does not show that {subject} beats {rival}: it shows no difference."
    if low > 0:
        return f"{start} beats {rival}, by {figures.format(*map(number, (lead, low, high)))}."
    if high < 0:
        behind = figures.format(*map(number, (-lead, -high, -low)))
        return f"{start} does not beat {rival}: it is behind by {behind}."
    difference = figures.format(*map(number, (lead, low, high)))
    return f"The log does not show that {subject} beats {rival}: the difference is {difference}."


def _verdict(
    subject: str, own: Valuation, logged: Valuation, constants: dict[str, Valuation]
) -> str:
    if own.cause:
        return f"The log cannot tell what {subject} would earn: {own.cause}."
    text = _comparison(subject, own, _UNCUT, logged)
    if known := {name: found for name, found in constants.items() if not found.cause}:
        best = max(known, key=lambda name: known[name].value)
        kind = "the best constant action" + " that the log can value" * (
            len(known) < len(constants)
        )
        rival = f"{best} ({kind})"
        text += " " + _comparison("it", own, rival, known[best])
    return text


def evaluate_episodes(
    whole: EpisodeLog,
    policy: Any,
    seed: int | None,
    actions_of: Callable[[Index], Index] | None = None,
    columns: dict[str, str] | None = None,
    reward_name: str = "return",
) -> Evaluation:
    """The work of `offline.evaluate`, without raising the warnings.

    `actions_of` gives the policy's actions in any rows, where it has no `act` that takes them.
    """
    if policy is not None and actions_of is None:
        target_policy.check_policy(policy)
    random, notes = np.random.default_rng(checks.stream(seed, "features")), whole.notes
    seen, is_fitted_here = whole, False
    if isinstance(policy, Policy):
        seen, signature = target_policy.as_read_by(policy, whole), policy._header["log"]
        is_fitted_here = policy.actions == whole.labels and leakage.is_same(signature, seen)
        if not is_fitted_here and leakage.overlaps(signature, seen):
            notes.append(
                f"{WARNING}the policy was fitted to episodes of this log, so the estimate is too "
                "optimistic: give episodes that it has not seen, or exactly those that it has"
            )
    # A policy of the user's needs the learned one too, for its clones and its values.
    learned = policy if is_fitted_here else fitting.fit(whole, seed)
    log, rows = whole, np.arange(len(whole.actions))
    if len(rows) > _MOST_ROWS:
        log, rows = whole.take(episodes := _sample(whole, random))
        seen = log if seen is whole else seen.take(episodes)[0]
        notes.append(f"the values rest on {len(log.lengths):,} of the episodes, drawn at random")
    ensemble, sides = learned._new_ensemble(), fitting.halves(whole, learned._header["seed"])[rows]
    own, held_out, values, probabilities = ensemble.held_out(
        ensemble.inputs((seen if is_fitted_here else log).observations, log.step),
        log.allowed,
        sides,
    )
    valuer = Valuer(log, probabilities, values, random)
    if policy is None or is_fitted_here:
        found = valuer.value(held_out, own)
    else:
        found = valuer.value(
            actions_of(rows) if actions_of else target_policy.actions_of(policy, seen)
        )
    notes += _assumptions(log, valuer)

    logged, *names = baseline_names(log.labels)
    others = dict(zip(names, map(valuer.value, _baseline_actions(log, random)), strict=True))
    if not log.allowed.all():
        partial = [repr(names[1 + a]) for a in np.flatnonzero(~log.allowed.all(axis=0))]
        notes.append(
            f"where their action is not allowed, these choose uniformly: {listing(partial)}"
        )
    subject = "the learned policy" if policy is None else "the policy"
    constants = {name: others[name] for name in names[1:]}
    verdict = _verdict(subject, found, valuer.uncut or valuer.logged, constants)
    lines = {subject: found, logged: Valuation([whole.returns], len(whole.lengths))}
    lines |= ({_UNCUT: valuer.uncut} if valuer.uncut else {}) | others
    causes = {name: one.cause for name, one in lines.items() if one.cause}
    notes += [f"the log cannot tell what {name} would earn: {why}" for name, why in causes.items()][
        :6
    ]
    figures = {name: math.nan if one.cause else one.value for name, one in lines.items()}
    possible = possible_returns(whole)
    intervals = {name: _within(one, *possible) for name, one in lines.items()}
    return Evaluation(
        value=figures.pop(subject),
        interval=intervals.pop(subject),
        agent=learned if policy is None else policy,
        baselines=figures,
        intervals=intervals,
        verdict=verdict + warning_reminder(notes),
        rows=len(whole.actions),
        effective_rows=found.effective_episodes * float(whole.lengths.mean()),
        notes=notes,
        columns=columns or {},
        _subject=subject,
        _reward=reward_name,
        episodes=len(whole.lengths),
        effective_episodes=found.effective_episodes,
    )
