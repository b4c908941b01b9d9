"""The verdicts on the target and the logging policy, and the propensities in the learned one."""

import warnings

import numpy as np
import pandas as pd
import pytest

from mlmdp.tables import evaluate, predict

pytestmark = pytest.mark.filterwarnings("error::mlmdp._support.notes.TableWarning")


def make_log(random, p_right, p_milk, n=6000):
    """The right one of tea and cola earns 0.6, and anything else 0.2. Milk has its share first."""
    old, right, milk = random.random((3, n)) < [[0.5], [p_right], [p_milk]]
    return pd.DataFrame(
        {
            "old": old,
            "a": np.where(milk, "milk", np.where(old == right, "tea", "cola")),
            "p": np.where(milk, p_milk, (1 - p_milk) * np.where(right, p_right, 1 - p_right)),
            "r": (random.random(n) < 0.2 + 0.4 * (right & ~milk)) * 1.0,
        }
    )


@pytest.mark.parametrize(
    ("p_right", "p_milk", "opening"),
    [
        (0.85, 0.1, "The logging policy beats every constant action. It is ahead of the best, "),
        (0.5, 0.33, "The logging policy does not beat the best constant action, always "),
        (0.5, 0, "The log does not show that the logging policy beats the best constant action"),
    ],
)
def test_the_verdict_on_the_logging_policy(p_right, p_milk, opening, random):
    report = evaluate(make_log(random, p_right, p_milk), "a", "r", "p")
    assert report.logging_verdict.startswith(opening)
    assert "exploration" not in report.logging_verdict
    assert " ".join(str(report).split("\n\n")[2].split()) == report.logging_verdict


def test_a_baseline_of_a_few_rows_is_not_called_the_best(random):
    log = make_log(random, 0.85, 0)
    log.loc[:5, ["a", "p", "r"]] = "milk", 0.002, 1.0
    report = evaluate(log, "a", "r", "p", policy=np.where(log["old"], "tea", "cola"))
    assert report.baselines["always milk"] > report.value
    assert report.verdict.startswith("The policy beats the best baseline, the log's own mean")
    assert report.verdict.endswith("too little to rule out uniform play, always milk.")
    assert "too little to rule out always milk." in report.logging_verdict
    assert report.logging_verdict.startswith("The logging policy is ahead of always ")
    assert "Bandit(explore=" in report.logging_verdict
    marked = [line.split()[1] for line in str(report).split("\n") if line.endswith("(few rows)")]
    assert marked == ["play", "milk"]


def test_a_few_rows_can_show_a_large_lead(random):
    log = make_log(random, 0.85, 0.01)
    log["r"] += 5 * (log["a"] == "milk")
    report = evaluate(log, "a", "r", "p", policy=np.where(log["old"], "tea", "cola"))
    for verdict in (report.verdict, report.logging_verdict):
        assert "always milk: it is behind" in verdict


def test_the_luckiest_of_many_actions_is_not_crowned(random):
    """Every action is worth 0, and the best of 60 is usually two standard errors above that."""
    for rows_each in (40, 150):
        actions = np.tile(np.arange(60), rows_each)
        log = {"a": actions, "r": random.normal(size=len(actions))}
        luck = log["r"].mean() + 2.7 / np.sqrt(rows_each) - log["r"][actions == 0].mean()
        log["r"][actions == 0] += luck
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the rows are few
            report = evaluate(log, "a", "r", np.full(len(actions), 1 / 60), policy=actions * 0 + 1)
        if rows_each < 100:
            assert "best baseline" not in report.verdict
            assert "too few rows" in report.verdict
            assert str(report).count("(few rows)") == 11
        else:
            assert report.logging_verdict.startswith("The log does not show")
            assert "allowing for picking the best of 60" in report.logging_verdict


def test_a_policy_known_only_by_its_probability_of_the_logged_action(random):
    """It takes the right drink, and sharing the rest evenly would give it milk at times."""
    log = make_log(random, 0.3, 0.4)
    right = log["a"] == np.where(log["old"], "tea", "cola")
    report = evaluate(log, "a", "r", "p", policy=np.where(right, 0.9, 0.05))
    assert report.interval[0] < 0.56 < report.interval[1] < report.interval[0] + 0.08
    assert report.agent is None


@pytest.mark.parametrize("hidden", [True, False])
def test_propensities_are_used_if_the_columns_do_not_explain_the_logging(hidden, random):
    """B is better for everyone, but A mostly went to those who buy anyway."""
    keen = random.random(20_000) < 0.3
    p_a = np.where(keen, 0.9, 0.1)
    took_a = random.random(20_000) < p_a
    log = pd.DataFrame({"x": random.normal(size=20_000), "keen": keen})
    log["a"], log["p"] = np.where(took_a, "A", "B"), np.where(took_a, p_a, 1 - p_a)
    log["r"] = random.random(20_000) < np.where(keen, 0.5, 0.1) + 0.1 * ~took_a
    report = evaluate(log, "a", "r", "p", drop=["keen"] * hidden)
    assert np.mean(predict(report.agent, log) == "B") > 0.95
    assert report.interval[0] < 0.32 < report.interval[1]
    assert any("inverse-propensity" in note for note in report.notes) == hidden


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": len, "policy": "a"}, "leave one of them out"),
        ({"episode": "old", "policy": "a"}, "policy is for single decisions"),
        ({"episode": "old", "cluster": "old"}, "cluster is for single decisions"),
        ({"episode": "old", "weight": "p"}, "weight is for single decisions"),
        ({"weight": "r"}, "different columns"),
    ],
)
def test_options_that_do_not_go_together(options, message, random):
    with pytest.raises(ValueError, match=message):
        evaluate(make_log(random, 0.5, 0, 50), "a", "r", **options)
