"""Action spaces other than Discrete, Boxes that are really discrete, and `mlmdp play`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import figures
from PIL import Image

import mlmdp
from mlmdp.envs._space_summary import describe_spaces
from mlmdp.features import OneHot, PerAction
from mlmdp.features._boxes import Adaptive, Cells


class Match(gym.Env):
    """Pays 1 for one action."""

    observation_space = spaces.Discrete(1)

    def __init__(self, space, wanted):
        self.action_space, self.wanted = space, wanted

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        assert self.action_space.contains(action)
        reward = float(np.array_equal(action, self.wanted))
        action[...] = 0
        return 0, reward, True, False, {}


@pytest.mark.parametrize(
    ("space", "wanted", "count"),
    [
        (spaces.MultiDiscrete([2, 3], start=[4, -1]), [5, -1], 6),
        (spaces.MultiBinary([2, 2]), [[1, 0], [0, 1]], 16),
        (spaces.Box(-2, 2, (1,)), [1], 5),
        (spaces.Box(-2, 2, ()), -1, 5),
        (spaces.Box(np.float32([0, 5, -1]), np.float32([1, 5, 1])), [0.5, 5, 1], 9),
        (spaces.Box(0, 9, (1,), np.uint8), [7], 10),
        (spaces.Box(0, 1001, (1,), np.int64), [751], 5),
    ],
)
def test_actions_are_listed_learned_and_saved(space, wanted, count, tmp_path):
    env = Match(space, wanted)
    agent = mlmdp.make_agent("ladder", env, seed=0, horizon=1)
    assert mlmdp.run(agent, env, 200).final_return > 0.9
    agent.save(tmp_path / "a")
    loaded = mlmdp.load(tmp_path / "a").frozen()
    assert (len(loaded.actions), loaded.actions.dtype) == (count, space.dtype)
    assert np.array_equal(loaded.actions[loaded.act(0)], wanted)
    assert mlmdp.run(loaded, env, 3).mean_return == 1


def test_the_grid_can_be_chosen_also_in_a_comparison():
    env = Match(spaces.Box(0, 8, (1,)), [3])
    assert mlmdp.run(mlmdp.LadderUCB(OneHot(1, 9), seed=0), env, 100).final_return > 0.9
    study = mlmdp.compare(env, ["ladder"], 1, 100, horizon=1, grid={"action_points": [5, 9]})
    assert study.runs.final_return.round().tolist() == [0, 1]


def test_another_grid_is_another_run(cli, tmp_path):
    command = "run", "Pendulum-v1", "--horizon", 4, "--episodes", 2, "--checkpoint", tmp_path / "a"
    assert "measured over" in cli(*command).out
    assert "another run" in cli(*command, "--set", "action_points=3").err


@pytest.mark.parametrize(
    ("space", "settings", "message"),
    [
        (spaces.Box(0, 1, (9,)), {}, r"512 actions, and the most is 256: list.*actions=\["),
        (spaces.Box(0, 1, (20_000,)), {"action_points": 3}, "makes over .* 256: list"),
        (spaces.Box(0, np.inf, (1,)), {}, "no bounds"),
        (spaces.MultiBinary(9), {}, "512 actions, and the most is 256"),
        (spaces.MultiDiscrete([10**6] * 9), {}, "the most is 256"),
        (spaces.Box(0, 1, (3,)), {"action_points": 7}, "lower action_points"),
        (spaces.Discrete(2), {"action_points": 7}, "leave it out"),
        (spaces.Box(0, 1, (1,)), {"action_points": 7, "features": OneHot(1, 5)}, "agree"),
        (spaces.Tuple([spaces.Discrete(2)]), {}, "Tuple"),
    ],
)
def test_actions_that_are_refused(space, settings, message):
    with pytest.raises(ValueError, match=message):
        mlmdp.make_agent("ladder", Match(space, 0), horizon=1, **settings)


def test_an_agent_does_not_take_its_actions_to_another_space():
    agent = mlmdp.make_agent("ladder", Match(spaces.Box(0, 8, (1,)), 0), horizon=1)
    with pytest.raises(ValueError, match="not all in"):
        mlmdp.run(agent, Match(spaces.Box(0, 1, (1,)), 0), 1)


class Showing(gym.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, space, show):
        self.observation_space, self.show = space, show

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.show(self.np_random), {}

    def step(self, action):
        return self.show(self.np_random), 0.0, False, False, {}


@pytest.mark.parametrize(
    ("space", "show", "states"),
    [
        (spaces.Box(-1, 4, (2,), int), lambda r: r.integers(-1, 5, 2), 36),
        (spaces.Box(0, 5, (2,)), lambda r: r.integers(6, size=2) * 1.0, 36),
        (spaces.Box(0, 1, (12,)), lambda r: np.eye(12)[r.integers(9)], 12),
        (spaces.Box(0, 5, (2,)), lambda r: r.integers(5, size=2) + (r.random() < 0.01) / 2, None),
        (spaces.Box(0, 1, (12,)), lambda r: r.integers(2, size=12), None),
        (spaces.Box(0, 512, (1,), int), lambda r: r.integers(9, size=1), None),
    ],
)
def test_boxes_that_are_discrete(space, show, states):
    env = Showing(space, show)
    agent = mlmdp.make_agent("ladder", env, seed=0, horizon=3)
    assert type(agent.features) is (Cells if states else Adaptive)
    if states:
        assert agent.features.n_states == states
        assert mlmdp.verify(agent, env, 3) is None


def test_a_point_counts_as_its_nearest_cell(tmp_path):
    agent = mlmdp.LadderUCB(Cells([3, 2], 1, [1, 0], [False, True]))
    agent.learn([3, 0, 1], 0, 5.0)
    agent.learn([2, 0, 1], 0, 1.0)
    agent.save(tmp_path / "a")
    found = [mlmdp.load(tmp_path / "a").explain([x, 0.1, 0.8]).estimates[0] for x in (1e30, 2.4)]
    assert found == pytest.approx([5, 1], abs=0.1)
    with pytest.raises(ValueError, match="NaN"):
        agent.act([np.nan, 0, 1])


@pytest.mark.parametrize("name", ["Taxi-v4", "Blackjack-v1"])
def test_flattening_changes_nothing(name):
    def final(wrap):
        env = wrap(mlmdp.envs.make(name, 20))
        return mlmdp.run(mlmdp.make_agent("ladder", env, 0), env, 30, 0).curve.mean_return.tolist()

    assert final(gym.wrappers.FlattenObservation) == final(lambda env: env)


def test_a_flattened_dictionary_keeps_its_own_order():
    space = spaces.Dict([("z", spaces.Discrete(3)), ("a", spaces.MultiBinary(2))])
    env = gym.wrappers.FlattenObservation(Showing(space, lambda r: {"z": 2, "a": np.ones(2)}))
    assert mlmdp.make_agent("ladder", env, horizon=2).features._spans == [3, 1, 1]


class Lamp(Match):
    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(self, render_mode=None):
        super().__init__(spaces.MultiBinary(1), [1])
        self.render_mode, self.steps = render_mode, 0

    def step(self, action):
        self.steps += 1
        return 0, super().step(action)[1], False, False, {}

    def render(self):
        return np.full((20, 800, 3), [self.steps % 256, self.steps // 256, 0], np.uint8)


@pytest.mark.parametrize(("horizon", "frames", "milliseconds"), [(5, 6, 100), (301, 152, 200)])
def test_play_evaluates_and_records(horizon, frames, milliseconds, cli, tmp_path, monkeypatch):
    monkeypatch.setitem(gym.registry, "Lamp-v0", gym.envs.registration.EnvSpec("Lamp-v0", Lamp))
    monkeypatch.chdir(tmp_path)
    cli("run", "Lamp-v0", "--horizon", horizon, "--episodes", 30, "--save", "a", "--json")
    before = (tmp_path / "a").read_bytes()
    found = cli("play", "a", "Lamp-v0", "--episodes", 3, "--json", "--gif", "a.gif").json()
    assert (found["mean_return"], found["stored"]) == (horizon, mlmdp.load("a").stored)
    with Image.open("a.gif") as film:
        assert (film.n_frames, film.size) == (frames, (400, 10))
        assert film.info["duration"] == milliseconds
    assert "95% interval          2 to 2" in cli("play", "a", "Lamp-v0", "--horizon", 2).out
    assert (tmp_path / "a").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a CartPole-v1 --horizon 9", "made for 5 steps"),
        ("a riverswim --horizon 4", "another task"),
        ("a Acrobot-v1", "has 2 actions"),
        ("a riverswim --gif b.gif", "cannot draw"),
        ("a CartPole-v1 --gif a", "named twice"),
        ("CartPole-v1 a", "give AGENT first"),
        ("b CartPole-v1", "No such file"),
    ],
)
def test_what_play_refuses(arguments, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mlmdp.LadderUCB(PerAction(4, 2), 5).save("a")
    done = cli("play", *arguments.split())
    assert (done.status, message in done.err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


@pytest.mark.parametrize(
    ("task", "warns"),
    [("FrozenLake-v1 --env-set is_slippery=False", False), ("CliffWalking-v1", True)],
)
def test_play_warns_of_other_spaces(task, warns, cli, tmp_path):
    lake = mlmdp.envs.make("FrozenLake-v1", 5)
    mlmdp.make_agent("ladder", lake, features=OneHot(48, 4)).save(tmp_path / "a")
    done = cli("play", tmp_path / "a", *task.split())
    assert done.status == 0
    assert ("made for observations Discrete(16) and actions Discrete(4)" in done.err) == warns


def test_spaces_are_described_by_kinds_and_sizes():
    env = Match(spaces.MultiDiscrete([3, 2]), 0)
    env.observation_space = spaces.Dict(
        x=spaces.Box(0, 1, (2, 3)), a=spaces.Tuple([spaces.MultiBinary(4)])
    )
    assert describe_spaces(env) == (
        "observations Dict(a: Tuple(MultiBinary(4)), x: Box(2, 3)) "
        "and actions MultiDiscrete([3, 2])"
    )


def test_play_gives_the_figures_of_a_frozen_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("run", "trap", "--agent", "uniform", "--episodes", 9, "--save", "a")
    assert cli("play", "a", "trap", "--episodes", 4000, "--json").json()["regret"] > 400
    cli("run", "FrozenLake-v1", "--horizon", 8, "--episodes", 9, "--save", "a")
    plain, filmed = (
        figures(cli("play", "a", "FrozenLake-v1", "--json", *more).json())
        for more in ([], ["--gif", "a.gif"])
    )
    assert plain == filmed
    assert plain["regret"] > 0
