"""Fitted Q-iteration agrees with its reference, learns, stays bounded, and can be saved."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import figures, snapshot

import mlmdp
from mlmdp._support import archive
from mlmdp.features import Fourier
from mlmdp.features._boxes import Adaptive


class Walk(gym.Env):
    """A noisy walk on a plane, with a third coordinate that never varies."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)
    action_space = gym.spaces.Discrete(3)

    def __init__(self, pay=lambda x: -abs(x - 0.5), edge=np.inf, units=(1, 0)):
        self.pay, self.edge, self.units = pay, edge, units

    def show(self):
        mask = np.array([True, self.x[1] > -0.3, True])
        return np.r_[self.x, 7] * self.units[0] + self.units[1], {"action_mask": mask}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(0, 0.2, 2)
        return self.show()

    def step(self, action):
        self.x = self.x + np.array([0.2 * (action - 1), 0]) + self.np_random.normal(0, 0.05, 2)
        obs, info = self.show()
        return obs, float(self.pay(self.x[0])), bool(abs(self.x[0]) > self.edge), False, info


def small(horizon=8, **settings):
    features = Adaptive([-1] * 3, [1] * 3, 3, n_per_kind=8)
    return mlmdp.FittedQIteration(features, horizon, **{"seed": 3} | settings)


@pytest.mark.parametrize(
    ("env", "episodes", "settings"),
    [
        (Walk(), 12, {}),
        (Walk(edge=0.6), 25, {"horizon": 30, "alpha": 0.3, "ridge": 0.1, "replan_growth": 0.5}),
        (Walk(lambda x: -1), 6, {}),
        (Walk(lambda x: 0, 0.5), 6, {}),
        (Walk(lambda x: 1, 0.5), 10, {}),
        (Walk(lambda x: -float(x < 0.4)), 38, {"horizon": 4}),
        (Walk(lambda x: float(x < 0.4), 0.5), 8, {}),
        (Walk(lambda x: -5 if abs(x) > 0.5 else -1, 0.5), 8, {}),
        (Walk(lambda x: -9 if abs(x) > 0.6 else -abs(x - 0.5), 0.6), 12, {}),
        (Walk(lambda x: x > 0.6, 0.6), 12, {}),
        (Walk(lambda x: 0), 2, {"horizon": 270, "replan_growth": 0.5}),
        (Walk(), 5, {"horizon": 70, "levels": 1}),
        (Walk(), 16, {"horizon": 5, "half_life": 1.2, "levels": 1}),
    ],
)
def test_it_follows_its_reference(env, episodes, settings):
    assert mlmdp.verify(small(**settings), env, episodes, masks=True) is None


def test_the_default_features_follow_the_reference():
    env = mlmdp.envs.make("Pendulum-v1", 110)
    assert mlmdp.verify(mlmdp.make_agent("ladder", env, seed=0), env, 3) is None


def log(random, n, horizon=2):
    x = random.normal(size=(n, 3))
    return x, random.integers(3, size=n), random.choice([-1.0, 1.0], n), None, horizon - 1


def test_a_long_log_follows_the_reference(random):
    agent = small(2, levels=5)
    reference = mlmdp.reference.LadderUCB(agent.features, 2, stationary=True, seed=3, levels=5)
    for n, signal in ((5000, 0), (3260, 0), (1300, 1), (3000, 1)):
        x, action, noise, *rest = log(random, n)
        reward = noise + random.random(n) + signal * x[:, 0] ** 2 * action
        for one in (agent, reference):
            one.learn_batch(x, action, reward, *rest)
        np.testing.assert_allclose(agent.weights(), reference.weights(), atol=1e-7)
    assert agent.alpha == pytest.approx(reference.alpha)
    np.testing.assert_allclose(agent.gram(), reference.gram(), atol=1e-7)
    np.testing.assert_array_equal(agent.counts, reference.counts)
    np.testing.assert_allclose(agent.frozen().weights(), reference.frozen().weights(), atol=1e-6)


@pytest.mark.parametrize(("n", "most"), [(8_000, 4), (24_576, 6), (50_000, 10)])
def test_points_with_noisy_rewards_weigh_less(random, n, most):
    """Two states, of which one is noisy: a norm says how much weight a state has."""
    agent, noisy = small(2, levels=7, alpha=1.0, ridge=0.1), np.arange(n) % 8 == 0
    x, reward = np.outer(noisy, np.ones(3)), noisy * random.choice([-9, 9], n)
    reward = reward + random.normal(0, 0.01, n)
    for part in np.split(np.arange(n), 2):
        agent.learn_batch(x[part], 0, reward[part], None, 1)
        quiet_width, noisy_width = (agent.explain(point).widths[0] for point in x[[1, 0]])
    assert (noisy_width / quiet_width) ** 2 == pytest.approx(7 * most, rel=0.02)


@pytest.mark.parametrize("n", [30_000, 70_000])
def test_the_noise_follows_the_residuals_and_does_not_grow(random, n):
    agent = small(2, levels=7)
    agent.learn_batch(*log(random, n))
    agent.weights()
    assert agent.alpha == pytest.approx(1.2, rel=0.02)


@pytest.mark.parametrize(
    ("width", "p", "ridge"),
    [(4, 197, 0.01), (5, 262, 0.01), (32, 289, 0.04), (256, 513, 2), (257, 770, 2), (500, 897, 2)],
)
def test_the_default_sizes(width, p, ridge):
    agent = mlmdp.LadderUCB(Adaptive([0] * width, [1] * width, 2), 9, stationary=True)
    assert (agent.features.p, agent.levels, agent.ridge) == (p, 4, ridge)
    assert mlmdp.reference.LadderUCB(agent.features, 9, stationary=True).ridge == ridge
    assert agent.weights().shape == (4, 2 * p)


def actions_on(env, agent, episodes=15):
    chosen, step = [], env.step
    env.step = lambda action: chosen.append(action) or step(action)
    mlmdp.run(agent, env, episodes, seed=0)
    return chosen


@pytest.mark.parametrize(
    "other",
    [Walk(lambda x: 1000 - 50 * abs(x - 0.5)), Walk(units=([1e4, 1e-3, 2], [-300, 5, 1]))],
)
def test_units_do_not_matter(other):
    assert actions_on(other, small()) == actions_on(Walk(), small())


def test_it_finds_a_distant_goal_with_no_reward_on_the_way():
    env = gym.wrappers.TimeLimit(Walk(lambda x: x > 3, 3), 25)
    assert mlmdp.run(mlmdp.make_agent("uniform", env, 0), env, 40, 0).mean_return == 0
    returns = [mlmdp.run(small(25, seed=seed), env, 60, 0).final_return for seed in range(15)]
    assert np.median(returns) > 0.9


def test_a_goal_at_the_horizon_is_not_taken_for_a_reward_that_goes_on():
    """One episode is cut off far away, where the features extrapolate to a huge value."""
    agent = small(3, discount=0.9)
    agent.learn([0, 0, 0], 0, 0.0, None, 0)
    for x in np.linspace(0, 1, 30):
        agent.learn([x, 0, 0], 0, 2 * x, None, 2)
    agent.learn([0, 1, 0], 1, 0.0, [9, 0, 0], 1)
    assert agent.frozen().explain([0, 1, 0]).estimates[1] == pytest.approx(0.9 * 2, abs=0.1)


def test_forgetting_follows_a_goal_that_moves():
    def after_the_move(seed, **settings):
        agent = small(seed=seed, **settings)
        mlmdp.run(agent, Walk(), 300, seed=0)
        return mlmdp.run(agent, Walk(lambda x: -abs(x + 0.5)), 80, seed=1).final_return

    assert np.median([after_the_move(seed, half_life=10) for seed in range(5)]) > -2
    assert np.median([after_the_move(seed) for seed in range(5)]) < -4


def test_memory_is_bounded_and_the_bound_is_close(random):
    agent, sizes = small(levels=2), []
    bound = agent.max_memory()
    for _ in range(2):
        mlmdp.run(agent, Walk(), 150, seed=0)
        agent.learn_batch(*log(random, 1000))
        sizes.append(agent.memory)
        assert agent.counts[0, 0] <= 1.25 * 16 * 4**2 < agent.stored
    assert sizes[0] == sizes[1] <= agent.max_memory() == bound < 2 * sizes[0]


def test_interleaved_episodes_are_still_linked(random):
    x, agent = random.normal(size=(4, 6, 3)), small(5)
    for step in range(5):
        agent.learn_batch(x[:, step], 0, 1.0, x[:, step + 1], step)
    saved = agent._export()[1]
    assert saved["trail.points"].shape == (24, 3)
    assert (saved["trail.following"] >= 0).sum() == 20


@pytest.mark.parametrize("env", [Walk(), Walk(lambda x: 0)])
@pytest.mark.parametrize("through", ["file", "pickle"])
def test_a_saved_agent_continues_identically(env, through, tmp_path):
    agent = small(levels=1, half_life=20)
    mlmdp.run(agent, env, 14, seed=0)
    agent.learn([0, 0, 7], 1, 0.0, [0.1, 0, 7], 0)
    agent.save(tmp_path / "a")
    loaded = mlmdp.load(tmp_path / "a") if through == "file" else pickle.loads(pickle.dumps(agent))
    assert agent.act([0.1, 0, 7], 1) == loaded.act([0.1, 0, 7], 1)
    assert figures(mlmdp.run(agent, env, 20, 1)) == figures(mlmdp.run(loaded, env, 20, 1))
    assert snapshot(agent) == snapshot(loaded)


def test_a_corrupted_file_is_refused_or_stays_within_bounds(random, tmp_path):
    agent = small(levels=1)
    mlmdp.run(agent, Walk(), 9, seed=0)
    header, arrays = agent._export()
    refused = 0
    for name, array in arrays.items():
        for value in (0, -1, -3, 1e300, 2**31 - 1):
            changed = array.copy()
            if abs(value) < 1e10 or array.dtype.kind == "f":
                changed[random.random(array.shape) < 0.5] = np.array(value).astype(array.dtype)
            archive.write(tmp_path / "a", header, arrays | {name: changed})
            try:
                loaded = mlmdp.load(tmp_path / "a")
            except ValueError:
                refused += 1
            else:
                assert mlmdp.run(loaded, Walk(), 3, seed=0).steps == 24
    assert refused > 10


def test_bad_input_changes_nothing():
    agent = small()
    mlmdp.run(agent, Walk(), 5, seed=0)
    before = snapshot(agent)
    for obs, reward in [([0, np.nan, 0], 0), ([0, 0], 0), ([1e200, 0, 0], 0), ([0, 0, 0], np.inf)]:
        with pytest.raises(ValueError):
            agent.learn([0, 0, 0], 0, reward, obs, 1)
    assert snapshot(agent) == before


def test_extreme_numbers_give_finite_estimates():
    agent = small()
    mlmdp.run(agent, Walk(lambda x: 1e99 * np.tanh(x), units=([1e98, 1e-300, 0], 0)), 12, seed=0)
    assert np.isfinite(agent.explain([1e99, 1, 1]).estimates).all()


def test_only_fitted_q_iteration_is_given_adaptive_features():
    env = gym.make("CartPole-v1")
    features = mlmdp.make_agent("ladder", env).features
    assert type(features) is Adaptive
    for name, settings in [("ladder", {"horizon": 1}), ("lsvi-ucb", {"horizon": 3}),
                           ("ladder", {"horizon": 3, "stationary": False})]:  # fmt: skip
        assert type(mlmdp.make_agent(name, env, **settings).features) is Fourier
    assert mlmdp.verify(mlmdp.SupLSVIUCB(features, 2), env, 2) is None
