"""What a release saved opens, whole, today. samples.py made the files, and their figures."""

import json
import pickle
import shutil
import subprocess
import sys

import gymnasium
import numpy as np
import pandas as pd
import pickle_samples
import pytest
import samples
from helpers import ROOT, figures, play

import mlmdp
from mlmdp._support import archive

V1, V2 = (ROOT / "tests" / "formats" / name for name in ("v1", "v2"))
EXPECTED = {folder: json.loads((folder / "expected.json").read_text()) for folder in (V1, V2)}
V2_GYMNASIUM = "1.4.0"  # the version that made the environments of those checkpoints
CLASSES = json.loads((V2 / "classes.json").read_text())
PUBLISHED = sorted(path.name for path in V1.glob("*.agent") if path.stem != "ladder")

each_format = pytest.mark.parametrize("folder", [V1, V2], ids=["format 1", "format 2"])


def unpickled(name, folder=V1):
    if np.__version__.startswith("1."):
        pytest.skip("the pickles hold arrays of NumPy 2")
    return pickle.loads((folder / name).read_bytes())


@each_format
@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_agent_goes_on_with_the_same_actions(folder, name):
    agent, expected = mlmdp.load(folder / name), EXPECTED[folder][name]
    assert agent.stored == expected["stored"]
    assert play(agent, 40, seed=1) == expected["actions"]


@pytest.mark.parametrize("name", ["ladder.agent", "ladder.pickle"])
def test_a_ladder_has_its_samples_and_learns_on(name):
    agent = unpickled(name) if name.endswith("pickle") else mlmdp.load(V1 / name)
    assert agent.stored == 36
    play(agent, 5, seed=1)
    assert agent.stored == 51


def test_a_ladder_on_fourier_features_plays_as_well_as_it_did():
    agent, expected = mlmdp.load(V1 / "box.ladder"), EXPECTED[V1]["box.ladder"]
    assert agent.stored == expected["stored"]
    assert samples.frozen_return(agent) >= expected["frozen_return"] == 40


def test_a_ladder_bandit_gives_the_same_estimates_until_it_learns():
    agent, expected = mlmdp.load(V1 / "bandit.ladder"), EXPECTED[V1]["bandit.ladder"]
    assert agent.stored == expected["stored"]
    np.testing.assert_allclose(samples.estimates(agent), expected["estimates"], 1e-9)
    agent.learn([9, 0, 0], 0, 100.0)
    assert agent.stored == expected["stored"] + 1


def test_a_tables_model_gives_the_same_predictions():
    assert samples.initials(V1 / "shapes.model") == EXPECTED[V1]["shapes.model"]
    rows = [[0.1, "red"], [0.9, "blue"]]
    assert mlmdp.tables.predict(V1 / "table.model", rows).tolist() == ["low", "high"]


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        (path.parent, path.stem)
        for folder in (V1, V2)
        for path in sorted(folder.glob("*.checkpoint"))
        if path.stem in samples.COMMANDS
    ],
)
def test_an_interrupted_checkpoint_resumes_under_its_command(
    folder, name, cli, tmp_path, monkeypatch
):
    if name == "lake" and not samples.SAME_LAKE:
        pytest.skip("this Gymnasium has another FrozenLake")
    path = shutil.copy(folder / f"{name}.checkpoint", tmp_path)
    before, stored = archive.read(path)[1], mlmdp.load(path).stored
    (done,) = before["tally.done"]
    learn, starts = mlmdp.Agent.learn, []

    def counting(self, obs, action, reward, next_obs, step, *masks):
        starts.append(step == 0)
        learn(self, obs, action, reward, next_obs, step, *masks)

    monkeypatch.setattr(mlmdp.Agent, "learn", counting)
    resumed = cli("run", *samples.COMMANDS[name], "--checkpoint", path, "--json")
    if "differs in task (env." in resumed.err and gymnasium.__version__ != V2_GYMNASIUM:
        pytest.skip("this Gymnasium's environment has other attributes, so it is another task")
    found = resumed.json()
    assert 0 < done == found["episodes"] - sum(starts) < found["episodes"]
    assert found["stored"] > stored > 0
    np.testing.assert_array_equal(archive.read(path)[1]["tally"][:done], before["tally"][:done])
    if name == "lake":  # a published agent
        assert figures(found) == pytest.approx(EXPECTED[folder]["lake.checkpoint"])


def test_a_table_is_taken_as_it_was_for_its_old_checkpoint_alone(cli, tmp_path):
    path = shutil.copy(V1 / "customers.checkpoint", tmp_path)
    command = "run", *samples.COMMANDS["customers"], "--json"
    for other in (["--drop", "size"], ["--seed", 1], ["--type", "size=category"]):
        assert "another run" in cli(*command, "--checkpoint", path, *other).err
    done = cli(*command, "--checkpoint", path, "--save", tmp_path / "model")
    assert "as they were then" in done.err
    assert len(mlmdp.tables.predict(tmp_path / "model", {"size": [0.5]})) == 1
    assert (done.json()["episodes"], cli(*command).json()["episodes"]) == (40, 39)


def test_a_table_with_outliers_and_errors_is_taken_as_it_was_for_its_checkpoint(cli, tmp_path):
    path = shutil.copy(V2 / "calls.checkpoint", tmp_path)
    command = "run", *samples.COMMANDS["calls"], "--json"
    for other in (["--drop", "age"], ["--type", "age=category"], ["--type", "uv_index=number"]):
        assert "another run" in cli(*command, "--checkpoint", path, *other).err
    for _ in range(2):  # the second time, from a file that this release wrote
        assert cli(*command, "--checkpoint", path).json()["episodes"] == 60
    assert cli(*command).json()["episodes"] == 58


@pytest.mark.filterwarnings("ignore::mlmdp._support.notes.TableWarning")
def test_a_model_of_such_a_table_gives_the_same_predictions():
    assert samples.initials(V2 / "calls.model", samples.CALLS) == EXPECTED[V2]["calls.model"]


def test_a_frozen_agent_does_not_take_a_learners_checkpoint(tmp_path):
    env, path = mlmdp.envs.make("MountainCar-v0", 3), shutil.copy(V1 / "box.checkpoint", tmp_path)
    with pytest.raises(ValueError, match="agent's settings"):
        mlmdp.run(mlmdp.make_agent("ladder", env, 0).frozen(), env, 300, 0, checkpoint=path)


def test_a_checkpoint_from_before_fitted_q_goes_on_as_a_ladder(tmp_path):
    env, path = mlmdp.envs.make("MountainCar-v0", 3), shutil.copy(V1 / "box.checkpoint", tmp_path)
    mlmdp.run(agent := mlmdp.make_agent("ladder", env, 0), env, 300, 0, checkpoint=path)
    assert type(agent) is type(pickle.loads(pickle.dumps(agent))) is mlmdp.LadderUCB


def test_a_checkpoint_of_a_wrapped_environment_resumes(tmp_path):
    path = shutil.copy(V1 / "wrapped.checkpoint", tmp_path)
    assert figures(samples.wrapped_run(checkpoint=path)) == EXPECTED[V1]["wrapped.checkpoint"]


@pytest.mark.parametrize("name", ["evaluated", "own"])
def test_a_checkpoint_with_evaluations_resumes(name, tmp_path):
    if name == "own" and (sys.version_info[:2] != (3, 11) or np.__version__.startswith("1.")):
        pytest.skip("the file knows the agent by Python 3.11's code, and holds arrays of NumPy 2")
    path, heard = shutil.copy(V2 / f"{name}.checkpoint", tmp_path), []
    found = samples.evaluated_run(name, checkpoint=path, callback=heard.append)
    assert (found, heard[0].episode) == (pytest.approx(EXPECTED[V2][f"{name}.checkpoint"]), 11)


def test_a_finished_checkpoint_gives_its_figures(tmp_path):
    path = shutil.copy(V1 / "riverswim.checkpoint", tmp_path)
    env = mlmdp.envs.riverswim(horizon=4)
    agent = mlmdp.make_agent("lsvi-ucb", env, seed=0)
    result = mlmdp.run(agent, env, 50, seed=0, checkpoint=path)
    assert (result.steps, agent.stored) == (200, 200)
    assert result.seconds == archive.read(path)[0]["run"]["seconds"]


@each_format
def test_pickles_of_every_kind_of_object(folder):
    old, new = unpickled("objects.pickle", folder), samples.to_pickle()
    expected = EXPECTED[folder]["objects.pickle"]
    assert {name: type(x) for name, x in old.items()} == {name: type(x) for name, x in new.items()}
    assert figures(old["result"]) == expected["result"]
    assert old["result"].curve.episode[-1] == 10
    assert str(old["difference"]).startswith("episode 0, step 0: first difference in")
    assert old["explanation"].phases.tolist() == [1, 1]
    assert (old["replay"].rows, old["replay"].agent.stored) == (9, old["replay"].used)
    assert [mlmdp.LadderUCB(kind).features.d for kind in old["features"]] == [4, 4, 2, 6, 2]
    assert play(old["reference"], 5, seed=1) == expected["reference"]
    for name in ("linear", "trap", "table"):
        assert samples.go_on(old[name]) == pytest.approx(expected[name])


@pytest.mark.parametrize("name", pickle_samples.SAMPLES)
def test_a_pickle_of_each_class(name):
    sample = pickle_samples.SAMPLES[name]
    if sample.needs:
        pytest.importorskip(sample.needs)
    found = sample.use(pickle.loads(unpickled("classes.pickle", V2)[name]))
    assert found == pytest.approx(sample.promised(CLASSES[name]))


def test_checkpoints_know_our_classes_by_the_names_that_they_had():
    assert pickle_samples.class_digests() == CLASSES["digests"]


@each_format
def test_pickles_of_the_adapters(folder):
    pytest.importorskip("bsuite")
    chosen = samples.drive(*unpickled("adapters.pickle", folder), 12)
    assert chosen == EXPECTED[folder]["adapters.pickle"]


@pytest.mark.skipif(pd.__version__ < "3", reason="the pickle holds frames of pandas 3")
@each_format
def test_a_pickled_comparison(folder, tmp_path):
    study = unpickled("comparison.pickle", folder)
    assert str(study) == EXPECTED[folder]["comparison.pickle"]
    study.plot(tmp_path / "curves.png")
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_a_pickle_finds_a_moved_class_before_the_package_is_imported():
    code = "import pickle; print(pickle.loads(b'cmlmdp._result\\nResult\\n.').__module__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).startswith("mlmdp.")


def test_an_old_ladder_bandit_learns_on_by_todays_rule():
    agent, x = mlmdp.load(V1 / "bandit.ladder"), samples.CONTEXTS
    before = np.array(samples.estimates(agent))
    agent.learn([9, 0, 0], 0, float(agent.explain([9, 0, 0]).estimates[0]))
    rewards = 5 + x @ np.random.default_rng(1).normal(size=(4, 3)).T
    best = np.arange(12), rewards.argmax(axis=1)
    # The rewards have a constant, which the old rule could not fit.
    errors = [abs(found - rewards)[best].mean() for found in (before, samples.estimates(agent))]
    assert errors[1] < errors[0] / 2


def test_the_ladders_of_format_two():
    expected = EXPECTED[V2]
    box, bandit = (mlmdp.load(V2 / name) for name in ("box.ladder", "bandit.ladder"))
    assert (box.stored, bandit.stored) == tuple(
        expected[f"{x}.ladder"]["stored"] for x in ("box", "bandit")
    )
    assert samples.frozen_return(box) >= expected["box.ladder"]["frozen_return"]
    np.testing.assert_allclose(samples.estimates(bandit), expected["bandit.ladder"]["estimates"])
    assert samples.initials(V2 / "shapes.model") == expected["shapes.model"]


def test_the_agents_for_a_box_of_format_two():
    expected = EXPECTED[V2]["adaptive.ladder"]
    agent, cells = (mlmdp.load(V2 / f"{name}.ladder") for name in ("adaptive", "cells"))
    assert agent.stored == expected["stored"]
    assert samples.frozen_return(agent) >= 0.95 * expected["frozen_return"] > 35
    assert cells.actions[cells.frozen().act([2.2], 1)].tolist() == [0, -1]


@pytest.mark.parametrize("name", ["frozen.ladder", "frozen-with-samples.ladder"])
def test_frozen_fitted_q_iteration_gives_the_same_estimates(name):
    """Before release 0.5.0 it kept its replay buffer, and such a file opens with it."""
    agent, saved = mlmdp.load(V2 / name), archive.read(V2 / name)[1]
    np.testing.assert_allclose(samples.pole_estimates(agent), EXPECTED[V2][name], 1e-9)
    assert agent._export()[1].keys() >= saved.keys()
    assert samples.frozen_return(agent) > 35
    assert "trail.points" not in agent.frozen()._export()[1]


def test_fitted_q_iteration_on_sparse_points_opens_whole():
    agent, saved = mlmdp.load(V2 / "sparse.ladder"), archive.read(V2 / "sparse.ladder")[1]
    np.testing.assert_allclose(samples.sparse_estimates(agent), EXPECTED[V2]["sparse.ladder"], 1e-9)
    assert (agent.counts[0, 0], agent.explain(np.eye(40)[0]).phase) == (30, 1)
    for key in ("trail.columns", "basis.shares", "box.search", "box.inverse", "outliers"):
        np.testing.assert_array_equal(agent._export()[1][key], saved[key])


@pytest.mark.parametrize("name", ["drinks.bandit", "bandit.pickle"])
def test_a_bandit_gives_the_same_probabilities_and_learns_on(name):
    bandit = unpickled(name, V2) if name.endswith("pickle") else mlmdp.load(V2 / name)
    expected = EXPECTED[V2]["drinks.bandit"]
    np.testing.assert_allclose(samples.probabilities(bandit), expected, 1e-9)
    samples.serve(bandit, 600, seed=1)
    assert [bandit.rank({"age": age}, ["tea", "cola"], 1) for age in (20, 60)] == [
        ["cola"],
        ["tea"],
    ]


def test_a_bandit_with_an_embedding_a_pair_and_a_tail():
    found = samples.shoppers_estimates(mlmdp.load(V2 / "shoppers.bandit"))
    assert found == pytest.approx(EXPECTED[V2]["shoppers.bandit"])


def test_a_policy_that_holds_a_bandit():
    for policy in (mlmdp.load(V2 / "shoppers.policy"), unpickled("policy.pickle", V2)):
        assert samples.shoppers_chosen(policy) == EXPECTED[V2]["shoppers.policy"]


def test_a_learned_policy_and_its_evaluation():
    expected = EXPECTED[V2]
    assert samples.drinks_chosen(V2 / "drinks.policy") == expected["drinks.policy"]
    with pytest.warns(UserWarning, match="never tried|trained on rows") as caught:
        mlmdp.tables.evaluate(samples.drinks(), "drink", "liked", model=V2 / "drinks.policy")
    assert "trained on rows" in str(caught[-1].message)
    report = unpickled("evaluation.pickle", V2)
    assert str(report) == expected["evaluation.pickle"]
    assert samples.drinks_chosen(report.agent) == expected["drinks.policy"]


def test_an_earlier_learned_policy_can_be_saved_again(tmp_path):
    for policy in (mlmdp.load(V2 / "drinks.policy"), unpickled("evaluation.pickle", V2).agent):
        pickle.loads(pickle.dumps(policy)).save(tmp_path / "policy")
        assert samples.drinks_chosen(tmp_path / "policy") == EXPECTED[V2]["drinks.policy"]


def test_policies_from_episodes_and_an_agent_that_started_from_one():
    expected = EXPECTED[V2]
    initials, *estimates = samples.offers_chosen(mlmdp.load(V2 / "sales.policy"))
    assert [initials, *map(pytest.approx, estimates)] == expected["sales.policy"]
    assert mlmdp.load(V2 / "lake.policy").act_batch(range(16)).tolist() == expected["lake.policy"]
    assert (
        samples.guided_play(agent := mlmdp.load(V2 / "guided.ladder")) == expected["guided.ladder"]
    )
    assert mlmdp.run(agent, mlmdp.envs.riverswim(), 5, 0).stored > expected["guided.ladder"][0]


def test_a_checkpoint_of_format_two_outlasts_a_change_of_defaults(cli, tmp_path, monkeypatch):
    path = shutil.copy(V2 / "table.checkpoint", tmp_path)
    monkeypatch.setattr("mlmdp.features._fourier._PAIRS", 7)
    command = "run", *samples.COMMANDS["table"], "--checkpoint", path
    (done,) = archive.read(path)[1]["tally.done"]
    assert "another run" in cli(*command, "--set", "ridge=7").err
    assert cli(*command, "--json").json()["episodes"] > done > 0
    assert mlmdp.load(path).features.p == 134


@pytest.mark.parametrize("name", ["dense", "reference", "frozen"])
def test_more_ladders_of_format_one(name):
    """Each had played `support.play` for 40 episodes; `estimates` are a frozen copy's."""
    agent, stored, estimates = unpickled("ladders.pickle")[name]
    assert agent.stored == stored
    np.testing.assert_allclose(
        agent.frozen().explain(np.full((1, 4), 0.4), 2).estimates, estimates, 0.35
    )
    assert set(play(agent, 5)) <= {0, 1, 2}
