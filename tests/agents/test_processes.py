"""Agents in several processes: whose draws repeat, and what a fork does to a call under way."""

import collections
import copy
import ctypes
import json
import os
import pickle
import signal
import subprocess
import sys
import sysconfig
import threading
import time

import pytest
from helpers import make, play

import mlmdp
from mlmdp_fast.common import locking

OFFER = list("abcde")
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform does not fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*is multi-threaded:DeprecationWarning")


def draws(bandit):
    return "".join(bandit.choose({}, OFFER).action for _ in range(30))


def in_child(function, fork=None):
    """What a function returns, or the text of its error, in a forked process."""
    reader, writer = os.pipe()
    if not (pid := (fork or os.fork)()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(20)
            try:
                result = function()
            except Exception as error:
                result = str(error)
            os.write(writer, json.dumps(result).encode())
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader) as pipe:
        text = pipe.read()
    assert os.waitpid(pid, 0)[1] == 0
    return json.loads(text)


def test_the_stated_probability_holds_when_each_request_loads_the_file(tmp_path):
    mlmdp.Bandit().save(path := tmp_path / "bandit")
    seen = collections.Counter(mlmdp.load(path).choose({}, OFFER) for _ in range(400))
    assert [choice.probability for choice in seen] == pytest.approx([0.2] * 5)
    assert all(25 < count < 135 for count in seen.values())  # 7 standard deviations


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_only_a_seeded_bandit_repeats_itself_in_a_copy(duplicate):
    for seed, distinct in [(None, 3), (0, 1)]:
        bandit = mlmdp.Bandit(seed=seed)
        assert len({draws(x) for x in [duplicate(bandit), duplicate(bandit), bandit]}) == distinct


@forks
@pytest.mark.parametrize("from_c", [False, True])
def test_only_a_seeded_bandit_repeats_itself_after_a_fork(from_c):
    fork = ctypes.PyDLL(None).fork if from_c else None
    for seed, distinct in [(None, 3), (0, 1)]:
        bandit = mlmdp.Bandit(seed=seed)
        children = {in_child(lambda bandit=bandit: draws(bandit), fork) for _ in range(2)}
        assert len(children | {draws(bandit)}) == distinct


@pytest.mark.parametrize("saved_seed", [None, 0])
def test_load_takes_a_seed(saved_seed, tmp_path):
    draws(bandit := mlmdp.Bandit(seed=saved_seed))
    bandit.save(path := tmp_path / "bandit")
    assert (
        draws(mlmdp.load(path, seed=7))
        == draws(mlmdp.Bandit(seed=7))
        != draws(mlmdp.load(path, seed=8))
    )
    bandit.learn({}, "a", 1)
    bandit.learn({}, "b", 0)
    bandit.save(path)
    assert mlmdp.load(path, seed=7).probabilities({}, OFFER) == bandit.probabilities({}, OFFER)
    with pytest.raises(TypeError, match="seed must be a whole number"):
        mlmdp.load(path, seed="7")


def test_load_reseeds_an_agent(tmp_path):
    make(mlmdp.RLSVI).save(path := tmp_path / "agent")
    seeded = [play(mlmdp.load(path, seed=seed), 20) for seed in (None, 1, 2)]
    assert seeded[0] == seeded[1] != seeded[2] == play(make(mlmdp.RLSVI, seed=2), 20)


def hold(agent, seconds):
    """Start a thread that is inside a call of the agent, and that counts in `half_done`."""
    inside = threading.Event()

    def call():
        agent.half_done = True
        inside.set()
        time.sleep(seconds)
        agent.half_done = False

    core = getattr(agent, "_core", agent)
    (thread := threading.Thread(target=core._locked, args=(call,))).start()
    inside.wait()
    return thread


@forks
@pytest.mark.parametrize("agent", [mlmdp.Bandit(), mlmdp.LinUCB(2)], ids=["Bandit", "LinUCB"])
def test_a_fork_waits_for_another_threads_call(agent):
    threads = [hold(agent, 0.2), threading.Thread(target=lambda: agent.memory)]
    threads[1].start()
    assert in_child(lambda: [agent.memory, agent.half_done]) == [agent.memory, False]
    for thread in threads:
        thread.join()


@forks
def test_a_fork_goes_ahead_without_an_agent_in_a_very_long_call(monkeypatch):
    monkeypatch.setattr(locking, "FORK_WAIT_SECONDS", 0.0)
    busy, idle = mlmdp.LinUCB(2), mlmdp.Bandit(seed=0)
    thread = hold(busy, 1.5)
    assert "load the agent after the fork" in in_child(lambda: busy.memory)
    assert in_child(lambda: draws(idle)) == draws(idle)
    thread.join()
    assert busy.memory > 0


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="this Python has a GIL")
def test_the_agents_refuse_to_run_without_the_gil():
    command = [sys.executable, "-X", "gil=0", "-c", "import mlmdp; mlmdp.Bandit()"]
    assert b"need the GIL" in subprocess.run(command, capture_output=True).stderr


@forks
def test_a_child_refits_on_threads_after_its_parent_has():
    env = mlmdp.envs.make("CartPole-v1", 50)
    agent = mlmdp.make_agent("ladder", env, 0, threads=3)
    mlmdp.run(agent, env, 10, 0)

    def go_on():
        mlmdp.run(agent, env, 10, 1)
        return agent.weights()[0].tolist()

    assert in_child(go_on) == go_on()
