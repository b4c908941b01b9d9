"""Sup-LSVI-UCB with pooled steps or rarer plans, and the estimate of how long it explores."""

import re
import warnings

import numpy as np
import pytest
from helpers import make, play, unit_rows

import mlmdp
from mlmdp._runs.exploration_estimate import exploration_needs
from mlmdp._runs.verify_cases import NoisyFeatures
from mlmdp.features import Dense, OneHot

pytestmark = pytest.mark.filterwarnings("ignore:Sup-LSVI-UCB cannot leave")


def ring(horizon=4):
    """Three states, all equally likely at every step. Action 1 pays more."""
    return mlmdp.envs.FiniteMDP(np.full((3, 2, 3), 1 / 3), [[0.2, 0.8]] * 3, horizon)


@pytest.mark.parametrize("alpha", [None, 0.1])
@pytest.mark.parametrize(("stationary", "growth"), [(True, 0), (True, 0.2), (False, 0.2)])
@pytest.mark.parametrize("repeating", [True, False])
def test_it_agrees_with_the_reference(repeating, stationary, growth, alpha):
    task = mlmdp.envs.linear(n_states=3, n_actions=2, d=3, horizon=3, eps_mis=0.05, seed=2)
    features, env = (OneHot(3, 2), task) if repeating else (Dense(3), NoisyFeatures(task))
    agent = mlmdp.SupLSVIUCB(
        features, 3, features.d**0.5 / 8, alpha=alpha, stationary=stationary, replan_growth=growth
    )
    assert mlmdp.verify(agent, env, 120) is None


def test_the_defaults_are_as_published():
    agent = mlmdp.make_agent("sup-lsvi-ucb", ring(), 0)
    assert len(agent.counts) == 4
    explicit = make(mlmdp.SupLSVIUCB, stationary=False, replan_growth=0)
    assert play(make(mlmdp.SupLSVIUCB), 60) == play(explicit, 60)


def test_a_pooled_store_is_that_of_one_step():
    agents = [
        mlmdp.make_agent("sup-lsvi-ucb", ring(), 0, eps_tol=0.6, stationary=pooled)
        for pooled in (True, False)
    ]
    for agent in agents:
        assert mlmdp.run(agent, ring(), 3000, 0).final_return > 3.1
    assert 4 * agents[0].stored == agents[1].stored == 4 * agents[0].counts.sum()


@pytest.mark.parametrize("growth", [0, 1.0])
def test_its_memory_is_bounded_on_states_that_never_repeat(growth, random):
    agent = make(mlmdp.SupLSVIUCB, eps_tol=0.3, stationary=True, replan_growth=growth)
    bound, x = agent.max_memory(3), unit_rows(random, 20_001, 3, 4)
    agent.learn_batch(x[:-1], 0, 0.5, x[1:], np.arange(20_000) % 3)
    agent.act(x[0], 0)
    assert (agent.counts <= agent._most_samples()).all()
    assert agent.memory <= bound < make(mlmdp.SupLSVIUCB, eps_tol=0.3).max_memory(3) / 2


def test_a_pooled_value_is_at_most_the_steps_that_are_left():
    pooled, published = (mlmdp.SupLSVIUCB(OneHot(3, 2), 4, stationary=x) for x in (True, False))
    assert [pooled.explain(0, step).value for step in range(4)] == [4, 3, 2, 1]
    assert [published.explain(0, step).value for step in range(4)] == [4] * 4


def test_a_pooled_agent_goes_on_after_loading(tmp_path):
    play(agent := make(mlmdp.SupLSVIUCB, stationary=True, replan_growth=0.3), 40)
    agent.save(tmp_path / "agent")
    assert play(mlmdp.load(tmp_path / "agent"), 40, seed=1) == play(agent, 40, seed=1)


@pytest.mark.parametrize("pooled", [True, False])
def test_the_estimate_of_exploration_is_right_for_one_hot_features(pooled):
    agent = mlmdp.make_agent("sup-lsvi-ucb", env := ring(), 0, eps_tol=0.2, stationary=pooled)
    needs = exploration_needs(agent, env)
    curve = mlmdp.run(agent, env, int(2 * needs.episodes), 0).curve
    assert agent.stored == pytest.approx(needs.steps, rel=0.02)
    assert curve.episode[curve.stored.argmax()] == pytest.approx(needs.episodes, rel=0.2)
    assert agent.memory <= needs.memory <= 3 * agent.memory


def test_a_run_that_cannot_leave_exploration_is_warned_of_first():
    env, heard = mlmdp.envs.make("CartPole-v1"), []
    agent = mlmdp.make_agent("sup-lsvi-ucb", env, 0, horizon=20)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="in 3 episodes") as caught:
            mlmdp.run(agent, env, 3, 0, callback=heard.append)
    assert (heard, agent.stored) == ([], 0)
    assert re.search(r"[\d,]{7,} episodes or more.* [GT]B .*stationary=True", str(caught.value))


def test_the_closing_advice_names_only_what_shortens_exploration(cli):
    command = "run", "linear", "--agent", "sup-lsvi-ucb", "--episodes", 5
    assert "eps_tol=0.3" in cli(*command).out
    assert "eps_tol" not in cli(*command, "--set", "eps_tol=0.6").out


def test_there_is_no_warning_if_the_run_is_long_enough_or_goes_on():
    def warned(agent, **budget):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            mlmdp.run(agent, ring(), seed=0, **budget)
        return len(caught)

    def new():
        return mlmdp.make_agent("sup-lsvi-ucb", ring(), 0, eps_tol=0.3)

    needs = exploration_needs(new(), ring())
    assert [warned(new(), episodes=int(x * needs.episodes)) for x in (0.9, 1.1)] == [1, 0]
    assert [warned(new(), steps=int(x * needs.steps)) for x in (0.9, 1.1)] == [1, 0]
    agent = new()
    assert [warned(agent, episodes=5), warned(agent, episodes=5)] == [1, 0]
