"""The value of a policy on logged episodes, its interval, and when the log cannot tell."""

import math

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from episode_logs import BEST, as_point, balance, episode, journeys, play, sales_policy, true_value

import mlmdp
from mlmdp._episodes import valuation
from mlmdp._episodes.reading import read_episodes
from mlmdp.tables._offpolicy import episode_report

evaluate = mlmdp.offline.evaluate


def value(episodes, act):
    """Value a policy with no critics, and with a clone that knows only the first coordinate."""
    log = read_episodes(episodes)
    groups = np.unique(log.observations[:, 0].round(), return_inverse=True)[1]
    counts = np.zeros((groups.max() + 1, len(log.labels)))
    np.add.at(counts, (groups, log.actions), 1)
    predicted = (counts / counts.sum(axis=1, keepdims=True))[groups]
    valuer = valuation.Valuer(log, predicted, np.zeros(len(groups)), np.random.default_rng(0))
    found = valuer.value(np.array(list(map(act, log.observations[:, 0], log.step)), int))
    return found, valuation.interval(found), valuer


def holds(interval, truth, width=math.inf):
    return interval[0] <= truth <= interval[1] and interval[1] - interval[0] < width


def late(loyalty, step):
    return step >= 2


@pytest.mark.parametrize("observe", [int, as_point])
@pytest.mark.parametrize("propensities", [True, False])
def test_intervals_hold_and_are_not_too_wide(observe, propensities):
    held = []
    for seed in range(25):
        log = journeys(300, seed, observe, sells=lambda loyalty: 0.3 if loyalty < 3 else 0.7)
        log = log if propensities else [one | {"propensities": None} for one in log]
        found, interval, _ = value(log, late)
        held.append(not found.cause and holds(interval, BEST, 1.2))
    assert sum(held) >= 22


def test_the_report(tmp_path):
    report = evaluate(log := journeys(600))
    assert holds(report.interval, true_value(report.agent.act), 1.5)
    mean = np.mean([one["rewards"].sum() for one in log])
    assert report.baselines["the log's own mean"] == pytest.approx(mean)
    assert holds(report.intervals["always 1"], 4, 1) and holds(report.intervals["always 0"], 0, 1)
    assert report.verdict.startswith("The learned policy beats the logging policy, by ")
    assert "It beats always 1 (the best constant action)" in report.verdict
    assert (report.episodes, report.rows) == (600, 2400)
    assert report.effective_episodes == pytest.approx(120, rel=0.3)
    assert str(report).startswith("600 episodes, of which")
    again = evaluate(log, mlmdp.offline.fit(log))
    assert (again.value, again.interval) == (report.value, report.interval)
    report.plot(tmp_path / "values.svg")
    assert "return per episode" in (tmp_path / "values.svg").read_text("utf-8")


def test_a_policy_that_learned_only_noise_is_not_overrated():
    random, reports = np.random.default_rng(0), []
    for _ in range(6):
        log = []
        for n in random.geometric(0.3, 1000):
            states, actions = random.integers(60, size=n + 1), random.integers(5, size=n)
            log.append(episode(states, actions, np.r_[np.zeros(n - 1), random.random() < 0.7]))
        reports.append(report := evaluate(log))
        assert 0.85 < report.interval[1] <= 1  # the estimate on its own episodes is far too high
    assert sum(holds(report.interval, 0.7) for report in reports) >= 5
    assert sum(report.verdict.startswith("The log does not show") for report in reports) >= 5
    assert np.mean([report.value for report in reports]) == pytest.approx(0.7, abs=0.04)
    with pytest.warns(UserWarning, match="fitted to episodes of this log"):
        evaluate(log[:600], report.agent)


def test_each_kind_of_policy_of_the_users():
    class Rule:
        def act(self, obs, step, mask=None):
            return int(late(obs, step) and mask[1])

    agent = mlmdp.LadderUCB(mlmdp.features.OneHot(9, 2), horizon=4, seed=0)
    for one in (log := journeys(500)):
        seen = one["observations"]
        agent.learn_batch(seen[:-1], one["actions"], one["rewards"], seen[1:], range(4))
    other = mlmdp.offline.fit(journeys(seed=1))
    reports = [evaluate(log, policy) for policy in (late, Rule(), agent, other)]
    assert holds(reports[0].interval, BEST, 1.5) and reports[0].agent is late
    assert [report.value for report in reports] == pytest.approx([BEST] * 4, abs=0.2)
    assert "it is behind by" in evaluate(log, lambda obs: 0).verdict
    with pytest.raises(ValueError, match="the policy chose 'sell'"):
        evaluate(log, lambda obs, step: "sell")
    with pytest.warns(UserWarning, match="chose 2, which the log never took"):
        assert math.isnan(evaluate(log, lambda obs: 2).value)
    with pytest.raises(TypeError, match="act"):
        evaluate(log, 3)


@pytest.mark.parametrize("observe", [int, as_point])
def test_untried_actions(observe):
    log = journeys(400, observe=observe, sells=lambda loyalty: 0.5 if loyalty < 4 else 1)
    found, _, _ = value(log, lambda loyalty, step: step == 3)
    assert "never tried" in found.cause
    assert not value(log, late)[0].cause


def test_a_few_untried_actions_widen_the_interval_towards_the_extremes():
    random = np.random.default_rng(0)
    log = [episode([0, 2], [random.integers(2)], [random.normal(5)]) for _ in range(900)]
    log += [episode([1, 2], [0], [0.0])] * 100
    found, (low, high), _ = value(log, lambda state, step: 1)
    assert not found.cause
    assert found.below == pytest.approx(0.1 * found.value) and low < 4.5 and high > 5.2


@pytest.mark.filterwarnings("ignore:a few episodes")
def test_an_interval_ends_at_the_best_possible_return():
    log = [episode([0, 0], [i % 2], [float(i > 1)]) for i in range(100)]
    low, high = evaluate(log, lambda obs: 1).interval
    assert 0.9 < low < 0.98 and high == 1


def test_states_that_the_log_has_yet_to_meet():
    # The policy follows the log in every row, but a quarter of its episodes will start elsewhere.
    log = [episode([state, 0], [state % 2], [1.0]) for state in [*range(1, 101), *[0] * 300]]
    report = evaluate(log)
    assert math.isnan(report.value) and "never tried" in report.verdict


def test_too_few_effective_episodes():
    found, _, _ = value(journeys(300, sells=lambda loyalty: 0.75), late)
    assert "effective episodes" in found.cause and found.effective_episodes < 20


def test_long_episodes(tmp_path):
    random = np.random.default_rng(0)
    env = gym.make("CartPole-v1", max_episode_steps=80)
    report = evaluate(play(env, lambda obs, _: balance(obs) ^ (random.random() < 0.1), 25))
    assert math.isnan(report.value) and report.interval == (1, 80)
    assert report.verdict.startswith(
        "The log cannot tell what the learned policy would earn: the episodes are too long"
    )
    report.plot(tmp_path / "values.svg")
    assert "the log cannot tell" in (tmp_path / "values.svg").read_text("utf-8")


def test_episodes_that_would_outlast_the_logs():
    random, log = np.random.default_rng(0), []
    for _ in range(3000):
        actions = [random.integers(2)]
        while random.random() < (0.2, 0.9)[actions[-1]]:
            actions.append(random.integers(2))
        log.append(episode([0] * (len(actions) + 1), actions, [1.0] * len(actions)))
    assert "would last longer" in value(log, lambda *_: 1)[0].cause
    assert holds(value(log, lambda *_: 0)[1], 1.25, 0.2)
    assert valuation.possible_returns(read_episodes(log)) == (1, math.inf)


def test_episodes_that_were_cut_short_are_valued_as_whole_ones():
    random, log = np.random.default_rng(0), []
    for _ in range(1500):
        life, watched = random.geometric(0.25), random.integers(1, 7)
        n = min(life, watched)
        rewards = random.normal(1, 0.1, n)
        log.append(episode([0] * (n + 1), random.integers(2, size=n), rewards, life <= watched))
    with pytest.warns(UserWarning, match="cut short"):
        report = evaluate(log, lambda obs: 1)
    whole = sum(0.75**step for step in range(6))
    assert report.baselines["the log's own mean"] < whole - 0.7
    assert holds(report.intervals["the logging policy"], whole, 0.6)
    assert holds(report.interval, whole, 1.2)
    assert report.verdict.startswith("The log does not show")


def test_history_that_the_observation_leaves_out():
    log = [one | {"observations": np.zeros((5, 2))} for one in journeys(600, noise=0.1)]
    found, interval, valuer = value(log, lambda *_: 1)
    assert valuer.uses_history and holds(interval, 4)
    assert found.value == pytest.approx(4, abs=0.7)
    assert not value(journeys(600), late)[2].uses_history


def test_true_propensities_undo_a_hidden_cause_of_the_actions():
    random, log = np.random.default_rng(0), []
    for is_sick in random.random(3000) < 0.5:
        treated = int(random.random() < (share := 0.8 if is_sick else 0.2))
        reward = [treated - 3.0 * is_sick]
        log.append(
            episode([0, 0], [treated], reward, propensities=[share if treated else 1 - share])
        )
    assert holds(value(log, lambda *_: 1)[1], -0.5, 0.5)


def test_warnings_about_the_log():
    with pytest.warns(UserWarning, match="propensities do not fit"):
        evaluate([one | {"propensities": [0.1] * 4} for one in journeys()])
    (log := journeys())[3]["rewards"][0] = 1e4
    with pytest.warns(UserWarning, match="a few episodes make most of"):
        assert "Read the warning" in evaluate(log).verdict


def test_a_large_log_is_valued_on_a_sample(monkeypatch):
    monkeypatch.setattr(episode_report, "_MOST_ROWS", 1600)
    report = evaluate(journeys(700), late)
    assert "the values rest on 400 of the episodes, drawn at random" in report.notes
    assert holds(report.interval, BEST, 2) and report.episodes == 700


def test_an_interval_is_longer_on_the_side_of_a_long_tail():
    low, high = valuation.interval(valuation.Valuation([np.r_[np.zeros(95), np.ones(5)]], 100))
    assert 0.05 - low == pytest.approx(1.984 * np.sqrt(0.05 * 0.95 / 99), rel=1e-3)
    assert high - 0.05 > 1.25 * (0.05 - low)


@pytest.mark.parametrize("by_state", [False, True])
def test_an_action_that_the_log_keeps_for_other_steps(by_state):
    # Action 1 pays at the first step. The log never takes it at the second, or not in state 0.
    random, log = np.random.default_rng(0), []
    for state in [0, 1] * 150:
        actions = random.integers(2, size=2) * [1, by_state * state]
        log.append(episode([state] * 3, actions, [1.0 * actions[0], 0.0]))
    assert "never tried" in value(log, lambda *_: 1)[0].cause
    assert holds(value(log, lambda state, step: step == 0)[1], 1)


def test_a_policy_that_sometimes_takes_an_action_that_the_log_lacks():
    random = np.random.default_rng(0)
    points, actions = random.normal(size=(900, 2, 1)), random.integers(2, size=(900, 1))
    log = list(map(episode, points, actions, actions + random.normal(size=(900, 1))))
    found, interval, _ = value(log, lambda x, step: -1 if x > 1.5 else 1)
    assert not found.cause and found.below > 0.2 and holds(interval, 1)


def test_a_policy_finds_the_columns_of_its_own_log_by_name():
    log = journeys(300, observe=lambda x: {"x": x + 0.5, "a": 0.1 * (x % 2), "big": 99.0})

    def with_columns(*names):
        return [one | {"observations": pd.DataFrame(one["observations"])[[*names]]} for one in log]

    report = evaluate(with_columns("x", "a", "big"))
    again = evaluate(with_columns("big", "a", "x"), report.agent)
    assert again.value == pytest.approx(report.value, abs=0.1)
    assert again.effective_episodes == pytest.approx(report.effective_episodes, rel=0.1)
    with pytest.raises(ValueError, match="takes 1 numbers, and the log's observations have 2"):
        evaluate(journeys(observe=as_point), sales_policy())
