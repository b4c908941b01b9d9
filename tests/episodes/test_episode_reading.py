"""Mappings and Minari datasets: what is refused, and what is assumed."""

import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from episode_logs import episode, journeys, play

import mlmdp
from mlmdp._episodes.reading import read_episodes
from mlmdp._episodes.target_policy import actions_of


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observations": [0, 1, 2, 3]}, "episode 7 has 4 actions and 4 observations"),
        ({"observations": [0, 1, np.nan, 3, 4]}, "step 2 of episode 7 holds NaN"),
        ({"observations": np.zeros((5, 2))}, "episode 7 has 2 numbers"),
        ({"observations": ["a"] * 5}, "episode 7"),
        ({"rewards": [1, 2, 3]}, r"episode 7 has 4 actions, but its rewards have shape \(3,\)"),
        ({"rewards": [1, 2, np.inf, 4]}, "rewards of episode 7 hold inf at step 2"),
        ({"rewards": None}, "episode 7 has no rewards"),
        ({"actions": []}, "episode 7 has no sequence of actions"),
        ({"actions": [0, 1, np.nan, 0]}, "action of episode 7 is missing"),
        ({"actions": list("abab")}, "actions of episode 7 are unlike"),
        ({"terminations": [0, 1, 0, 0]}, "episode 7 goes on after its terminations mark an end"),
        ({"truncations": [0, 1]}, "episode 7 has 4 actions, but its truncations"),
        ({"propensities": [0.5, 0, 0.5, 0.5]}, "episode 7 has a propensity of 0 at step 1"),
        ({"propensities": None}, "episode 7 has no propensities"),
        ({"masks": np.ones((2, 2))}, "masks of episode 7"),
        ({"masks": [[1, 0]] * 4, "actions": [0, 0, 1, 0]}, "step 2 of episode 7, the mask"),
        ({"mask": np.ones((4, 2))}, "episode 7 has mask, which is not read: call it masks"),
        ({"id": "C-9", "rewards": [1]}, "episode C-9 has 4 actions"),
    ],
)
def test_an_error_names_the_episode(change, message):
    log = journeys(10)
    log[7] |= change
    with pytest.raises((ValueError, TypeError), match=message):
        mlmdp.offline.fit(log)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "no episodes"),
        (journeys(1)[0], "a mapping for each episode"),
        (3, "a mapping for each episode"),
        (journeys(2), "8 steps: give at least 10"),
        (__file__, "tables.evaluate"),
        ([episode(np.zeros(301), np.arange(300) / 7, np.zeros(300))], "300 different actions"),
    ],
)
def test_what_is_no_log(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mlmdp.offline.fit(data)


def ends(lengths, **flags):
    log = [
        {"observations": np.zeros(n + 1), "actions": [0] * n, "rewards": [0] * n}
        | {key: [False] * (n - 1) + [n in marked] for key, marked in flags.items()}
        for n in lengths
    ]
    log = read_episodes(log)
    return sorted(set(log.lengths[log.terminated].tolist())), log.time_limit, log.notes[1:]


def test_how_episodes_ended():
    piled, spread = [3, 5] + [6] * 9, [3, 4, 5, 5, 6]
    assert ends(piled, terminations={3}, truncations={5, 6}) == ([3], 6, [])
    assert ends(piled, terminations={3, 6}, truncations={5, 6}) == ([3, 6], 6, [])
    assert ends(spread, terminations={3, 4, 5, 6}) == ([3, 4, 5, 6], None, [])
    assert ends(spread, truncations={4}) == ([3, 5, 6], None, [])
    *found, (note,) = ends(spread, terminations={3, 5, 6}, truncations=())
    assert found == [[3, 5, 6], None] and "episode 1, end with neither flag" in note
    for lengths, expected in ((piled, [[3, 5], 6]), (spread, [[3, 4, 5, 6], None])):
        *found, (note,) = ends(lengths)
        assert found == expected and note.startswith("warning: no episode says how it ended")


def test_the_step_matters_for_a_long_task_only_if_its_end_pays():
    def matters(last):
        rewards = np.r_[np.arange(99) % 2, last]
        return read_episodes([episode(np.zeros(101), [0] * 100, rewards)] * 6).step_matters

    assert (matters(1), matters(50)) == (False, True)


def test_the_log_is_left_as_it_was():
    log = journeys(10, observe=lambda x: np.array([x, 0.5]))
    before = repr(log)

    def meddle(obs, step):
        obs[:] = 0
        return 0

    mlmdp.offline.evaluate(log, meddle)
    assert repr(log) == before


def test_an_id_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "minari", None)
    with pytest.raises(ImportError, match=r"mlmdp-fast\[minari\]"):
        mlmdp.offline.fit("shop/journeys-v0")


@pytest.mark.parametrize("task", ["CartPole-v1", "Blackjack-v1", "Taxi-v4"])
def test_a_dataset_that_minari_wrote(task, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env, random, masks = (
        gym.make(task, max_episode_steps=15),
        np.random.default_rng(0),
        "Taxi" in task,
    )

    def act(obs, info):
        return random.choice(np.flatnonzero(info.get("action_mask", [1, 1])))

    buffers = []
    for one in (log := play(env, act, 20, masks)):
        fields = {
            key: np.array(one[key]) for key in ("actions", "rewards", "terminations", "truncations")
        }
        seen = np.array(one["observations"])
        seen = tuple(seen.T) if isinstance(env.observation_space, gym.spaces.Tuple) else seen
        infos = {"action_mask": one["masks"]} if masks else {}
        buffers.append(EpisodeBuffer(observations=seen, infos=infos, **fields))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # it would like to know the author
        dataset = minari.create_dataset_from_buffers("test/log-v0", buffers, env)
    obs = log[0]["observations"][1]
    expected = mlmdp.offline.fit(log).explain(obs, 1).estimates
    for source in (dataset, "test/log-v0", tmp_path / "test" / "log-v0"):
        policy = mlmdp.offline.fit(source)
        assert (policy.explain(obs, 1).estimates == expected).all()
    assert mlmdp.run(policy, env, 2, seed=0, masks=masks).episodes == 2


def test_an_action_is_the_same_in_any_precision_and_with_either_zero():
    actions = np.array([[-0.0], [0.1], [0.0]] * 4, np.float32)
    log = read_episodes([episode(np.zeros(13), actions, np.zeros(12))], [[0.1], [0.0]])
    assert log.actions.tolist() == [1, 0, 1] * 4
    log = read_episodes([episode(np.zeros(13), actions, np.zeros(12))])
    assert repr(log.labels[0]) == "[0.0]"
    assert actions_of(lambda obs, step: [-0.0, 0.1][step % 2], log).tolist() == [0, 1] * 6


@pytest.mark.parametrize("n_states", [64, 65])
def test_the_note_says_whether_the_policy_sees_the_step(n_states):
    log = [episode([i % n_states] * 3, [i % 2, 0], [0.0, 1.0]) for i in range(130)]
    is_said = "sees the step" in read_episodes(log).notes[0]
    assert is_said == bool(mlmdp.offline.fit(log)._arrays["inputs.sizes"][1]) == (n_states == 64)
