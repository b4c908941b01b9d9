"""The segments of a log, the support in each, and the estimated propensities."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mlmdp.tables._encoding.dataset import ReadOptions
from mlmdp.tables._offpolicy.log import Log
from mlmdp.tables._offpolicy.logging_policy import estimate_propensities, find_segments


def read(frame, propensity=None, available=None):
    return Log(frame.assign(r=frame.index % 2), "a", "r", propensity, ReadOptions(), available)


@pytest.mark.parametrize(("lead", "split"), [(19, True), (17, False)])
def test_a_split_must_be_significant(lead, split):
    """The groups are the same size, and the first takes action 1 in `lead` more rows of 100."""
    x, actions = np.repeat([[0.0], [1.0]], 100, axis=0), np.zeros(200, int)
    actions[: 40 + lead] = actions[100:140] = 1
    counts = [[40 + lead, 60 - lead], [40, 60]]
    g_test = stats.chi2_contingency(counts, correction=False, lambda_="log-likelihood")
    assert (g_test.pvalue < 0.01) == split
    assert len(find_segments(x, actions)) == 1 + split
    assert len(find_segments(np.tile(x, 10), actions)) == 1  # ten tests need ten times the evidence


def two_groups(size, tries):
    """B has `tries` of the `size` special rows, which come first, and half of 2,000 others."""
    actions = ["A"] * (size - tries) + ["B"] * tries + ["A", "B"] * 1000
    return pd.DataFrame({"special": np.arange(size + 2000) < size, "a": actions})


def support_of_b(log):
    policy = log.logging_policy
    cell = policy.segment_of[0], 1
    assert len(policy.segments) == 2
    return "never" if policy.never_tried[cell] else "rarely" if policy.rarely_tried[cell] else "yes"


@pytest.mark.parametrize(
    ("size", "tries", "support"),
    [
        (200, 0, "never"),
        (200, 4, "rarely"),
        (200, 5, "yes"),
        (22, 0, "never"),
        (18, 0, "yes"),  # fewer than ten tries were expected
        (56, 4, "rarely"),
        (48, 4, "yes"),  # fewer than 4 * 4 + 10 were expected
    ],
)
def test_support_depends_on_the_tries_and_their_expected_number(size, tries, support):
    assert support_of_b(read(two_groups(size, tries))) == support


@pytest.mark.parametrize(
    ("size", "smallest", "support"),
    [(100, 0.08, "never"), (100, 0.06, "rarely"), (300, 0.01, "never"), (299, 0.01, "rarely")],
)
def test_a_small_propensity_can_explain_an_absent_action(size, smallest, support):
    frame = two_groups(size, 0).assign(p=lambda f: np.where(f["special"], 0.9, 0.5))
    frame.loc[0, "p"] = smallest
    assert support_of_b(read(frame, "p")) == support


def test_an_unavailable_action_does_not_lack_support():
    frame = two_groups(200, 0).assign(stock=lambda f: np.where(f["special"], "A", "A|B"))
    assert support_of_b(read(frame, available="stock")) == "yes"


def estimated(frame, available=None):
    log, random = read(frame, available=available), np.random.default_rng(0)
    return estimate_propensities(
        log.logging_policy, log.dataset.encoder, log.actions, log.available, log.decisions, random
    )


def test_a_smooth_logging_policy_is_estimated_by_regression(random):
    x = random.normal(size=(3000, 4))
    p_b = special.expit(x.sum(axis=1) / 2)
    took_b = random.random(3000) < p_b
    found = estimated(pd.DataFrame(x).assign(a=took_b))
    assert np.mean(abs(found - np.where(took_b, p_b, 1 - p_b))) < 0.05


def test_a_regression_that_wins_by_luck_is_not_used(random):
    """With a margin of one standard error, the frequencies should stay in most of these logs."""
    n_values = []
    for _ in range(20):
        frame = pd.DataFrame({"x": random.normal(size=300), "a": random.random(300) < 0.5})
        n_values.append(len(set(estimated(frame))))
    assert np.mean(np.array(n_values) <= 2) >= 0.95


def test_estimated_propensities_are_among_the_available_actions(random):
    stock = random.choice(["A", "A|B", "B|C|D", "A|B|C|D"], 4000)
    frame = pd.DataFrame({"stock": stock, "a": [random.choice(s.split("|")) for s in stock]})
    found = estimated(frame, "stock")
    np.testing.assert_allclose(found, [1 / len(s.split("|")) for s in stock], atol=0.06)
    assert (found[stock == "A"] == 1).all()
