"""A budget of steps, evaluations, the best policy, a target, the callback and TensorBoard."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import figures, snapshot

import mlmdp
from mlmdp._runs.checkpoint import Checkpoint

TASKS = {
    "in the core": lambda: mlmdp.envs.riverswim(horizon=6),
    "through Gymnasium": lambda: mlmdp.envs.make("CartPole-v1", 25),
}
each_task = pytest.mark.parametrize("make", TASKS.values(), ids=TASKS)


def go(make, episodes=None, **options):
    env = make()
    agent = mlmdp.make_agent("ladder", env, seed=1)
    return agent, mlmdp.run(agent, env, episodes, 1, **options)


def stopping_at(episode):
    return lambda progress: progress.episode == episode


class Fading:
    """Pulls the better arm only in its second ten episodes."""

    horizon, seen = 1, 0

    def act(self, obs, step, mask):
        return int(10 < self.seen <= 20)

    def learn(self, *transition):
        self.seen += 1


def arms():
    return mlmdp.envs.FiniteMDP(np.ones((1, 2, 1)), [[1, 5]], 1, noise=0)


@each_task
def test_a_budget_of_steps_ends_with_the_episode_that_reaches_it(make):
    heard = []
    _, result = go(make, steps=200, callback=heard.append)
    assert heard[-2].steps < 200 <= heard[-1].steps == result.steps
    assert [progress.episode for progress in heard] == list(range(1, result.episodes + 1))
    returns = [progress.episode_return for progress in heard]
    np.testing.assert_allclose(result.curve.mean_return, returns)
    assert figures(result) == pytest.approx(figures(go(make, result.episodes)[1]))
    assert figures(result) == figures(go(make, steps=200)[1])
    assert go(make, 3, steps=200)[1].episodes == 3


def test_a_long_budget_of_steps_has_a_bounded_curve():
    make = TASKS["in the core"]
    result, planned = go(make, steps=6 * 7001)[1], go(make, 7001)[1]
    assert 500 <= len(result.curve.episode) <= 1000
    assert (result.curve.episode[-1], result.regret) == (7001, pytest.approx(planned.regret))
    assert result.final_return == pytest.approx(planned.final_return, rel=0.01)


def test_a_vector_environment_takes_a_budget_and_a_second_environment():
    env = gym.vector.SyncVectorEnv([TASKS["through Gymnasium"]] * 3)
    agent = mlmdp.make_agent("ladder", env, 0)
    with pytest.raises(ValueError, match="evaluate_env"):
        mlmdp.run(agent, env, steps=300, evaluate_every=5)
    result = mlmdp.run(agent, env, steps=300, seed=0, evaluate_env=TASKS["through Gymnasium"]())
    assert 300 <= result.steps < 300 + 3 * 25
    assert result.evaluations["steps"].iloc[-1] == result.steps


@each_task
def test_evaluation_leaves_the_run_unchanged(make):
    agent, result = go(make, 14, evaluate_every=4, evaluate_episodes=3)
    plain, expected = go(make, 14)
    assert (figures(result), snapshot(agent)) == (figures(expected), snapshot(plain))
    assert result.evaluations["episode"].tolist() == [4, 8, 12, 14]
    assert (expected.best, len(expected.evaluations)) == (None, 0)


def test_evaluation_leaves_the_global_generators_unchanged():
    class Drawing(Fading):
        def act(self, obs, step, mask):
            return np.random.randint(2)

    def returns(**options):
        np.random.seed(0)
        return mlmdp.run(Drawing(), arms(), 30, 0, **options).curve.mean_return.tolist()

    assert returns(evaluate_every=2) == returns()


SHARED = np.random.default_rng()


class Noisy(gym.Wrapper):
    def step(self, action):
        obs, _, *rest = self.env.step(action)
        return obs, SHARED.random(), *rest


@pytest.mark.filterwarnings("ignore:Sup-LSVI-UCB cannot leave")
@pytest.mark.parametrize("options", [{}, {"evaluate_every": 2}], ids=["estimate", "evaluation"])
def test_a_modules_generator_serves_training_alone(options):
    SHARED.bit_generator.state = (fresh := np.random.default_rng(0)).bit_generator.state
    agent = mlmdp.make_agent("sup-lsvi-ucb", env := Noisy(arms()), 0)
    result = mlmdp.run(agent, env, 6, 0, **options)
    assert result.curve.mean_return.tolist() == fresh.random(6).tolist()


def test_evaluation_leaves_what_a_subclass_keeps_unchanged():
    heard = []

    class Keeping(mlmdp.LinUCB):
        def act(self, *seen):
            self.acted.append(seen)
            return super().act(*seen)

        def learn(self, *transition):
            heard.append(transition)
            super().learn(*transition)

    (agent := Keeping(mlmdp.features.OneHot(1, 2))).acted = []
    result = mlmdp.run(agent, arms(), 6, 0, evaluate_every=2)
    assert (len(agent.acted), len(heard), type(result.best)) == (6, 6, Keeping)


def test_the_best_policy_is_kept_and_not_the_last():
    result = mlmdp.run(agent := Fading(), arms(), 30, 0, evaluate_every=5)
    assert result.evaluations["mean_return"].tolist() == [1, 1, 5, 5, 1, 1]
    assert (result.best.seen, agent.seen) == (20, 30)


def test_a_run_stops_at_its_target_and_stays_finished(tmp_path):
    for _ in range(2):
        result = mlmdp.run(
            Fading(), arms(), 30, 0, evaluate_every=5, stop_at=5, checkpoint=tmp_path / "run"
        )
        assert (result.episodes, result.best.seen, len(result.evaluations)) == (15, 15, 3)
        assert (result.mean_return, result.final_return) == ((11 + 4 * 5) / 15, 5)


@each_task
def test_everything_survives_a_resume(make, tmp_path):
    options = {"steps": 300, "evaluate_every": 3, "evaluate_episodes": 2}
    whole, expected = go(make, **options)

    def failing(progress):
        if progress.episode == 9:
            raise ZeroDivisionError

    options["checkpoint"] = tmp_path / "run"
    assert go(make, callback=stopping_at(4), **options)[1].episodes == 4
    with pytest.raises(ZeroDivisionError):
        go(make, callback=failing, **options)
    for episodes_left in (expected.episodes - 9, 0):
        heard = []
        agent, result = go(make, callback=heard.append, **options)
        assert (len(heard), figures(result)) == (episodes_left, figures(expected))
        assert result.evaluations.equals(expected.evaluations)
        assert (snapshot(agent), snapshot(result.best)) == tuple(
            map(snapshot, (whole, expected.best))
        )
    for other in ({"steps": 400}, {"evaluate_every": 4}, {"stop_at": 3}):
        with pytest.raises(ValueError, match="another run"):
            go(make, **options | other)


def logged(folder, tag):
    from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder)).Reload().Tensors(tag)
    return [(event.step, event.tensor_proto.float_val[0]) for event in events]


def test_tensorboard_shows_a_killed_and_resumed_run_as_one(tmp_path, monkeypatch):
    pytest.importorskip("tensorboard")
    options = {"evaluate_every": 10, "log_dir": tmp_path / "log", "checkpoint": tmp_path / "run"}
    mlmdp.run(Fading(), arms(), 30, 0, callback=stopping_at(12), **options)
    with monkeypatch.context() as killed:
        killed.setattr(Checkpoint, "_is_due", lambda self: False)
        mlmdp.run(Fading(), arms(), 30, 0, callback=stopping_at(25), **options)
    result = mlmdp.run(Fading(), arms(), 30, 0, **options)
    assert logged(tmp_path / "log", "train/return") == list(enumerate(result.curve.mean_return, 1))
    assert logged(tmp_path / "log", "evaluation/return") == [(10, 1), (20, 5), (30, 1)]
    assert logged(tmp_path / "log", "train/regret")[-1] == (30, result.regret)
    with pytest.warns(UserWarning, match="logs of another run"):
        mlmdp.run(Fading(), arms(), 3, 0, log_dir=tmp_path / "log")


def test_the_command_saves_the_best_policy(cli, tmp_path):
    path = tmp_path / "agent"
    command = "run", "CartPole-v1", "--horizon", 25, "--seed", 1, "--evaluate-every", 3
    printed = cli(*command, "--steps", 300, "--save", path, "--json").json()
    _, result = go(TASKS["through Gymnasium"], steps=300, evaluate_every=3)
    assert printed["evaluations"] == result.evaluations.to_dict("records")
    assert snapshot(mlmdp.load(path)) == snapshot(result.best)
    assert cli(*command, "--stop-at", 1, "--json").json()["episodes"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps"),
        ({"evaluate_every": 2.5}, "evaluate_every"),
        ({"evaluate_every": 2, "evaluate_episodes": 0}, "evaluate_episodes"),
        ({"stop_at": np.nan}, "stop_at"),
        ({"callback": "print"}, "callback"),
        ({"evaluate_env": "riverswim"}, "env"),
    ],
    ids=str,
)
def test_bad_options_are_refused_before_anything_is_learned(options, message):
    agent = mlmdp.make_agent("ladder", env := mlmdp.envs.riverswim(), 0)
    with pytest.raises((TypeError, ValueError), match=message):
        mlmdp.run(agent, env, 5, **options)
    assert agent.stored == 0
