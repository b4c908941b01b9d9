"""An agent of the user's own in runs, checkpoints and studies, and what else a study can vary."""

import random
import threading
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import figures, spawn

import mlmdp


class Greedy:
    def __init__(self, env, seed, epsilon=0.3):
        self.q = np.zeros((env.observation_space.n, env.action_space.n))
        self.epsilon, self.random = epsilon, np.random.default_rng(seed)
        self.memory, self.rate = self.q.nbytes, lambda: 0.1

    def act(self, obs, step, mask):
        allowed = np.arange(self.q.shape[1]) if mask is None else np.flatnonzero(mask)
        if self.random.random() < self.epsilon:
            return self.random.choice(allowed)
        return allowed[self.q[obs, allowed].argmax()]

    def learn(self, obs, action, reward, next_obs, step, mask, next_mask):
        self.q[obs, action] += self.rate() * (reward - self.q[obs, action])


class Fixed:
    def __init__(self, action):
        self.action = action

    def act(self, obs, step, mask):
        return self.action

    def learn(self, *transition):
        pass


class Sampling(Fixed):
    """It holds its environment, and draws from generators that are not its own."""

    def __init__(self, env, seed):
        self.env = env
        random.seed(seed)
        env.action_space.seed(seed)

    def act(self, obs, step, mask):
        return self.env.action_space.sample() * random.randrange(2)


class Broken(Sampling):
    def act(self, obs, step, mask):
        return int("left")


def without_time(study):
    return study.runs.drop(columns="seconds")


def test_its_regret_is_exact():
    env = mlmdp.envs.FiniteMDP(np.ones((1, 2, 1)), [[0.25, 0.75]], 4)
    assert [mlmdp.run(Fixed(action), env, 10, 0).regret for action in (0, 1)] == [20, 0]


@pytest.mark.parametrize("cls", [Greedy, Sampling])
def test_it_resumes_from_a_checkpoint(cls, tmp_path):
    def go(**options):
        env = mlmdp.envs.linear()
        return mlmdp.run(cls(env, 3), env, 40, 0, evaluate_every=15, **options)

    expected = go()
    go(checkpoint=tmp_path / "run", callback=lambda progress: progress.episode == 17)
    result = go(checkpoint=tmp_path / "run")
    assert figures(result) == figures(expected)
    assert result.evaluations.equals(expected.evaluations)
    assert type(result.best) is cls
    with pytest.raises(ValueError, match="own"):
        mlmdp.load(tmp_path / "run")


def test_another_agents_checkpoint_is_refused(tmp_path):
    env = mlmdp.envs.linear()
    mlmdp.run(Greedy(env, 0), env, 5, 0, checkpoint=tmp_path / "run")
    for other in (Greedy(env, 0, 0.5), Fixed(0), mlmdp.make_agent("ladder", env, 0)):
        with pytest.raises(ValueError, match="another run"):
            mlmdp.run(other, env, 5, 0, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    "holding",
    [
        lambda x: {"rate": x},
        lambda x: [SimpleNamespace(rate=x)],
        Fixed,
        lambda x: mlmdp.LinUCB(2, alpha=x),
    ],
)
def test_a_changed_setting_is_found_inside_an_attribute(holding, tmp_path):
    def go(value):
        (agent := Fixed(0)).inner = holding(value)
        return mlmdp.run(agent, mlmdp.envs.linear(), 2, 0, checkpoint=tmp_path / "run")

    assert figures(go(1)) == figures(go(1))
    with pytest.raises(ValueError, match=r"settings \(inner"):
        go(2)


def test_it_may_draw_from_the_environments_generator(tmp_path):
    def go(**options):
        (env := mlmdp.envs.linear()).reset(seed=0)
        (agent := Greedy(env, 0)).random = env.np_random
        return figures(mlmdp.run(agent, env, 40, **options))

    go(checkpoint=tmp_path / "run", callback=lambda progress: progress.episode == 17)
    assert go(checkpoint=tmp_path / "run") == go()


def test_it_may_have_the_name_of_a_library_agent():
    def uniform(env, seed):
        return Fixed(0)

    study = mlmdp.compare("linear", [uniform, "uniform"], 1, 2)
    assert study.summary["label"].tolist() == ["uniform #1", "uniform"]


def test_what_breaks_the_protocol_is_named(tmp_path):
    env = mlmdp.envs.linear()
    with pytest.raises(TypeError, match="act"):
        mlmdp.run(Greedy, env, 1)
    for action in (0.5, None, -1):
        with pytest.raises(ValueError, match=r"Fixed\.act returned"):
            mlmdp.run(Fixed(action), env, 1)
    with pytest.raises(ValueError, match="action"):
        mlmdp.run(Fixed(99), env, 1)
    with pytest.raises(ValueError, match="mask forbids"):
        mlmdp.run(Fixed(5), mlmdp.envs.make("Taxi-v4"), 1, 0, masks=True)
    with pytest.raises(TypeError, match="__getstate__"):
        mlmdp.run(Fixed(threading.Lock()), env, 1, checkpoint=tmp_path / "run")
    with pytest.raises(TypeError, match="container"):
        mlmdp.run(type("Table", (Fixed, dict), {})(0), env, 1, evaluate_every=1)
    with pytest.raises(TypeError, match=r"Fixed\(env, seed\)"):
        mlmdp.compare(env, [Fixed], 1, 1)


def test_a_study_gives_each_run_its_own_figures():
    study = mlmdp.compare(
        "linear", ["uniform", Greedy], [10, 4], 30, grid={"epsilon": [0.1, 0.5]},
        env_grid={"eps_mis": [0, 0.2]},
    )  # fmt: skip
    assert (len(study.summary), study.runs["seed"].tolist()) == (6, [10, 4] * 6)
    env = mlmdp.envs.linear(eps_mis=0.2)
    alone = mlmdp.run(Greedy(env, 4, 0.5), env, 30, 4)
    last = study.runs.iloc[-1]
    assert last["label"] == "Greedy epsilon=0.5 eps_mis=0.2"
    assert (last["regret"], last["memory"]) == (alone.regret, Greedy(env, 0).memory)

    figure = study.plot(log_x=True, log_y=True)
    assert [(axes.get_xscale(), axes.get_yscale()) for axes in figure.axes] == [
        ("log", "linear"), ("log", "log"),
    ] * 2  # fmt: skip
    assert figure.axes[-1].get_title() == "eps_mis=0.2"


def test_a_study_obeys_masks():
    def worst(masks):  # a forbidden action costs 10, and any other 1
        study = mlmdp.compare("Taxi-v4", ["uniform", Greedy], 1, 3, horizon=20, masks=masks)
        return study.runs["mean_return"].min()

    assert worst(False) < -20 == worst(True)


def test_finished_runs_are_reused_only_for_the_same_agent(tmp_path):
    def kept(agent):
        mlmdp.compare("linear", {"mine": agent}, 1, 5, out=tmp_path)
        return len(list((tmp_path / "runs").iterdir()))

    makers = Greedy, Greedy, lambda env, seed: Fixed(0), lambda env, seed: Fixed(1)
    assert [kept(maker) for maker in makers] == [1, 1, 2, 3]


@pytest.mark.parametrize("seeds", [[], [1, 1], [-1], [0.5], "3"], ids=repr)
def test_bad_seeds(seeds):
    with pytest.raises((TypeError, ValueError), match="seed"):
        mlmdp.compare("linear", ["uniform"], seeds, 1)


@pytest.mark.slow
def test_workers_give_the_same_figures():
    distributed = pytest.importorskip("distributed")
    arguments = "linear", ["ladder", Greedy, Sampling], [3, 4], 30
    expected = without_time(mlmdp.compare(*arguments))
    pd.testing.assert_frame_equal(without_time(mlmdp.compare(*arguments, jobs=2)), expected)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(**options), joblib.parallel_config("dask"):
        pd.testing.assert_frame_equal(without_time(mlmdp.compare(*arguments, jobs=2)), expected)


def test_the_command_finds_an_agent_in_the_current_folder(tmp_path):
    (tmp_path / "mine.py").write_text(
        "class Left:\n    def act(self, *seen): return 0\n    def learn(self, *seen): pass\n"
    )
    done = spawn(
        "compare", "riverswim", "--agents", "mine:Left", "--seeds", "7,8", "--episodes", 3,
        "--env-grid", "horizon=2,4", "--out", "study", "--log-axes", cwd=tmp_path,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    runs = pd.read_csv(tmp_path / "study" / "runs.csv")
    assert runs[["seed", "steps"]].to_numpy().tolist() == [[7, 6], [8, 6], [7, 12], [8, 12]]


def test_the_command_shows_where_an_own_agent_failed(cli):
    done = cli("compare", "CartPole-v1", "--agents", f"{__name__}:Broken", "--jobs", 1)
    assert (done.status, "in act\n" in done.err) == (2, True)
    assert "Traceback" not in cli("compare", "nowhere", "--agents", f"{__name__}:Broken").err
