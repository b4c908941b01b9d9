"""`max_memory` bounds the memory of a full store, and is not far above it."""

import pickle
import tracemalloc

import numpy as np
import psutil
import pytest
from helpers import BANDITS, EPISODIC, make, unit_rows

import mlmdp
from mlmdp._agents import memory_bounds
from mlmdp.features import OneHot
from mlmdp_fast.common.arrays import MEMORY_LIMIT


def filled(cls, random, n=30_000, **settings):
    """An agent that has been offered n states, no two alike."""
    agent, x = make(cls, **settings), unit_rows(random, n + 1, 3, 4)
    agent.learn_batch(x[:-1], 0, 0.5, x[1:], np.arange(n) % agent.horizon)
    agent.act(x[0], 0)
    return agent


@pytest.mark.parametrize(
    ("cls", "settings", "slack"),
    [
        (mlmdp.SupLSVIUCB, {"eps_tol": 0.3}, 12),
        # Its bound allows for features that grow 10,000 times as long as these.
        (mlmdp.LadderUCB, {"levels": 3}, 80),
    ],
)
def test_a_full_store_of_states_that_never_repeat(cls, settings, slack, random):
    bound, agent = make(cls, **settings).max_memory(3), filled(cls, random, **settings)
    assert agent.stored < 1200
    assert (agent.counts <= agent._most_samples()).all()
    assert agent.memory <= bound <= slack * agent.memory
    # Given the true number of samples, the bound is loose only by the slack of growing arrays.
    told = memory_bounds.bound(
        agent._engine, agent._encoder, 3, False, agent.counts.max(axis=0).tolist()
    )
    assert agent.memory <= told <= 3 * agent.memory


@pytest.mark.parametrize("cls", [*BANDITS, mlmdp.LadderUCB])
def test_a_bandit(cls, random):
    agent = filled(cls, random, 3000, horizon=1)
    assert agent.memory <= agent.max_memory() <= 4 * agent.memory


@pytest.mark.parametrize("cls", EPISODIC)
def test_finitely_many_states(cls, random):
    agent, states = make(cls, OneHot(5, 3)), random.integers(5, size=60_001)
    actions, steps = random.integers(3, size=60_000), np.arange(60_000) % 3
    agent.learn_batch(states[:-1], actions, 0.5, states[1:], steps)
    assert agent.memory <= agent.max_memory() <= 4 * agent.memory


@pytest.mark.parametrize("cls", [mlmdp.LSVIUCB, mlmdp.RLSVI])
def test_the_baselines_have_no_bound_on_other_states(cls):
    assert make(cls).max_memory(3) == np.inf


@pytest.mark.parametrize(("d", "threshold", "first"), [(1, 0.25, 1), (8, 4.0**-6, 1 / 16)])
def test_the_most_samples_are_where_the_determinants_meet(d, threshold, first):
    def room(n):
        return d * np.log1p(n * first / d) - n * np.log1p(threshold)

    most = memory_bounds.most_samples(d, threshold, first)
    assert room(most) <= 0 < room(most - 1)
    assert memory_bounds.most_samples(d, first, first) == 0


def test_memory_is_what_was_really_allocated(random):
    tracemalloc.start()
    try:
        agent = filled(mlmdp.SupLSVIUCB, random, eps_tol=0.3)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert agent.memory == pytest.approx(held, rel=0.2)


def test_the_bound_covers_masks_and_what_was_loaded(random):
    agent = mlmdp.LadderUCB(OneHot(3, 12), horizon=2)
    masks = (random.random((3000, 12)) < 0.5) | np.eye(12, dtype=bool)[0]
    agent.learn_batch([0] * 3000, 0, 1.0, [1] * 3000, 0, next_mask=masks)
    assert agent.max_memory() < agent.memory <= agent.max_memory(masks=True)
    agent = mlmdp.LadderUCB(2, horizon=2)
    agent.learn(np.eye(2), 0, 1.0, np.ones((200, 2)))
    assert pickle.loads(pickle.dumps(agent)).max_memory() == agent.max_memory(200)


def test_the_bound_counts_each_phase_at_its_threshold():
    expected = [memory_bounds.most_samples(4, 4.0**-level, 1.00001) for level in (1, 2, 3)]
    assert mlmdp.SupLinUCBVar(4, eps_tol=0.25)._most_samples() == expected


def test_the_machines_memory_is_known():
    assert 2**28 < MEMORY_LIMIT <= 1.01 * psutil.virtual_memory().total
