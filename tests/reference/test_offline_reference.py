"""The compiled clones and critics against their NumPy reference."""

import gymnasium as gym
import numpy as np
import pytest
from episode_logs import balance, episode, journeys, play

import mlmdp
from mlmdp._runs.lockstep import AGREEMENT


def assert_agree(episodes, seed=0):
    core, twin = mlmdp.offline.fit(episodes, seed), mlmdp.reference.OfflinePolicy(episodes, seed)
    for one in episodes[:4]:
        for step, obs in enumerate(one["observations"][:12]):
            mask = one["masks"][step] if "masks" in one else None
            actual, expected = core.explain(obs, step, mask), twin.explain(obs, step, mask)
            assert (actual.action, actual.usual_action) == (expected.action, expected.usual_action)
            size = np.nanmax(abs(expected.estimates))
            for name, scale in (("probabilities", 1), ("estimates", size), ("leads", size)):
                found, wanted = getattr(actual, name), getattr(expected, name)
                np.testing.assert_allclose(found, wanted, 0, AGREEMENT * scale)
    return core, twin


def noisy_pole(episodes, steps):
    random = np.random.default_rng(0)
    env = gym.make("CartPole-v1", max_episode_steps=steps)
    return play(env, lambda obs, _: balance(obs) ^ (random.random() < 0.3), episodes)


def test_a_table_with_masks():
    random = np.random.default_rng(0)
    env = gym.make("Taxi-v4", max_episode_steps=70)
    log = play(env, lambda _, info: random.choice(np.flatnonzero(info["action_mask"])), 30, True)
    for one in log:  # fewer states, whose masks then differ from visit to visit
        one["observations"] = np.array(one["observations"]) // 40
        one["rewards"] = random.normal(one["observations"][1:] / 10)
    assert_agree(log)


def test_continuous_observations_and_enough_rows_to_replace_features():
    core, twin = assert_agree(noisy_pole(14, 70))
    grid = np.random.default_rng(1).normal(0, 0.3, (200, 4))
    assert core.act_batch(grid).tolist() == list(map(twin.act, grid))


def test_states_with_a_time_limit():
    assert_agree(journeys(40), seed=3)


def test_a_continuing_task():
    points = np.random.default_rng(0).normal(size=(2, 71, 2))
    assert_agree([episode(x, 1 * (x[1:, 0] > 0), x[:-1, 0], False) for x in points])


def test_a_few_episodes_of_pure_noise_with_an_outlier():
    random = np.random.default_rng(0)
    points = random.normal(size=(3, 401, 5))
    points[0, 7, 0] = 1e9
    assert_agree(
        [episode(x, random.integers(3, size=400), random.normal(size=400)) for x in points]
    )


def test_verify_finds_a_difference():
    log, env = noisy_pole(12, 20), gym.make("CartPole-v1", max_episode_steps=20)
    policy = mlmdp.offline.fit(log)
    assert mlmdp.verify(policy, env, 2, twin=mlmdp.reference.OfflinePolicy(log)) is None
    other = mlmdp.reference.OfflinePolicy(log, seed=1)
    assert mlmdp.verify(policy, env, 2, twin=other).what.startswith("probabilities")
    assert mlmdp.verify(policy, env, 10) is None
    with pytest.raises(TypeError, match="OfflinePolicy"):
        mlmdp.verify(policy, env, twin=policy)


def test_the_command(cli):
    done = cli("verify", "FrozenLake-v1", "--agent", "offline", "--episodes", 30)
    assert (done.status, done.out.splitlines()[0]) == (0, "offline on FrozenLake-v1: ok")
    assert "no settings" in cli("verify", "--agent", "offline", "--set", "alpha=1").err
