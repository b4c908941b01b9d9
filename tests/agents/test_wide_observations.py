"""Fitted Q-iteration on observations that are wide, sparse or not flat."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import figures, snapshot

import mlmdp
from mlmdp._runs.verify_cases import Grid
from mlmdp._support import archive
from mlmdp.features import OneHot, PerAction
from mlmdp.features._boxes import Adaptive


def small(width=324, n_linear=None, **settings):
    features = Adaptive(np.zeros(width), np.ones(width), 3, 8, n_linear)
    return mlmdp.FittedQIteration(features, 5, **{"seed": 3} | settings)


def mixed_log(random, n, width):
    """Points from empty to full, with a coordinate that is mostly 7."""
    x = random.normal(size=(n, width)) * (random.random((n, width)) < random.random((n, 1)) ** 4)
    x[:, 1], x[::9] = np.where(random.random(n) < 0.8, 7, x[:, 1]), 0
    return x, random.integers(3, size=n), x[:, 0] + random.random(n), None, 4


class Sampling(gym.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, space):
        self.observation_space = space

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), float(action), False, False, {}


@pytest.mark.parametrize(
    "space",
    [
        spaces.Box(0, 1, (10, 10, 4), bool),
        spaces.Box(0, 255, (32, 32), np.uint8),
        spaces.MultiBinary([5, 5]),
        spaces.MultiDiscrete(np.full((9, 9), 3)),
        spaces.Dict(grid=spaces.MultiBinary([8, 8]), facing=spaces.Discrete(4)),
    ],
)
def test_grids_are_taken_as_they_come(space):
    agent = mlmdp.make_agent("ladder", env := Sampling(space), 0, horizon=4)
    assert type(agent.features) is Adaptive
    assert agent.features.p <= 897
    for player in (agent, mlmdp.make_agent("uniform", env, 0, horizon=4)):
        assert mlmdp.run(player, env, 2, 0).steps == 8


@pytest.mark.parametrize("space", [spaces.MultiBinary(16), spaces.MultiDiscrete([60_000, 2])])
def test_few_combinations_or_a_large_variable_keep_a_table(space):
    assert type(mlmdp.make_agent("ladder", Sampling(space), horizon=2).features) is OneHot


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [("ladder", (25, 41), "1,025 numbers.*at most 1,024"), ("lsvi-ucb", (2, 2, 2), "fitted-q")],
)
def test_what_is_refused(name, shape, message):
    with pytest.raises(ValueError, match=message):
        mlmdp.make_agent(name, Sampling(spaces.Box(0, 9, shape, np.uint8)), horizon=2)


@pytest.mark.parametrize("settings", [{}, {"levels": 1, "seed": 4}, {"n_linear": 324, "seed": 5}])
def test_a_grid_follows_the_reference(settings):
    assert mlmdp.verify(small(**settings), Grid(), 30) is None


def test_sparse_and_dense_points_together_follow_the_reference(random):
    agent = small(60, levels=2)
    reference = mlmdp.reference.FittedQIteration(agent.features, 5, seed=3, levels=2)
    for _ in range(3):
        batch = mixed_log(random, 150, 60)
        for one in (agent, reference):
            one.learn_batch(*batch)
        np.testing.assert_allclose(agent.weights(), reference.weights(), atol=1e-7)


@pytest.mark.parametrize(
    ("width", "n", "levels"), [(128, 300, 5), (129, 300, 5), (200, 5000, 5), (9, 600, 3)]
)
def test_the_rules_that_depend_on_width_and_size_follow_the_reference(random, width, n, levels):
    """The last case overfills the buffer."""
    agent = small(width, levels=levels)
    reference = mlmdp.reference.FittedQIteration(agent.features, 5, seed=3, levels=levels)
    for _ in range(2):
        batch = mixed_log(random, n, width)
        for one in (agent, reference):
            one.learn_batch(*batch)
        np.testing.assert_allclose(agent.weights(), reference.weights(), atol=1e-7)
    assert agent.alpha == pytest.approx(reference.alpha)


def test_it_learns_from_a_grid():
    def score(seed):
        agent = mlmdp.make_agent("ladder", Grid(), seed, horizon=5)
        mlmdp.run(agent, Grid(), 300, seed)
        return mlmdp.run(agent.frozen(), Grid(), 50, seed=1).mean_return

    assert np.median([score(seed) for seed in range(3)]) > 0.6  # uniform play gets 1/6


@pytest.mark.parametrize(("density", "least", "most"), [(0.01, 0, 400), (1, 8192, 11_000)])
def test_memory_follows_the_non_zero_entries(random, density, least, most):
    agent = small(1024, levels=4)
    empty, bound = agent.memory, agent.max_memory()
    x = random.random((4000, 1024)) < density
    agent.learn_batch(x, 0, random.random(4000), None, 4)
    assert least < (agent.memory - empty) / 4000 < most + 200
    assert agent.memory <= agent.max_memory() == bound


def test_a_point_is_not_taken_for_one_with_fewer_entries():
    agent, x = small(9), np.tril(np.ones((9, 9)))
    agent.learn(x[2], 0, 0.0, x[0], 0)
    agent.learn(x[1], 0, 0.0, None, 1)
    assert agent._export()[1]["trail.lengths"].tolist() == [3, 1, 2]


@pytest.mark.parametrize("through", ["file", "pickle"])
def test_a_saved_agent_continues_identically(through, random, tmp_path):
    agent = small(levels=2)
    agent.learn_batch(*mixed_log(random, 40, 324))
    mlmdp.run(agent, Grid(), 70, seed=0)
    agent.save(tmp_path / "a")
    loaded = mlmdp.load(tmp_path / "a") if through == "file" else pickle.loads(pickle.dumps(agent))
    assert figures(mlmdp.run(agent, Grid(), 20, 1)) == figures(mlmdp.run(loaded, Grid(), 20, 1))
    assert snapshot(agent) == snapshot(loaded)


def test_features_saved_without_a_count_keep_a_linear_one_for_each_coordinate():
    saved = {"low": np.zeros(600), "high": np.ones(600), "n_actions": 2, "bends": 128}
    assert Adaptive._restored(saved).p == 857
    assert mlmdp.FittedQIteration(PerAction(600, 2), 2).features.p == 897


@pytest.mark.parametrize(
    ("name", "value"),
    [("columns", 324), ("columns", -1), ("lengths", 325), ("lengths", 100), ("values", np.nan)],
)
def test_corrupted_sparse_points_are_refused(name, value, tmp_path):
    agent = small()
    mlmdp.run(agent, Grid(), 3, seed=0)
    header, arrays = agent._export()
    arrays["trail." + name][0] = value
    archive.write(tmp_path / "a", header, arrays)
    with pytest.raises(ValueError, match="trail"):
        mlmdp.load(tmp_path / "a")


def test_threads_change_no_bit(random):
    batch, found = mixed_log(random, 4000, 100), []
    for threads in (1, 3):
        agent = mlmdp.FittedQIteration(PerAction(100, 3), 5, seed=0, threads=threads)
        for _ in range(2):
            agent.learn_batch(*batch)
            weights = agent.weights()
        found.append(weights)
    np.testing.assert_array_equal(*found)
