"""Signals are handled during long work, and an interruption changes no result."""

import contextlib
import copy
import signal
import threading

import numpy as np
import pytest
from helpers import make, snapshot, unit_rows

import mlmdp
from mlmdp.features import OneHot, PerAction

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="no timers")


@contextlib.contextmanager
def repeated_signals(is_inside, respond):
    """Send signals constantly, and call `respond` at the first one for which `is_inside()`."""
    handled = []

    def handler(*_):
        if not handled and is_inside():
            handled.append(True)
            respond()

    before = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 1e-4, 1e-4)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert handled


def press_control_c():
    raise KeyboardInterrupt


def with_a_long_plan(name, random):
    if name == "fitted-q":
        import gymnasium

        agent = mlmdp.make_agent("ladder", gymnasium.make("CartPole-v1"), seed=0, horizon=3)
        x = random.normal(size=(8001, 4))
    elif name == "one-hot":
        agent = mlmdp.LadderUCB(OneHot(200, 1), 3000, stationary=True, seed=0)
        x = random.integers(200, size=30_001)
    else:
        settings = {"eps_tol": 0.5} if name == "SupLSVIUCB" else {}
        agent, x = make(getattr(mlmdp, name), 64, **settings), unit_rows(random, 2401, 9, 64)
    n = len(x) - 1
    agent.learn_batch(x[:-1], 0, random.random(n), x[1:], np.arange(n) % 3)
    return copy.copy(agent), x


@pytest.mark.parametrize(
    "name", ["SupLSVIUCB", "LSVIUCB", "RLSVI", "LadderUCB", "fitted-q", "one-hot"]
)
def test_the_next_call_finishes_an_interrupted_plan(name, random):
    agent, x = with_a_long_plan(name, random)
    control = copy.copy(agent)
    with (
        repeated_signals(lambda: agent._engine.busy, press_control_c),
        pytest.raises(KeyboardInterrupt),
    ):
        agent.act(x[0], 0)
    assert agent._engine.busy
    control.weights()
    for one in (agent, control):
        one.learn(x[0], one.act(x[0], 0), 0.5, x[1], 0)
    assert snapshot(agent) == snapshot(control)


def test_a_handler_may_use_the_agent(random, tmp_path):
    agent, x = with_a_long_plan("LSVIUCB", random)
    control = copy.copy(agent)

    def respond():
        agent.act(np.tile(x[1], (5, 1)), 1)
        agent.save(tmp_path / "agent")

    with repeated_signals(lambda: agent._engine.busy, respond):
        figures = agent.explain(x[0], 0)
    assert figures.estimates.tolist() == control.explain(x[0], 0).estimates.tolist()
    assert snapshot(mlmdp.load(tmp_path / "agent")) == snapshot(control)


@pytest.mark.parametrize("cls", [mlmdp.LinUCB, mlmdp.LadderUCB])
def test_an_interrupted_batch_keeps_what_came_before(cls, random):
    agent, control = (make(cls, PerAction(64, 2), horizon=1) for _ in range(2))
    x, actions, rewards = unit_rows(random, 3000, 64), np.arange(3000) % 2, random.random(3000)
    with (
        repeated_signals(lambda: 0 < agent.stored < 3000, press_control_c),
        pytest.raises(KeyboardInterrupt),
    ):
        agent.learn_batch(x, actions, rewards)
    n = agent._engine.seen
    control.learn_batch(x[:n], actions[:n], rewards[:n])
    assert snapshot(agent) == snapshot(control)


@pytest.mark.slow
@pytest.mark.parametrize("features", [300, PerAction(300, 40)])
def test_a_batch_of_choices_stops_part_way(features):
    """Every row is a tie, so the draws show how far it got."""
    agent, control = (make(mlmdp.LinUCB, features, ties="random") for _ in range(2))
    x = np.full((2000, 40, 300) if features == 300 else (2000, 300), 0.05)
    fresh = agent._engine.generator.state
    with (
        repeated_signals(lambda: agent._engine.generator.state != fresh, press_control_c),
        pytest.raises(KeyboardInterrupt),
    ):
        agent.act_batch(x)
    control.act_batch(x)
    assert agent._engine.generator.state != control._engine.generator.state


def test_a_run_in_the_core_stops_inside_a_plan_and_goes_on():
    def start():
        env = mlmdp.envs.linear(d=150, horizon=30)
        return mlmdp.make_agent("rlsvi", env, seed=0), env

    (agent, env), (control, other) = start(), start()
    with (
        repeated_signals(lambda: agent._engine.busy, press_control_c),
        pytest.raises(KeyboardInterrupt),
    ):
        mlmdp.run(agent, env, 2, seed=0)
    assert agent.stored == 0
    assert mlmdp.run(agent, env, 2).regret == mlmdp.run(control, other, 2, seed=0).regret
    assert snapshot(agent) == snapshot(control)


def test_a_thread_that_waits_for_its_turn_can_give_up():
    agent, inside, done = make(mlmdp.LinUCB), threading.Event(), threading.Event()
    other = threading.Thread(target=agent._locked, args=[lambda: (inside.set(), done.wait(60))])
    other.start()
    inside.wait()
    before = signal.signal(signal.SIGALRM, lambda *_: press_control_c())
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.05)
            agent.learn(np.eye(4), 0, 1.0)
    finally:
        signal.signal(signal.SIGALRM, before)
        done.set()
        other.join()
    assert (agent.act(np.eye(4)), agent.stored) == (0, 0)


@pytest.mark.slow
def test_a_ladder_too_large_to_refit_at_once_agrees_with_its_reference(random):
    agent, reference = (
        cls(PerAction(900, 3), levels=1, half_life=16, seed=0)
        for cls in (mlmdp.LadderUCB, mlmdp.reference.LadderUCB)
    )
    x = random.normal(size=(10, 900))
    transitions = x[:9], np.arange(9) % 3, random.random(9)
    with repeated_signals(lambda: agent._engine.busy, lambda: None):
        agent.learn_batch(*transitions)
    reference.learn_batch(*transitions)
    for figures, wanted in zip(agent.explain(x[9])[:2], reference.explain(x[9])[:2], strict=True):
        assert figures == pytest.approx(wanted, rel=1e-6)
