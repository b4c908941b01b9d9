"""A `FiniteMDP` with real-valued rewards, and with terminal states."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import figures

import mlmdp
from mlmdp.envs import FiniteMDP

# In state 0, action 0 costs 1 and leads to state 1, and action 1 leaves with 2. State 1 pays 10.
MOVES = [[[0, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 0, 1]], [[0, 0, 0], [0, 0, 0]]]
REWARDS = [[-1, 2], [-1, 10], [99, 99]]


def detour(**settings):
    defaults = {"horizon": 4, "start": [1, 0, 0], "noise": 0.5, "terminal": [2]}
    return FiniteMDP(MOVES, REWARDS, **defaults | settings)


def test_rewards_have_their_mean_and_noise_and_stay_in_range():
    env, rewards = detour(noise=[[0, 0.5], [0, 2], [0, 0]]), []
    env.reset(seed=0)
    for _ in range(4000):
        env.reset()
        rewards.append([env.step(0)[1], env.step(1)[1]])
    np.testing.assert_allclose(np.mean(rewards, axis=0), [-1, 10], atol=0.1)
    np.testing.assert_allclose(np.std(rewards, axis=0), [0, 2], atol=0.1)
    assert env.reward_range == (np.min(rewards), np.max(rewards)) == (-1, 16)


@pytest.mark.parametrize("terminal", [[2], {2}, 2, [False, False, True]], ids=repr)
def test_an_episode_ends_in_a_terminal_state(terminal):
    env = detour(noise=0, terminal=terminal)
    env.reset(seed=0)
    assert env.step(1)[:4] == (2, 2, True, False)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    env.reset()
    assert [env.step(0)[2:4] for _ in range(4)] == [(False, False)] * 3 + [(False, True)]


def test_the_baselines_and_the_regret_can_be_worked_by_hand():
    env = detour(horizon=2, noise=0)
    result = mlmdp.run(mlmdp.make_agent("uniform", env, 0), env, 500, 0)
    assert (result.optimal_return, result.uniform_return) == (9, (2 - 2 + 9) / 4 + 0.5)
    assert result.regret == pytest.approx(500 * (9 - result.mean_return))
    assert 700 < result.steps < 800


@pytest.mark.filterwarnings("ignore:Sup-LSVI-UCB cannot leave")
@pytest.mark.parametrize("name", ["ladder", "sup-lsvi-ucb", "rlsvi"])
def test_the_core_plays_it_as_gymnasium_does(name):
    class Stepped(FiniteMDP):
        def step(self, action):
            return super().step(action)

    stepped = Stepped(MOVES, REWARDS, 4, start=[1, 0, 0], noise=0.5, terminal=[2])
    runs = [mlmdp.run(mlmdp.make_agent(name, x, 0), x, 200, 0) for x in (detour(), stepped)]
    assert (runs[0].steps, runs[0].stored) == (runs[1].steps, runs[1].stored)
    assert runs[0].mean_return == pytest.approx(runs[1].mean_return)


def test_the_default_agent_takes_the_detour():
    result = mlmdp.run(mlmdp.make_agent("ladder", env := detour(), 0), env, 600, 0)
    assert result.final_return == pytest.approx(9, abs=0.4)


def test_a_pickle_and_a_checkpoint_know_the_options(tmp_path):
    def go(env, **options):
        return figures(mlmdp.run(mlmdp.make_agent("uniform", env, 0), env, 30, 0, **options))

    assert go(pickle.loads(pickle.dumps(detour()))) == go(detour(), checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="differs in task"):
        go(detour(noise=0.6), checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": None}, "give noise"),
        ({"noise": -1}, "standard deviation"),
        ({"noise": [1, 2]}, "standard deviation"),
        ({"noise": np.nan}, "noise"),
        ({"terminal": [3]}, "from 0 to 2"),
        ({"terminal": [0, 0, 1]}, "True and False"),
        ({"terminal": [2.5]}, "state numbers"),
        ({"terminal": [0, 1, 2]}, "every state"),
        ({"terminal": None}, "probabilities"),
        ({"start": [0.5, 0, 0.5]}, "start has a terminal"),
    ],
    ids=str,
)
def test_bad_options(settings, message):
    with pytest.raises(ValueError, match=message):
        detour(**settings)
