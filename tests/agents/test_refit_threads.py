"""A refit gives the same bits on any number of threads and every kernel, and leaves no thread."""

import copy
import os
import pickle

import joblib
import numpy as np
import psutil
import pytest
from episode_logs import episode
from helpers import snapshot

import mlmdp
from mlmdp._support import threads
from mlmdp.features import PerAction
from mlmdp.features._boxes import Adaptive
from mlmdp_fast.common import kernels


def refitted(n_threads, pays=True):
    """Interleaved episodes, through a cold start, the replacement of features and eviction."""
    random, features = np.random.default_rng(0), Adaptive([-1] * 5, [1] * 5, 3, 48)
    agent = mlmdp.FittedQIteration(features, 40, levels=3, seed=0, threads=n_threads)
    for _ in range(3):
        x = random.normal(size=(41, 60, 5)).cumsum(axis=0)
        for step in range(40):
            rewards = -abs(x[step + 1, :, 0]) * pays
            agent.learn_batch(x[step], random.integers(3, size=60), rewards, x[step + 1], step)
        agent.act(x[0, 0], 0)
    assert agent.counts[0, 0] < agent.stored
    return agent


@pytest.mark.parametrize("pays", [True, False], ids=["reward", "novelty"])
def test_the_number_of_threads_changes_nothing(pays):
    one, *others = (refitted(n, pays) for n in (1, 2, 3, 16))
    assert all((snapshot(x), x.memory) == (snapshot(one), one.memory) for x in others)


def test_the_kernel_changes_nothing(use_kernel):
    runs = [use_kernel(name) or snapshot(refitted(2)) for name in kernels.available()]
    assert all(run == runs[0] for run in runs)


def test_an_offline_policy_is_the_same_on_any_number_of_threads(random):
    points = random.normal(size=(12, 101, 2))
    log = [episode(x, random.integers(2, size=100), x[1:, 0]) for x in points]
    one, three = (mlmdp.offline.fit(log, threads=n)._arrays for n in (1, 3))
    assert all((one[name] == three[name]).all() for name in one)


@pytest.mark.skipif(
    not psutil.LINUX, reason="other systems count a thread until well after its end"
)
def test_threads_do_the_work_and_none_outlasts_it():
    def by_others():
        own = sum(t.user_time + t.system_time for t in process.threads())
        return sum(process.cpu_times()[:2]) - own

    process = psutil.Process()
    before, seconds = {t.id for t in process.threads()}, by_others()
    for _ in range(200):  # until the threads that have ended have used a few ticks of the clock
        refitted(4)
        if by_others() > seconds + 0.05:
            break
    else:
        pytest.fail("no other thread did any work")
    assert len({t.id for t in process.threads()} - before) <= 3  # the last three may be exiting


@pytest.mark.parametrize(
    ("variable", "expected"),
    [
        (None, 6),
        ("1", 1),
        (" 4 ", 4),
        ("2,1", 2),
        ("64", 6),
        ("0", 6),
        ("", 6),
        ("-2", 6),
        ("x", 6),
    ],
)
def test_the_default_heeds_the_cores_and_the_variable(variable, expected, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 6)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if variable is not None:
        monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert mlmdp.FittedQIteration(PerAction(2, 2), 5)._engine.most_threads == expected
    assert threads.resolve(9) == 9


def test_copies_and_a_resumed_run_keep_the_number_and_a_file_does_not(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    env = mlmdp.envs.make("CartPole-v1", 10)
    mlmdp.run(mlmdp.make_agent("ladder", env, 0, threads=2), env, 3, 0, checkpoint=tmp_path / "run")
    agent = mlmdp.make_agent("ladder", env, 0, threads=3)
    mlmdp.run(agent, env, 3, 0, checkpoint=tmp_path / "run")
    for same in (agent, copy.copy(agent), pickle.loads(pickle.dumps(agent))):
        assert same._engine.most_threads == 3
    assert mlmdp.load(tmp_path / "run")._engine.most_threads == 1


@pytest.mark.parametrize("task", ["CartPole-v1", "FrozenLake-v1"])
def test_the_default_agent_takes_threads_on_any_task(task):
    env = mlmdp.envs.make(task, 5)
    assert mlmdp.verify(mlmdp.make_agent("ladder", env, 0, threads=10**12), env, 2) is None
    for bad, error in ((0, ValueError), (1.5, TypeError), ("2", TypeError), (True, TypeError)):
        with pytest.raises(error, match="threads"):
            mlmdp.make_agent("ladder", env, threads=bad)


@pytest.mark.skipif(os.environ.get("JOBLIB_MULTIPROCESSING") == "0", reason="jobs run in turn")
@pytest.mark.parametrize(
    ("jobs", "seeds", "expected"), [(1, 2, 6), (3, 3, 2), (7, 2, 3), (7, 7, 1)]
)
def test_the_runs_of_compare_divide_the_cores(jobs, seeds, expected, monkeypatch):
    def make(env, seed):
        made.append(mlmdp.make_agent("ladder", env, seed))
        return made[-1]

    made = []
    monkeypatch.setattr(joblib, "cpu_count", lambda: 6)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with joblib.parallel_config(backend="threading"):
        mlmdp.compare("CartPole-v1", [make], seeds, 1, jobs=jobs)
    assert [agent._engine.most_threads for agent in made if agent.stored] == [expected] * seeds


def test_a_start_from_a_log_fits_it_on_the_agents_threads(random, monkeypatch):
    asked, points = [], random.normal(size=(2, 9, 4))
    monkeypatch.setattr(threads, "resolve", lambda n: asked.append(n) or 1)
    log = [episode(x, np.arange(8) % 2, np.ones(8)) for x in points]
    mlmdp.make_agent("ladder", mlmdp.envs.make("CartPole-v1"), log=log, threads=5)
    assert asked == [5, 5]
