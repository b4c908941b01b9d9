"""make_agent and run on the awkward corners of Gymnasium."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import mlmdp
from mlmdp.features import Fourier, OneHot


class Guess(gym.Env):
    """Pays 1 for naming the sign that `show` hides in the observation. Actions start at 5."""

    action_space = spaces.Discrete(2, start=5)

    def __init__(self, space, show):
        self.observation_space, self.show, self.steps = space, show, 0

    def observe(self):
        self.sign = int(self.np_random.integers(2))
        return self.show(self.sign, self.np_random)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observe(), {}

    def step(self, action):
        assert action in (5, 6)
        self.steps += 1
        reward = float(action - 5 == self.sign)
        return self.observe(), reward, False, False, {}


def box(low, high):
    return spaces.Box(low, high, (1,), np.float64)


def reusing(sign, random, buffer=np.zeros(1)):  # noqa: B008
    buffer[0] = sign
    return buffer


@pytest.mark.parametrize(
    ("space", "show", "kind"),
    [
        (spaces.Discrete(2, start=-7), lambda s, r: s - 7, OneHot),
        (spaces.MultiDiscrete([2, 3], start=[4, -1]), lambda s, r: np.array([s + 4, 1]), OneHot),
        (spaces.MultiBinary([2, 1]), lambda s, r: np.array([[1], [s]], np.int8), OneHot),
        (
            spaces.Tuple([spaces.Discrete(3), spaces.MultiDiscrete([2, 2])]),
            lambda s, r: (int(r.integers(3)), np.array([0, s])),
            OneHot,
        ),
        (
            spaces.Dict(b=spaces.Discrete(2), a=box(0, 1)),
            lambda s, r: {"b": s, "a": r.random(1)},
            Fourier,
        ),
        (box(0, 1.5), reusing, Fourier),
        (box(-np.inf, np.inf), lambda s, r: 5000 + 1000 * (s + 0.8 * r.random(1)), Fourier),
        (box(0, np.inf), lambda s, r: 1e-4 * (s + 0.8 * r.random(1)), Fourier),
        (box(-1e6, 1e6), lambda s, r: s + 0.8 * r.random(1), Fourier),
        (box(-1.7e308, 1.7e308), lambda s, r: s + 0.8 * r.random(1), Fourier),
    ],
)
@pytest.mark.parametrize("stationary", [True, False])
def test_features_from_spaces_learn(space, show, kind, stationary):
    env = Guess(space, show)
    agent = mlmdp.make_agent("ladder", env, seed=0, horizon=4, stationary=stationary)
    assert isinstance(agent.features, kind)
    assert env.steps == 0
    assert mlmdp.run(agent, env, 200, seed=0).final_return > 3.7


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (gym.make("CliffWalking-v1"), "no time limit"),
        (
            gym.wrappers.TimeLimit(Guess(spaces.Box(0, 255, (32, 32, 3), np.uint8), None), 5),
            "1,024",
        ),
        (gym.wrappers.TimeLimit(Guess(spaces.Text(5), None), 5), "Text"),
    ],
)
def test_refusals(env, message):
    with pytest.raises(ValueError, match=message):
        mlmdp.make_agent("ladder", env)


def test_what_comes_from_the_environment():
    env = gym.make("Taxi-v4")
    ladder, published = (mlmdp.make_agent(name, env) for name in ("ladder", "lsvi-ucb"))
    assert (ladder.horizon, ladder.features.d, len(ladder.counts)) == (200, 3000, 1)
    assert len(published.counts) == 200
    assert published._settings["reward_range"] == (-10, 20)
    with pytest.raises(ValueError, match="did you mean 'alpha'"):
        mlmdp.make_agent("ladder", env, alhpa=1)


def test_a_bare_function_serves_as_features():
    env = Guess(spaces.Discrete(2), lambda sign, random: sign)
    agent = mlmdp.make_agent("ladder", env, horizon=1, features=lambda s: [[1 - s], [s]], seed=0)
    assert mlmdp.run(agent, env, 100, seed=0).final_return == 1


class Recorder:
    horizon, stored = 5, 0

    def __init__(self):
        self.following = []

    def act(self, obs, step, mask):
        return 0 if mask is None else int(np.flatnonzero(mask)[-1])

    def learn(self, obs, action, reward, next_obs, step, mask, next_mask):
        assert mask is None or mask[action]
        self.following.append(next_obs)


@pytest.mark.parametrize(("terminated", "truncated"), [(True, False), (False, True), (True, True)])
def test_only_termination_ends_the_future(terminated, truncated):
    class Ending(Guess):
        def step(self, action):
            return 1, 0.0, terminated, truncated, {}

    agent = Recorder()
    assert mlmdp.run(agent, Ending(spaces.Discrete(2), lambda s, r: s), 1).steps == 1
    assert agent.following == [None if terminated else 1]


def test_masks_are_obeyed_only_on_request():
    env = gym.make("Taxi-v4")
    assert mlmdp.run(Recorder(), env, 3, seed=0, masks=True).regret is None
    with pytest.raises(ValueError, match="action_mask"):
        mlmdp.run(Recorder(), gym.make("FrozenLake-v1"), 1, masks=True)


def test_only_the_first_reset_is_seeded():
    seeds = []

    class Watching(Guess):
        def reset(self, *, seed=None, options=None):
            seeds.append(seed)
            return super().reset(seed=seed)

    mlmdp.run(Recorder(), Watching(spaces.Discrete(2), lambda s, r: s), 3, seed=4)
    assert seeds == [4, None, None]


def test_more_rows_than_actions():
    agent = mlmdp.LadderUCB(mlmdp.features.Function(lambda state: np.eye(6), 6), 50, seed=0)
    with pytest.raises(ValueError, match="one row for each action"):
        mlmdp.run(agent, gym.make("FrozenLake-v1"), 20, seed=0)


class Stranger(Guess):
    """Has attributes of its own under all the names that our tasks use."""

    horizon, stationary, _length, _yardsticks = 2, False, 7, (5.0, 4.0)
    _features, _extras, _position = OneHot(9, 2), {"table": object()}, "long"

    def __init__(self):
        super().__init__(spaces.Discrete(2), lambda sign, random: sign)

    def _fingerprint(self, other):
        return self is other


def test_another_environments_attributes_are_its_own(tmp_path):
    def go():
        env = gym.wrappers.TimeLimit(Stranger(), 3)
        agent = mlmdp.make_agent("ladder", env, seed=0)
        assert (agent.horizon, agent.features.d, len(agent.counts)) == (3, 4, 1)
        result = mlmdp.run(agent, env, seed=0, checkpoint=tmp_path / "run")
        assert env.unwrapped._position is Stranger._position
        return result

    result = go()
    assert (result.episodes, result.steps) == (1000, 3000)
    assert go() == result
    assert mlmdp.run(Recorder(), Stranger(), 2).optimal_return is None


def test_an_attribute_horizon_serves_only_as_a_last_resort_and_says_so():
    assert mlmdp.make_agent("ladder", Stranger(), horizon=6).horizon == 6
    with pytest.warns(UserWarning, match="horizon, 2, is taken"):
        assert mlmdp.make_agent("ladder", Stranger()).horizon == 2


def test_a_wrapper_is_not_trusted_for_its_name():
    class TimeLimit(gym.RewardWrapper):
        def reward(self, reward):
            return 100 * reward

    assert mlmdp.run(Recorder(), TimeLimit(gym.make("FrozenLake-v1")), 1).regret is None
