"""The setting `discount`."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import mlmdp
from mlmdp.features import PerAction

NOW, WAIT = 0, 1


class Patience(gym.Env):
    """Taking pays 1 and ends the episode. Waiting three times pays 2."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.waited = 0
        return np.float32([0]), {}

    def step(self, action):
        self.waited += 1
        reward = 1.0 if action == NOW else 2.0 * (self.waited == 3)
        return np.float32([self.waited / 3]), reward, reward > 0, False, {}


def patience():
    return gym.wrappers.TimeLimit(Patience(), 5)


def logged_episodes():
    """The first action is random, and an episode that has waited goes on waiting."""
    random, episodes, env = np.random.default_rng(0), [], patience()
    for _ in range(300):
        seen, actions, rewards = [env.reset()[0]], [], []
        while not any(rewards):
            actions.append(WAIT if actions else int(random.integers(2)))
            obs, reward, *_ = env.step(actions[-1])
            seen.append(obs)
            rewards.append(reward)
        ends = np.array(rewards) > 0
        episodes.append(
            {"observations": seen, "actions": actions, "rewards": rewards, "terminations": ends}
        )
    return episodes


@pytest.mark.parametrize(("discount", "value"), [(0, 1), (0.5, 1), (0.9, 1.62), (None, 1.805)])
def test_the_discount_sets_the_values_and_is_saved(discount, value, tmp_path):
    mlmdp.make_agent("ladder", patience(), 0, discount=discount).save(tmp_path / "a")
    agent = pickle.loads(pickle.dumps(mlmdp.load(tmp_path / "a")))
    for one in logged_episodes():
        seen = [*one["observations"][:-1], None]
        agent.learn_batch(seen[:-1], one["actions"], one["rewards"], seen[1:], range(len(seen) - 1))
    assert agent.frozen().explain([0]).value == pytest.approx(value, abs=0.03)
    assert agent.frozen().act([0]) == (NOW if value == 1 else WAIT)


@pytest.mark.parametrize("module", [mlmdp, mlmdp.reference])
@pytest.mark.parametrize(
    ("horizon", "terminates", "steps"),
    [(3, False, 12), (30, False, 20), (90, False, 45), (600, False, 100), (30, True, 100)],
)
def test_how_far_it_looks_ahead_by_default(module, horizon, terminates, steps):
    """Every step pays 1, and the only end is at the horizon, so a state is worth those steps."""
    agent = module.FittedQIteration(PerAction(1, 1), horizon, seed=0)
    for step in range(horizon):
        agent.learn([0], 0, 1.0, None if terminates and step == horizon - 1 else [0], step)
    assert agent.frozen().explain([0]).value == pytest.approx(steps)


@pytest.mark.parametrize(("discount", "best"), [(0.2, NOW), (0.999, WAIT)])
def test_a_start_from_a_log_heeds_the_discount(discount, best):
    agent = mlmdp.make_agent("ladder", patience(), 0, discount=discount, log=logged_episodes())
    assert agent.frozen().act([0]) == best  # by the log's policy
    assert agent.explain([0]).estimates.argmax() == best


def test_another_discount_is_another_run(cli, tmp_path):
    command = "run", "CartPole-v1", "--episodes", 2, "--json", "--checkpoint", tmp_path / "a"
    assert cli(*command, "--set", "discount=0.999").status == 0
    assert "discount=0.999" in repr(mlmdp.load(tmp_path / "a"))
    assert "another run" in cli(*command).err


def test_a_comparison_tries_discounts():
    grid = {"discount": [0.2, 0.99]}
    study = mlmdp.compare(patience, ["ladder"], 1, 300, settings={"alpha": 1}, grid=grid)
    assert study.runs.final_return.round().tolist() == [1, 2]


@pytest.mark.parametrize("discount", [1, 1.5, -0.1, np.nan, "0.9", True])
def test_bad_discounts(discount):
    with pytest.raises((ValueError, TypeError), match=r"discount (is|must)"):
        mlmdp.make_agent("ladder", patience(), discount=discount)


def test_agents_that_do_not_discount_say_so():
    lake = gym.make("FrozenLake-v1")
    with pytest.raises(ValueError, match=r"undiscounted return of all 100 steps.*lower horizon"):
        mlmdp.make_agent("ladder", lake, discount=0.999)
    with pytest.raises(ValueError, match="lsvi-ucb does not discount"):
        mlmdp.make_agent("lsvi-ucb", lake, discount=0.999)
    advised = mlmdp.make_agent("ladder", lake, discount=0.9, linear=False, features=lambda s: [s])
    assert mlmdp.run(advised, lake, 3).stored
    for env, discount in ((lake, 1), (mlmdp.envs.linear_bandit(), 0.5)):
        given = mlmdp.make_agent("ladder", env, 0, discount=discount)
        assert repr(given) == repr(mlmdp.make_agent("ladder", env, 0))


def test_gamma_points_to_discount():
    with pytest.raises(ValueError, match="its name is discount"):
        mlmdp.make_agent("ladder", patience(), gamma=0.9)
    with pytest.raises(ValueError, match="its name is discount"):
        mlmdp.compare(patience, ["ladder"], grid={"gamma": [0.9]})
    with pytest.raises(TypeError, match="its name is discount"):
        mlmdp.FittedQIteration(PerAction(1, 2), 5, gamma=0.9)
