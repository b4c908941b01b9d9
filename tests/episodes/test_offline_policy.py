"""What a policy from logged episodes does, and where it can be used."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from episode_logs import (
    BEST,
    NAMES,
    as_point,
    balance,
    episode,
    journeys,
    play,
    sales_policy,
    true_value,
)

import mlmdp
from mlmdp._episodes import fitting
from mlmdp._support import archive
from mlmdp_fast.common import kernels

fit = mlmdp.offline.fit


def pole(steps=200):
    return gym.make("CartPole-v1", max_episode_steps=steps)


@pytest.fixture(scope="module")
def pole_policy():
    return fit(play(pole(), balance, 10))


def test_it_gives_up_a_reward_now_for_more_later():
    assert true_value(sales_policy().act) == BEST == 9
    assert sales_policy().horizon == 4


def test_it_plays_as_well_as_an_expert_and_beyond_the_logs_time_limit(pole_policy):
    assert mlmdp.run(pole_policy, pole(300), 3, seed=99).mean_return == 300


def test_it_improves_on_uniform_play():
    random = np.random.default_rng(0)
    log = play(pole(), lambda *_: int(random.integers(2)), 150)
    assert mlmdp.run(fit(log), pole(), 3, seed=999).mean_return > 120


def test_it_takes_no_action_that_the_log_lacks_in_a_state():
    # The values of unseen actions are guesses, and here every guess beats the logged loss.
    log = [episode([s, s + 1, 0], [s % 3, (s + 1) % 3], [-5.0 - s, -1.0]) for s in range(20)] * 3
    assert fit(log).act_batch(np.arange(21)).tolist() == [s % 3 for s in range(21)]


def test_it_keeps_to_the_log_where_rewards_are_only_noise():
    random = np.random.default_rng(0)
    log = [
        episode(random.normal(size=(3, 2)), 1 * (random.random(2) < 0.1), random.normal(size=2))
        for _ in range(300)
    ]
    assert fit(log).act_batch(random.normal(size=(200, 2))).mean() < 0.1


@pytest.mark.parametrize(("terminated", "expected"), [(False, 0), (True, 1)])
def test_truncation_is_not_termination(terminated, expected):
    # Action 0 leads to a state that pays for a long time, but the log of such episodes stops there.
    log = [episode([0, 1], [0], [0.0], terminated), episode([0, 2], [1], [1.0])] * 20
    log += [episode([1] * (n + 1), [0] * n, [1.0] * n) for n in range(5, 25)]
    assert fit(log).act(0) == expected


def test_explain_says_where_it_departs_and_how_sure_it_is():
    policy = fit(journeys(300, sells=lambda _: 0.75))
    first, last = policy.explain(0, 0), policy.explain(2, 3)
    assert (first.action, first.usual_action, first.follows_log) == (0, 1, False)
    assert first.leads[0] > 1 and first.t_statistics[0] > 3 and (first.widths > 0).all()
    assert first.probabilities == pytest.approx([0.25, 0.75], abs=0.07)
    assert last.follows_log and last.estimates[1] == pytest.approx(3, abs=0.6)
    assert str(first).startswith("The policy takes 0, and so departs from 1.")
    masked = policy.explain(0, 0, [False, True])
    assert masked.action == 1 and np.isnan(masked.estimates[0])


@pytest.mark.parametrize(
    "observe",
    [
        as_point,
        lambda x: {"b": np.float32(x), "a": {"c": np.ones(2)}},
        lambda x: (x, 1),
        lambda x: {"loyalty": x, "town": "Bern" if x % 2 else None},
        lambda x: f"state {x}",
    ],
)
def test_each_form_of_observation(observe):
    policy = fit(journeys(observe=observe))
    assert true_value(lambda x, step: policy.act(observe(x), step)) == BEST
    assert policy.act_batch([observe(0), observe(4)], [0, 3]).tolist() == [0, 1]


def test_observations_by_part_are_those_by_step():
    log = journeys(30, observe=lambda x: {"x": x + 0.5, "a": float(x % 2)})
    frames = [pd.DataFrame(one["observations"]) for one in log]
    expected = fit(log).explain({"x": 2.5, "a": 0.0}).estimates
    for form in (lambda f: f[["a", "x"]], lambda f: {key: f[key].to_numpy() for key in f}):
        policy = fit([one | {"observations": form(f)} for one, f in zip(log, frames, strict=True)])
        assert (policy.explain({"a": 0.0, "x": 2.5}).estimates == expected).all()
    assert (
        fit([one | {"observations": f} for one, f in zip(log, frames, strict=True)]).act(
            [4.5, 0], 3
        )
        == 1
    )


@pytest.mark.parametrize("labels", [NAMES, [-1, 7], [0.25, 0.5], [[0, 1], [1, 1]], [[-2.0], [2.0]]])
def test_actions_come_back_as_they_were_logged(labels):
    policy = fit([one | {"actions": np.array(labels)[one["actions"]]} for one in journeys(60)])
    assert np.array([policy.act(0, 0), policy.act(4, 3)]).tolist() == labels
    assert repr(policy.act_batch([0, 4], [0, 3]).tolist()) == repr(labels)


def test_a_mask_may_cover_actions_that_the_log_lacks():
    policy = fit([one | {"actions": 2 * one["actions"]} for one in journeys(60)])
    assert [policy.act(0, 0, mask) for mask in ([1, 1, 1], [0, 1, 1], [0, 1])] == [0, 2, 2]


def test_the_units_of_the_rewards_do_not_matter():
    scaled = fit([one | {"rewards": 1e6 * one["rewards"]} for one in journeys()])
    assert scaled.explain(2, 1).leads == pytest.approx(1e6 * sales_policy().explain(2, 1).leads)


def test_a_seed_gives_the_same_policy_on_every_kernel(use_kernel):
    found = set()
    for name in kernels.available():
        use_kernel(name)
        found.add(fit(journeys(20), 5).explain(2, 1).estimates.tobytes())
    assert len(found) == 1
    assert fit(journeys(20), 6).explain(2, 1).estimates.tobytes() not in found


def test_a_log_beyond_what_a_member_holds(monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_ROWS", 500)
    assert true_value(fit(journeys(600)).act) == BEST


def test_copies_act_alike(pole_policy, tmp_path):
    pole_policy.save(tmp_path / "p")
    points = np.random.default_rng(0).normal(0, 0.1, (50, 4))
    copies = (
        mlmdp.load(tmp_path / "p"),
        pickle.loads(pickle.dumps(pole_policy)),
        copy.copy(pole_policy),
    )
    for other in copies:
        assert (other.act_batch(points) == pole_policy.act_batch(points)).all()


@pytest.mark.parametrize("table", [False, True])
def test_a_file_with_any_array_out_of_shape_is_refused(table, tmp_path):
    log = [episode([0, 1, 0], [0, 1], [0.0, 1.0]), *[episode([1, 0], [1], [1.0])] * 12]
    (fit(log) if table else sales_policy()).save(path := tmp_path / "p")
    header, arrays = archive.read(path)
    for name, array in arrays.items():
        for wrong in (array[:-1], array[..., :0], array * np.nan):
            archive.write(path, header, arrays | {name: wrong})
            with pytest.raises(ValueError, match="damaged"):
                mlmdp.load(path)
    archive.write(path, header | {"labels": [0, 1, 2]}, arrays)
    with pytest.raises(ValueError, match="damaged"):
        mlmdp.load(path)


def test_play_and_predict_take_it(pole_policy, cli, tmp_path):
    pole_policy.save(path := tmp_path / "p")
    assert cli("play", path, "CartPole-v1", "--episodes", 1, "--json").json()["steps"] > 200
    assert "shape (6,)" in cli("play", path, "Acrobot-v1").err
    points = np.random.default_rng(0).normal(0, 0.5, (50, 4))
    assert (mlmdp.tables.predict(path, points) == pole_policy.act_batch(points)).all()
    steps = np.array([0, 3])
    assert mlmdp.tables.predict(sales_policy(), [[2], [2]], step=steps).tolist() == [0, 1]
    with pytest.warns(UserWarning, match="depends on the step"):
        mlmdp.tables.predict(sales_policy(), [[2], [2]])


def test_run_maps_its_actions_to_the_tasks():
    class Shifted(gym.ActionWrapper):
        action_space = gym.spaces.Discrete(2, start=5)

        def action(self, action):
            return action - 5

    env = Shifted(pole(40))
    policy = fit(play(env, lambda obs, _: 5 + balance(obs), 12))
    assert mlmdp.run(policy, env, 2, seed=50).mean_return == 40
    with pytest.raises(ValueError, match="not all in Discrete"):
        mlmdp.run(policy, pole(), 1)
    with pytest.raises(ValueError, match="no checkpoint"):
        mlmdp.run(policy, env, 1, checkpoint="never written")


def test_run_with_a_vector_environment(pole_policy):
    env = gym.vector.SyncVectorEnv([lambda: pole(30)] * 2)
    assert mlmdp.run(pole_policy, env, 4, seed=0).mean_return == 30
