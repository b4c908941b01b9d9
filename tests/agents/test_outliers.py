"""One outlier does no harm and is named once, and a real large reward is still learned."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import snapshot

import mlmdp
from mlmdp import reference
from mlmdp.envs import FiniteMDP
from mlmdp.features import Dense, OneHot, PerAction

no_warning = pytest.mark.filterwarnings("error:.* is an outlier")
HORIZON = 4
AGENTS = {
    "fitted-q": lambda package: package.FittedQIteration(PerAction(2, 2), HORIZON, seed=0),
    "per step": lambda package: package.LadderUCB(PerAction(2, 2), HORIZON, seed=0),
    "pooled": lambda package: package.LadderUCB(PerAction(2, 2), HORIZON, stationary=True, seed=0),
}
each_agent = pytest.mark.parametrize("kind", AGENTS)


def episodes(random, n=200):
    """Observations, actions and rewards. Action 1 is the better one where coordinate 0 is > 0."""
    obs, actions = random.uniform(-1, 1, (n, 2)), random.integers(2, size=n)
    return obs, actions, 2 + obs[:, 0] * (2 * actions - 1)


def train(agent, obs, actions, rewards):
    steps = np.arange(len(obs)) % HORIZON
    following = [None if step == HORIZON - 1 else obs[t + 1] for t, step in enumerate(steps)]
    agent.learn_batch(obs, actions, rewards, following, steps)
    return agent


def estimates(agent):
    frozen = agent.frozen()
    return np.array([frozen.explain([x, 0.2]).estimates for x in (-0.6, 0.6)])


def gaps(agent):
    return np.diff(estimates(agent))


@each_agent
@pytest.mark.parametrize("factor", [1e6, -1e12])
@pytest.mark.parametrize("at", [0, 1, 101, 198])
@pytest.mark.parametrize("what", ["reward", "coordinate", "observation"])
def test_one_outlier_changes_little_and_is_named_once(kind, what, at, factor, random):
    obs, actions, rewards = episodes(random)
    clean = train(AGENTS[kind](mlmdp), obs, actions, rewards)
    array, where = {"reward": (rewards, at), "coordinate": (obs, (at, 0))}.get(what, (obs, at))
    array[where] *= factor
    with pytest.warns(UserWarning) as caught:
        agent = train(AGENTS[kind](mlmdp), obs, actions, rewards)
    (message,) = (str(warning.message) for warning in caught)
    assert f" {np.ravel(array[where])[0]:g} " in message
    assert f"at step {at % HORIZON} of episode {at // HORIZON + 1} is an outlier" in message
    assert ("in coordinate 0" in message) == (what != "reward")
    assert ("in 1 more" in message) == (what == "observation")
    assert ("undone" if at == 0 else "leaves that transition out") in message
    np.testing.assert_allclose(gaps(agent), gaps(clean), rtol=0.25)


@each_agent
@pytest.mark.filterwarnings("ignore:.* is an outlier")
@pytest.mark.parametrize("ratio", [4500, 5500, -1e6])
@pytest.mark.parametrize("sparse", [False, True])
def test_the_reference_agrees_with_outliers_of_every_kind(kind, sparse, ratio, random):
    """With `sparse`, the first reward and coordinate that are not 0 come late, as outliers."""
    obs, actions, rewards = episodes(random, 120)
    rewards[:], obs[:, 1] = 1 + actions / 10, np.sign(obs[:, 1])
    if sparse:
        rewards[:21], obs[:30, 1] = 0, 0
    rewards[21 * sparse] *= -ratio
    obs[30 * sparse, 1] *= ratio
    rewards[[51, 83]], obs[[61, 62], 0] = abs(ratio) * np.array([2, 3]), -ratio
    pair = [AGENTS[kind](package) for package in (mlmdp, reference)]
    for part in np.split(np.arange(120), [20, 24, 32, 64, 80]):
        for agent in pair:
            train(agent, obs[part], actions[part], rewards[part]).explain(obs[-1])
        assert pair[0].stored == pair[1].stored
        np.testing.assert_allclose(*map(estimates, pair), 1e-5, 1e-6)


@pytest.mark.filterwarnings("ignore:.* is an outlier")
@pytest.mark.parametrize("first", [-3e6, 49e6])
def test_equal_rewards_stay_equal_after_a_first_outlier(first):
    pair = [mlmdp.LadderUCB(OneHot(2, 2), 3, stationary=True) for _ in range(2)]
    for agent, reward in zip(pair, (first, -1), strict=True):
        agent.learn_batch([0, 0, 0], 0, [reward, -1, -1], [0, 0, 0], [0, 1, 2])
    for found in zip(*(agent.explain(0) for agent in pair), strict=True):
        np.testing.assert_allclose(*found)


@pytest.mark.filterwarnings("ignore:.* is an outlier")
def test_a_column_is_corrected_in_every_tile_of_a_wide_regression(random):
    obs, rewards = random.normal(size=(60, 2, 19)), random.normal(size=60)
    obs[:37, :, 10], obs[38, :, 10] = 0, obs[37, :, 10]
    pair = [mlmdp.LadderUCB(Dense(19), HORIZON, stationary=True) for _ in range(2)]
    train(pair[0], obs, 0, rewards)
    obs[37, :, 10] *= -1e9
    train(pair[1], obs, 0, rewards)
    others = np.ix_(*[np.arange(19) != 10] * 2)
    np.testing.assert_allclose(pair[1].gram()[-1][others], pair[0].gram()[-1][others], atol=0.5)
    np.testing.assert_allclose(pair[1].gram()[-1][10], pair[0].gram()[-1][10], atol=0.5)


ORDINARY = {
    "a first goal": lambda t, random: np.where(t == 150, 100, -0.1),
    "a first crash": lambda t, random: np.where(t == 150, -100, random.normal(0, 0.1, len(t))),
    "a first reward among zeros": lambda t, random: 1e9 * (t == 150),
    "rare bits": lambda t, random: 1.0 * (t % 67 == 66),
    "a heavy tail": lambda t, random: random.lognormal(0, 2, len(t)),
    "large units": lambda t, random: random.normal(0, 1e9, len(t)),
    "a narrow peak": lambda t, random: 9 * np.exp(-((t % 50 - 15.0) ** 2) / 2),
    "a goal after standing still": lambda t, random: np.select([t < 9, t < 150], [-20, 1e-9], 150),
}


@each_agent
@pytest.mark.parametrize("name", ORDINARY)
@no_warning
def test_ordinary_values_are_all_learned_without_a_warning(kind, name, random):
    obs, actions, _ = episodes(random)
    obs[:, 1] = rewards = ORDINARY[name](np.arange(200), random)
    assert train(AGENTS[kind](mlmdp), obs, actions, rewards).stored == 200


@each_agent
@no_warning
def test_a_coordinate_that_jumps_and_stays_is_no_outlier(kind, random):
    obs, actions, rewards = episodes(random)
    obs[:, 1] = np.where(np.arange(200) < 102, 1e-3, 500)
    assert train(AGENTS[kind](mlmdp), obs, actions, rewards).stored == 199


@each_agent
def test_an_outlier_is_found_among_small_and_large_rewards(kind, random):
    obs, actions, _ = episodes(random)
    rewards = np.full(200, -0.01)
    rewards[50:150], rewards[102] = 10, -1e4
    with pytest.warns(UserWarning, match="the reward -10000 at"):
        assert train(AGENTS[kind](mlmdp), obs, actions, rewards).stored == 199


@each_agent
@no_warning
def test_later_outliers_are_left_out_in_silence_even_by_a_copy(kind, random):
    obs, actions, rewards = episodes(random)
    rewards[[41, 101, 181]] = 1e6, -1e6, 1e9
    with pytest.warns(UserWarning, match="is an outlier") as caught:
        agent = train(AGENTS[kind](mlmdp), obs[:180], actions[:180], rewards[:180])
    assert (len(caught), agent.stored) == (1, 178)
    copy = pickle.loads(pickle.dumps(agent))
    train(agent, obs[180:], actions[180:], rewards[180:])
    with pytest.warns(UserWarning, match="the reward 1e\\+09 at step 1 of episode 46"):
        train(copy, obs[180:], actions[180:], rewards[180:])
    assert snapshot(copy) == snapshot(agent)
    assert agent.stored == 197


@each_agent
@no_warning
def test_the_samples_of_a_file_without_a_filter_are_never_corrected(kind, random):
    obs, actions, rewards = episodes(random)
    arrays = train(AGENTS[kind](mlmdp), obs, actions, 100 * rewards)._export()[1]
    del arrays["outliers"]
    (agent := AGENTS[kind](mlmdp))._import(arrays)
    before = gaps(agent)
    train(agent, obs[:4], actions[:4], [200, 1e-3, 200, 200])
    np.testing.assert_allclose(gaps(agent), before, rtol=0.3)


def test_an_outlier_after_the_last_step_is_named():
    agent = AGENTS["fitted-q"](mlmdp)
    with pytest.warns(UserWarning, match="1e\\+06 in coordinate 1 at step 4 of episode 1"):
        agent.learn_batch([[1, 1]] * 4, 0, 1, [[1, 1]] * 3 + [[1, 1e6]], range(4))


def test_an_outlier_that_no_level_admits_is_named():
    agent = mlmdp.LadderUCB(OneHot(1, 1), 2, levels=1, stationary=True)
    agent.learn_batch([0] * 20, 0, 1, [0] * 20, [0, 1] * 10)
    with pytest.warns(UserWarning, match="the reward 1e\\+06 at step 0 of episode 11"):
        agent.learn(0, 0, 1e6, 0, 0)


def test_a_bandit_names_the_outlier_that_it_clips(random):
    agent = mlmdp.LadderUCB(PerAction(1, 1))
    agent.learn_batch(np.ones((30, 1)), 0, random.random(30))
    with pytest.warns(UserWarning, match="-1e\\+06 in round 31 is an outlier.* clips it"):
        agent.learn([1], 0, -1e6)
    assert agent.stored == 31


@no_warning
def test_a_published_agent_takes_every_reward():
    agent = mlmdp.LSVIUCB(OneHot(1, 1), 2, reward_range=(0, 1e9))
    agent.learn_batch([0] * 20, 0, [1] * 19 + [1e9], [0] * 20, [0, 1] * 10)
    assert agent.stored == 20


def test_fitted_q_learns_a_huge_goal_from_its_second_time_on(random):
    obs, actions, _ = episodes(random)
    rewards = np.full(200, -0.01)
    rewards[[43, 103, 163]] = 1000, 900, 1100
    with pytest.warns(UserWarning, match="the reward 1000 at"):
        agent = train(AGENTS["fitted-q"](mlmdp), obs, actions, rewards)
    stored = agent._export()[1]["trail.reward"]
    assert stored[stored > 0].tolist() == [900, 1100]


def far_reward():
    """A chain that pays 1 for staying at its start, and a million at its far end."""
    transitions, rewards, states = np.zeros((6, 2, 6)), np.zeros((6, 2)), np.arange(6)
    transitions[:, 0, 0] = transitions[states, 1, (states + 1).clip(0, 5)] = 1
    rewards[0, 0], rewards[-1, 1] = 1, 1e6
    return FiniteMDP(transitions, rewards, 6, start=np.eye(6)[0], noise=0)


def test_the_ladder_returns_to_a_real_huge_reward_in_either_loop():
    agents = []
    for env in (far_reward(), gym.Wrapper(far_reward())):
        agents.append(mlmdp.make_agent("ladder", env, seed=0))
        with pytest.warns(UserWarning, match="the reward 1e\\+06 at step 5") as caught:
            assert mlmdp.run(agents[-1], env, 200, seed=0).final_return == 1e6
        assert len(caught) == 1
    assert snapshot(agents[0]) == snapshot(agents[1])


class OneBadReward(gym.Wrapper):
    def __init__(self, reward=-9999.0):
        super().__init__(gym.make("CartPole-v1", max_episode_steps=100))
        self.bad, self.steps = reward, 0

    def step(self, action):
        obs, reward, *rest = self.env.step(action)
        self.steps += 1
        return obs, self.bad if self.steps == 100 else reward, *rest


def test_cartpole_is_learned_despite_a_sentinel_in_a_vector_run():
    env = gym.vector.SyncVectorEnv([OneBadReward, lambda: OneBadReward(1.0)])
    agent = mlmdp.make_agent("ladder", OneBadReward(), seed=0)
    with pytest.warns(UserWarning, match="the reward -9999 at"):
        assert mlmdp.run(agent, env, 60, seed=0).final_return > 80


@pytest.mark.filterwarnings("default:.* is an outlier")
def test_the_command_prints_the_warning_once(cli, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Bad-v0", lambda: OneBadReward(), max_episode_steps=100)
    monkeypatch.setitem(gym.registry, spec.id, spec)

    done = cli("run", spec.id, "--agent", "ladder", "--episodes", 12, "--seed", 0)
    assert done.status == 0
    assert done.err.count("mlmdp: warning: the reward -9999 at step") == 1


def test_the_typical_size_moves_a_quarter_of_the_way_to_each_value():
    agent = mlmdp.FittedQIteration(mlmdp.features.PerAction(1, 2), 2)
    agent.learn_batch([[0.0]] * 3, 0, [1.0, 1.0, 5.0], None, 1)
    with pytest.warns(UserWarning, match="recent ones have a size of 2\\."):
        agent.learn([0.0], 0, 1e6, None, 1)


@pytest.mark.filterwarnings("ignore:.* is an outlier")
@pytest.mark.parametrize(("column", "reward"), [(2e6, 3.0), (2.0, 3e6)])
def test_a_late_correction_leaves_no_trace_in_the_sums(column, reward):
    agent = mlmdp.LadderUCB(mlmdp.features.PerAction(3, 2), 3, stationary=True)
    agent.learn([1.0, 0.0, 1.0], 1, 0.0, [1.0, 0.0, 2.0], 0)
    agent.learn([1.0, column, 1.0], 0, reward, [1.0, 0.0, 2.0], 0)
    for i in range(40):  # so that the first value has reached the Gram matrix
        agent.learn([1.0, 0.0, i % 7], 0, 0.0, [1.0, 0.0, 2.0], 0)
    agent.learn([1.0, 2.0, 3.0], 0, 3.0, [2.0, 0.0, 1.0], 0)
    sums = [x for key, x in agent._export()[1].items() if key.endswith(("gram", "edge_totals"))]
    assert len(sums) >= 2
    assert all(0 < abs(x).max() < 1000 for x in sums)
