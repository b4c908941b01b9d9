"""`make_agent(..., actions=)`, grids of many dimensions, and the warning of a coarse grid."""

import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import mlmdp
from mlmdp.features import OneHot

pytestmark = pytest.mark.filterwarnings("error:the grid of actions")


class Nearest(gym.Env):
    """Each of its steps costs the distance to the next of the `wanted` actions."""

    def __init__(self, space, *wanted, mask=None):
        self.action_space, self.wanted, self.played = space, wanted, []
        self.observation_space = spaces.Discrete(len(wanted))
        self.info = {} if mask is None else {"action_mask": mask}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        return 0, self.info

    def step(self, action):
        assert self.action_space.contains(action)
        self.played.append(np.asarray(action).tolist())
        reward = -float(abs(np.subtract(action, self.wanted[self.at], dtype=float)).sum())
        self.at += 1
        return self.at % len(self.wanted), reward, self.at == len(self.wanted), False, self.info


def ladder(env, **settings):
    return mlmdp.make_agent("ladder", env, seed=0, horizon=2, **settings)


LISTS = [
    (spaces.Discrete(5, start=-1), [3, -1, 1]),
    (spaces.Discrete(3), [2, 0, 1]),
    (spaces.MultiDiscrete([100, 100], start=[0, 1]), [[7, 100], [0, 1], [7, 1]]),
    (spaces.MultiBinary(12), np.eye(12, dtype=int)[[4, 0, 9]].tolist()),
    (spaces.Box(-np.inf, np.inf, (1, 2)), [[[0.5, 9]], [[0, 0]], [[-2, 1]]]),
    (spaces.Box(0, 9, (1,), np.uint8), [[9], [2], [0]]),
]


@pytest.mark.parametrize(("space", "actions"), LISTS)
def test_only_listed_actions_are_played_learned_and_saved(space, actions, tmp_path):
    env = Nearest(space, actions[0], actions[2])
    agent = ladder(env, actions=actions)
    mlmdp.run(agent, env, 100, 0, evaluate_every=50)
    assert all(action in actions for action in env.played)
    agent.save(tmp_path / "a")
    loaded = mlmdp.load(tmp_path / "a").frozen()
    assert (loaded.actions.tolist(), loaded.actions.dtype) == (actions, space.dtype)
    assert mlmdp.run(loaded, env, 1).mean_return == 0
    both = gym.vector.SyncVectorEnv([lambda: Nearest(space, actions[0], actions[2])] * 2)
    assert mlmdp.run(ladder(both, actions=actions), both, 200, 0).final_return > -0.5


def test_forms_of_a_list():
    env = Nearest(spaces.Box(-0.1, 0.1, (1,)), 0)
    for given in ([0.1, 0], ([0.1], [0]), np.array([0.1, 0]), iter([0.1, 0])):
        assert np.array_equal(ladder(env, actions=given).actions, np.float32([[0.1], [0]]))


@pytest.mark.parametrize(
    ("space", "settings", "message"),
    [
        (spaces.Discrete(3), {"actions": 2}, "must be a list"),
        (spaces.Discrete(3), {"actions": "012"}, "must be a list"),
        (spaces.Discrete(3), {"actions": []}, "empty"),
        (spaces.Discrete(999), {"actions": itertools.count()}, "from 1 to 256"),
        (spaces.Discrete(3), {"actions": [0, 3]}, r"actions\[1\] is 3, which is not in"),
        (spaces.Discrete(3), {"actions": [0.5]}, "not in"),
        (spaces.Discrete(3), {"actions": ["left"]}, r"actions\[0\]"),
        (spaces.Discrete(3), {"actions": [1, 0, 1]}, r"actions\[2\] is the same as actions\[0\]"),
        (spaces.Discrete(3), {"actions": [1, 0], "features": OneHot(1, 3)}, "agree"),
        (spaces.MultiBinary(2), {"actions": [[0, 257]]}, "not in"),
        (spaces.MultiDiscrete([2, 2]), {"actions": [[0, 1], [1]]}, r"of shape \(2,\)"),
        (spaces.Box(0, 1, (1,)), {"actions": [1.01]}, "not in"),
        (spaces.Box(0, 1, (1,)), {"actions": [np.nan]}, "NaN"),
        (spaces.Box(0, np.inf, (1,)), {"actions": [1e300]}, "not in"),
        (spaces.Box(0, 1, (1,)), {"actions": [1], "action_points": 3}, "only one"),
        (spaces.Tuple([spaces.Discrete(2)]), {"actions": [(0,)]}, "Tuple"),
    ],
)
def test_lists_that_are_refused(space, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ladder(Nearest(space, 0), **settings)


@pytest.mark.parametrize(
    ("space", "actions", "mask"),
    [
        (spaces.Discrete(4, start=1), [4, 1, 2], [1, 0, 1, 0]),
        (spaces.Discrete(3), [2, 0, 1], [1, 0, 0]),
        (spaces.MultiDiscrete([3, 3]), [[2, 0], [0, 2], [0, 0]], ([1, 1, 0], [0, 1, 1])),
        (spaces.MultiDiscrete([3, 3]), [[2, 0], [0, 2], [0, 0]], [1, 1, 0, 0, 1, 1]),
        (spaces.MultiDiscrete([3, 3]), [[2, 0], [0, 2], [0, 0]], [0, 1, 1, 1, 1, 1, 0, 1, 1]),
        (spaces.MultiDiscrete([3, 3]), [[2, 0], [0, 2], [0, 0]], [0, 1, 0]),
        (spaces.MultiBinary(2), [[1, 1], [0, 1], [0, 0]], ([1, 0], [0, 1])),
    ],
)
def test_masks_for_the_whole_space_allow_only_the_second_action(space, actions, mask):
    env = Nearest(space, actions[0], actions[2], mask=mask)
    episode = {"observations": [0, 1, 0], "actions": [actions[1]] * 2, "rewards": [0, 0]}
    log = [episode | {"terminations": [False, True], "masks": [mask] * 2}] * 20
    both = gym.vector.SyncVectorEnv([lambda: env])
    for agent in (ladder(env, actions=actions), ladder(env, actions=actions, log=log)):
        mlmdp.run(agent, env, 5, masks=True)
        mlmdp.run(agent, both, 5, masks=True)
        assert env.played == [actions[1]] * len(env.played)
        assert agent.act(0, 0, [0, 0, 1]) == 2
        assert agent.act_batch([0, 0], 0, [[0, 0, 1], [1, 0, 0]]).tolist() == [2, 0]
        if len(mask) != len(actions):
            assert agent.act(0, 0, mask) == 1


def test_a_log_of_listed_actions():
    env, actions = Nearest(spaces.Box(0, 1, (1,)), [0.3], [0.3]), [[0.9], [0.3]]
    log = [
        {"observations": [0, 1, 0], "actions": [one] * 2, "rewards": [0.3 - one[0]] * 2,
         "terminations": [False, True]}
        for one in actions * 30
    ]  # fmt: skip
    agent = ladder(env, actions=actions, log=log)
    assert mlmdp.run(agent.frozen(), env, 2).mean_return == pytest.approx(0, abs=1e-6)
    with pytest.raises(ValueError, match="listed with actions="):
        ladder(env, log=log)


@pytest.mark.parametrize("features", [None, 8])
@pytest.mark.parametrize("actions", [[3, 1], [3, 2, 1, 0]])
def test_a_finite_tasks_features_follow_the_list(actions, features):
    env = mlmdp.envs.linear()
    agent = mlmdp.make_agent("ladder", env, 0, actions=actions, features=features)
    result = mlmdp.run(agent, env, 1500, 0)
    assert result.regret is None
    if len(actions) == 4:
        whole = mlmdp.run(mlmdp.make_agent("ladder", env, 0), env, 1500, 0)
        assert result.final_return == pytest.approx(whole.final_return, rel=0.08)
    if features is None:
        assert np.array_equal(agent.features(5), env.features[5, actions])
        assert mlmdp.verify(mlmdp.make_agent("ladder", env, actions=actions), env, 10) is None


def test_the_command_and_its_checkpoints(cli, tmp_path):
    path = tmp_path / "a"
    command = "run", "FrozenLake-v1", "--episodes", 30, "--checkpoint", path, "--set"
    assert "measured over" in cli(*command, "actions=[1,2]").out
    assert cli(*command, "actions=1,2").status == 0
    assert "differs in actions" in cli(*command, "actions=[2,1]").err
    assert cli("play", path, "FrozenLake-v1").status == 0
    assert "not all in" in cli("play", path, "CartPole-v1").err


def test_a_comparison_tells_lists_apart(tmp_path):
    env = Nearest(spaces.Discrete(5), 3)
    for actions, best in (([0, 1], -2), ([0, 2], -1)):
        study = mlmdp.compare(
            env, ["ladder"], 1, 100, horizon=1, settings={"actions": actions}, out=tmp_path
        )
        assert study.runs.final_return.round().tolist() == [best]
    study = mlmdp.compare(env, ["ladder"], 1, 100, horizon=1, grid={"actions": [[0], [3, 4]]})
    assert study.runs.final_return.round().tolist() == [-3, 0]


@pytest.mark.parametrize(
    ("size", "points", "count"), [(4, None, 81), (4, 2, 16), (5, None, 243), (8, None, 256)]
)
def test_a_box_of_any_dimension_whose_grid_fits(size, points, count):
    env = Nearest(spaces.Box(-1, 1, (size,)), 0)
    agent = ladder(env, action_points=points)
    assert agent.actions.shape == (count, size)
    assert mlmdp.run(agent, env, 3).steps == 3


def play_grid(space, *wanted, episodes=400, **settings):
    env = Nearest(space, *wanted)
    agent = mlmdp.make_agent("ladder", env, seed=0, horizon=len(wanted), **settings)
    return mlmdp.run(agent, env, episodes, 0)


WIDE = spaces.Box(0, 100, (1,))


def test_a_coarse_grid_is_named_with_the_range_to_try():
    with pytest.warns(UserWarning, match=r"the action was 50 in .* \(try 37.5 to 62.5\).*actions="):
        play_grid(WIDE, *[45] * 4)
    with pytest.warns(UserWarning, match=r"steps, action\[1\] was 0 in \d+% \(try 0 to 50\)\. "):
        play_grid(spaces.Box(0, 100, (2,)), [0, 9], [50, 9], [100, 9], [0, 40])


def test_no_warning_where_the_grid_is_not_the_cause():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        play_grid(WIDE, 100, 100, 100, 0)  # bang-bang
        play_grid(WIDE, 50, 50, 50, 75)
        play_grid(WIDE, *[45] * 4, episodes=200)
        play_grid(WIDE, *[45] * 4, actions=[0, 45])
        play_grid(spaces.Box(0, 4, (1,), int), *[0] * 4)
        play_grid(spaces.Box(np.float32([0, 5]), np.float32([1, 5])), *[[0, 5], [1, 5]] * 2)


@pytest.mark.parametrize(
    ("name", "episodes"), [("Pendulum-v1", 60), ("MountainCarContinuous-v0", 30)]
)
def test_no_warning_on_bang_bang_tasks(cli, name, episodes):
    played = cli("run", name, "--episodes", episodes, "--json")
    assert (played.status, played.err) == (0, "")
