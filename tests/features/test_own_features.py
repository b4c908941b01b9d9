"""Which agent `make_agent` builds on a user's own features, and what programs can read of it."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import mlmdp
from mlmdp import FittedQIteration, LadderUCB
from mlmdp.features import Fourier, Function, PerAction


def pole(horizon=40):
    return mlmdp.envs.make("CartPole-v1", horizon)


def angles(obs):
    return obs[1:]


def declaring(space):
    env = gym.Env()
    env.observation_space, env.action_space = space, spaces.Discrete(2)
    return env


@pytest.mark.parametrize(
    ("space", "expected"),
    [
        (spaces.Box(0, 1, (1,)), FittedQIteration),
        (spaces.Box(0, 255, (84, 84, 3), np.uint8), FittedQIteration),
        (spaces.Box(0, 1, (10, 10, 4), bool), FittedQIteration),
        (spaces.MultiBinary(17), FittedQIteration),
        (spaces.Dict(text=spaces.Text(5), room=spaces.Discrete(3)), FittedQIteration),
        (spaces.Discrete(100_000), LadderUCB),
        (spaces.Tuple([spaces.MultiBinary(3), spaces.MultiDiscrete([9, 9])]), LadderUCB),
        (spaces.Box(0, 30, (2,), int), LadderUCB),
    ],
)
def test_the_observation_space_decides_and_nothing_is_played(space, expected):
    agent = mlmdp.make_agent("ladder", declaring(space), horizon=9, features=lambda obs: [1, 2, 3])
    assert (type(agent), agent.features.d) == (expected, 6)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"features": PerAction(4, 2)}, FittedQIteration),
        ({"features": angles, "discount": 0.9}, FittedQIteration),
        ({"features": angles, "linear": True}, LadderUCB),
        ({"features": angles, "stationary": False}, LadderUCB),
        ({"features": angles, "horizon": 1}, LadderUCB),
        ({"features": lambda obs: [obs, -obs]}, LadderUCB),
        ({"features": Fourier([-1] * 4, [1] * 4, 2, p=9)}, LadderUCB),
        ({"linear": True}, LadderUCB),
    ],
)
def test_settings_and_kinds_of_features(settings, expected, tmp_path):
    agent = mlmdp.make_agent("ladder", pole(), 0, **settings)
    mlmdp.run(agent, pole(), 3, 0)
    agent.save(tmp_path / "a")
    loaded = mlmdp.load(tmp_path / "a", getattr(agent.features, "function", None))
    assert type(agent) is type(loaded) is expected
    assert np.array_equal(loaded.weights(), agent.weights())


def test_finite_tasks_and_the_constructor_keep_the_ladder():
    lake = gym.wrappers.FlattenObservation(gym.make("FrozenLake-v1"))
    assert type(mlmdp.make_agent("ladder", lake, features=PerAction(16, 4))) is LadderUCB
    forced = mlmdp.make_agent("ladder", lake, features=PerAction(16, 4), linear=False)
    assert type(forced) is FittedQIteration
    assert type(LadderUCB(PerAction(4, 2), 40, stationary=True)) is LadderUCB
    with pytest.raises(ValueError, match="leave linear out"):
        mlmdp.make_agent("fitted-q", pole(), linear=True)


def test_it_learns_as_on_observations_and_shows_the_users_columns():
    features = Function(np.array, PerAction(4, 2))
    own, default = (mlmdp.make_agent("ladder", pole(), 0, features=f) for f in (features, None))
    results = [mlmdp.run(agent, pole(), 60, 0) for agent in (own, default)]
    assert results[0].mean_return == results[1].mean_return
    for agent in (own, pickle.loads(pickle.dumps(own))):
        assert agent.features(np.ones(4)).shape == (2, 8)
        assert agent.gram().shape == (agent.levels, 8, 8)
        linear_terms = default.weights().reshape(agent.levels, 2, -1)[..., -4:]
        assert np.array_equal(agent.weights(), linear_terms.reshape(-1, 8))
    assert own.features is features
    assert own.frozen().weights().shape == (own.levels, 8)


def test_the_reference_agrees():
    agent = mlmdp.make_agent("ladder", pole(15), 0, features=angles)
    twin = mlmdp.reference.LadderUCB(agent.features, 15, stationary=True, linear=False, seed=0)
    assert mlmdp.verify(agent, pole(15), 6, twin=twin) is None
    np.testing.assert_allclose(agent.gram(), twin.gram(), atol=1e-6)


@pytest.mark.parametrize("before", [True, False])
def test_a_checkpoint_goes_on_with_the_agent_that_began_it(before, tmp_path, monkeypatch):
    """`before` is a release that gave such features to the ladder."""

    def train(**options):
        agent = mlmdp.make_agent("ladder", pole(), 0, features=angles)
        return agent, mlmdp.run(agent, pole(), 30, 0, **options)

    with monkeypatch.context() as patch:
        if before:
            patch.setattr("mlmdp._runs.own_features.suit_fitted_q", lambda *_: False)
        whole = train()[1]
        train(checkpoint=tmp_path / "a", callback=lambda progress: progress.episode == 12)
    other = mlmdp.make_agent("ladder", pole(), 0, features=angles, linear=not before)
    with pytest.raises(ValueError, match="another run"):
        mlmdp.run(other, pole(), 30, 0, checkpoint=tmp_path / "a")
    agent, resumed = train(checkpoint=tmp_path / "a")
    assert type(agent) is (LadderUCB if before else FittedQIteration)
    assert resumed.mean_return == whole.mean_return


@pytest.mark.parametrize("result", [3, [], np.ones((3, 3)), np.ones((2, 2, 2))])
def test_other_shapes_are_refused(result):
    with pytest.raises(ValueError, match="return one vector"):
        mlmdp.make_agent("ladder", pole(), features=lambda obs: result)


def test_each_of_many_features_has_its_own_weight():
    def one_among_zeros(obs):
        return np.r_[np.zeros(299), obs[2]]

    agent = mlmdp.make_agent("ladder", pole(), 0, features=one_among_zeros)
    mlmdp.run(agent, pole(), 10, 0)
    assert agent.weights().shape == (agent.levels, 600)
    assert np.flatnonzero(agent.weights()[0]).tolist() == [299, 599]


def test_a_start_from_a_log_and_a_diagnosis_take_a_plain_function():
    random = np.random.default_rng(0)
    seen, actions = random.normal(size=(40, 6, 4)), random.integers(2, size=(40, 5))
    log = [
        {"observations": x, "actions": a, "rewards": a, "terminations": np.arange(5) == 4}
        for x, a in zip(seen, actions, strict=True)
    ]
    agent = mlmdp.make_agent("ladder", pole(), 0, features=angles, log=log)
    assert (type(agent), agent.stored) == (FittedQIteration, 200)
    assert agent.frozen().act(np.zeros(4)) == 1
    declared = Function(angles, PerAction(3, 2))
    assert mlmdp.diagnose(log, angles).misfit == mlmdp.diagnose(log, declared).misfit
