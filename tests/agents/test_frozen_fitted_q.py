"""Frozen fitted Q-iteration keeps only its policy."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from helpers import snapshot

import mlmdp
from mlmdp._support import archive


@pytest.fixture(scope="module")
def trained():
    env = mlmdp.envs.make("Acrobot-v1", 100)
    agent = mlmdp.make_agent("ladder", env, 0)
    mlmdp.run(agent, env, 5, 0)
    return agent


def test_it_is_small_on_disk_and_in_memory(trained, tmp_path):
    trained.frozen().save(path := tmp_path / "policy")
    assert path.stat().st_size < 40_000
    assert len(pickle.dumps(trained.frozen())) < 40_000
    tracemalloc.start()
    loaded = mlmdp.load(path)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert loaded.memory == loaded.max_memory() < kept < 100_000


def test_it_plays_as_the_whole_agent_would_once_frozen(trained, random):
    whole, frozen, x = copy.copy(trained), trained.frozen(), random.normal(size=(200, 6))
    whole._engine.freeze()
    masks = random.random((200, 3)) < [1, 0.5, 0.5]
    assert frozen.act_batch(x, 0, masks).tolist() == whole.act_batch(x, 0, masks).tolist()
    assert str(frozen.explain(x[0])) == str(whole.explain(x[0]))
    np.testing.assert_array_equal(frozen.weights(), whole.weights())
    np.testing.assert_array_equal(frozen.counts, whole.counts)
    assert (frozen.stored, frozen.alpha, frozen.levels) == (trained.stored, 0, 4)


def test_copies_are_the_same_and_learn_nothing(trained, tmp_path):
    (frozen := trained.frozen()).save(tmp_path / "policy")
    for other in (mlmdp.load(tmp_path / "policy"), copy.deepcopy(frozen), frozen.frozen()):
        other.learn(np.ones(6), 0, 1.0, np.ones(6), 0)
        assert type(other) is mlmdp.FittedQIteration
        assert snapshot(other) == snapshot(frozen)


def test_its_gram_matrices_warn_that_the_samples_are_gone(trained):
    with pytest.warns(UserWarning, match="keeps no samples"):
        gram = trained.frozen().gram()
    np.testing.assert_allclose(gram, [0.03 * np.eye(trained.features.d)] * 4)


def test_before_any_learning_it_plays_every_action():
    frozen = mlmdp.FittedQIteration(mlmdp.features.PerAction(2, 3), 5, seed=0).frozen()
    assert set(frozen.act_batch(np.zeros((50, 2)))) == {0, 1, 2}


def test_a_subclass_of_the_ladder_is_frozen_alike(trained):
    class Mine(mlmdp.LadderUCB):
        pass

    frozen = Mine(trained.features, 9, stationary=True).frozen()
    assert type(copy.copy(frozen)) is Mine
    assert frozen.memory == trained.frozen().memory


def test_a_damaged_file_is_refused(trained, tmp_path):
    header, arrays = trained.frozen()._export()
    for name in ("greedy", "greedy.weights", "basis.directions", "basis.deviation"):
        for changed in (arrays[name][1:], arrays[name] * np.nan):
            archive.write(tmp_path / "policy", header, arrays | {name: changed})
            with pytest.raises(ValueError, match="damaged"):
                mlmdp.load(tmp_path / "policy")
