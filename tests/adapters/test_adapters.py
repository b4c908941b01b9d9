"""Each adapter, run by its own package. bsuite's and rlberry's have tests of their own."""

import pickle
import subprocess
import sys

import coba
import gymnasium
import numpy as np
import pandas as pd
import pytest
from helpers import ABSENT

from mlmdp import adapters
from mlmdp.adapters import CobaLearner


def late_rewards(environments, evaluator=None):
    learners = [CobaLearner(), coba.RandomLearner()]
    result = coba.Experiment(environments, learners, evaluator or coba.SequentialCB()).run(
        quiet=True
    )
    assert next(iter(result.learners.to_dicts()))["family"] == "mlmdp-ladder"
    table = result.interactions.to_pandas()
    return [table[table["learner_id"] == i]["reward"].tail(300).mean() for i in (0, 1)]


@pytest.mark.parametrize(
    "form",
    [
        lambda x: (x, 1 - x),
        lambda x: x,
        lambda x: {"high" if x > 0.5 else "low": 1},
        lambda x: ("high" if x > 0.5 else "low", None),
    ],
)
@pytest.mark.parametrize("labels", [("no", "yes"), (0, 1)])
def test_coba_on_labels(form, labels, random):
    x = random.random(800).tolist()
    rows = coba.Environments.from_supervised(
        [form(v) for v in x], [labels[v > 0.5] for v in x], label_type="c"
    )
    assert late_rewards(rows.materialize())[0] > 0.9


@pytest.mark.parametrize("n_action_features", [0, 3])
def test_coba_on_its_synthetic_tasks(n_action_features):
    task = coba.Environments.from_linear_synthetic(
        1000, n_actions=5, n_context_features=3, n_action_features=n_action_features
    )
    ours, uniform = late_rewards(task)
    assert ours > uniform + 0.05


AGENTS = ["ladder", "lin-ucb"]  # a Bandit, and an agent whose features have a fixed size


def play(learner, rounds, context, actions, reward):
    """Return the mean reward over the second half of the rounds."""
    rewards = []
    for t in range(rounds):
        action, probability = learner.predict(context(t), actions(t))
        assert probability == learner.score(context(t), actions(t), action) > 0
        rewards.append(float(reward(t, action)))
        learner.learn(context(t), action, rewards[-1], probability)
    return np.mean(rewards[rounds // 2 :])


@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.parametrize(
    "context",
    [
        lambda t: (0.5, ["even", "odd"][t % 2] if t else None),
        lambda t: {"user": {"kind": ["even", "odd"][t % 2], "seen": [1, 2]}},
        lambda t: [(t % 2, 1 - t % 2), "text"],
        lambda t: np.array([t % 2, 1 - t % 2]),
    ],
)
def test_coba_takes_any_context(agent, context):
    learner = CobaLearner(agent, **({} if agent == "ladder" else {"alpha": 1}))
    assert play(learner, 200, context, lambda t: ["a", "b"], lambda t, a: a == "ab"[t % 2]) > 0.9


@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.parametrize(
    ("form", "value"),
    [
        (lambda z: z.tolist(), lambda a: a),
        (lambda z: list(z), lambda a: a),
        (lambda z: np.c_[z, z * z], lambda a: a[0]),
        (lambda z: [{"z": x, "more": {"tag": "t"}} for x in z], lambda a: a["z"]),
    ],
)
def test_coba_takes_any_features_of_actions(agent, form, value, random):
    z, learner = (
        random.random((300, 3)),
        CobaLearner(agent, **({"alpha": 1} if agent != "ladder" else {})),
    )
    rewards = play(learner, 300, lambda t: None, lambda t: form(z[t]), lambda t, a: value(a))
    assert rewards > z[150:].max(axis=1).mean() - 0.03


@pytest.mark.parametrize(
    ("agent", "settings", "probabilities"),
    [
        ("ladder", {}, [0.25] * 4),
        ("ladder", {"levels": 2}, [0.25] * 4),
        ("uniform", {}, [0.25] * 4),
        ("lin-ucb", {"ties": "random"}, [0.25] * 4),
        ("lin-ucb", {}, [1, 0, 0, 0]),
    ],
)
def test_coba_gets_the_true_probability_on_ties(agent, settings, probabilities):
    learner, actions = CobaLearner(agent, **settings), list("abcd")
    assert [learner.score((1, 2), actions, a) for a in actions] == pytest.approx(probabilities)
    drawn = [learner.predict((1, 2), actions) for _ in range(2000)]
    assert [probability for _, probability in drawn] == pytest.approx([probabilities[0]] * 2000)
    shares = [np.mean([action == a for action, _ in drawn]) for a in actions]
    assert shares == pytest.approx(probabilities, abs=0.04)
    assert learner.score((1, 2), actions, "e") == 0


def test_coba_evaluates_it_on_a_log():
    task = coba.Environments.from_linear_synthetic(4000, n_actions=3, n_action_features=0)
    ours, uniform = late_rewards(task.logged(coba.RandomLearner()), coba.RejectionCB())
    assert ours > uniform + 0.05


def test_coba_in_batches():
    task = coba.Environments.from_linear_synthetic(2000, n_actions=5)
    result = coba.Experiment(task.batch(5), CobaLearner()).run(quiet=True)
    assert np.mean(result.interactions["reward"][-300:]) > late_rewards(task)[1] + 0.05


@pytest.mark.parametrize("agent", AGENTS)
def test_coba_takes_wide_contexts_and_any_number_as_a_label(agent):
    learner, context = CobaLearner(agent), {f"word{i}": 1 for i in range(5000)}
    assert play(learner, 4, lambda t: context, lambda t: [1.0, np.inf], lambda t, a: 1) == 1


def test_coba_keeps_the_features_of_a_logged_action_that_looks_one_hot():
    actions, scored, unscored = [(1, 1), (1, 0), (0, 1)], CobaLearner(), CobaLearner()
    for action in actions * 20:
        scored.score(None, actions, action)
        for learner in (scored, unscored):
            learner.learn(None, action, action[0] - action[1])
    assert unscored.score(None, actions, (1, 1)) == scored.score(None, actions, (1, 1))


def test_cobas_params_tell_learners_apart():
    assert CobaLearner("lin-ucb", 3, 5, 16, alpha=1).params == {
        "family": "mlmdp-lin-ucb", "seed": 3, "n_actions": 5, "buckets": 16, "alpha": 1
    }  # fmt: skip


def test_coba_says_what_it_cannot_take():
    learner = CobaLearner("lin-ucb")
    assert learner.predict(None, ["a", "b"])[0] in "ab"
    assert learner.predict(None, ["b"]) == ("b", 1)
    with pytest.raises(ValueError, match="n_actions"):
        learner.predict(None, ["c"])
    with pytest.raises(ValueError, match="did you mean"):
        CobaLearner(alhpa=1)
    with pytest.raises(ValueError, match="offer some"):
        CobaLearner().predict(None, [])


def test_river_on_a_log(random):
    river = pytest.importorskip("river.bandit")
    history = [
        (["a", "b"], {"x": x, "kind": "text"}, arm, (x > 0) == (arm == "a"))
        for x, arm in zip(random.normal(size=2000), random.choice(["a", "b"], 2000), strict=True)
    ]
    policy = adapters.RiverPolicy(seed=0)
    total, used = river.evaluate_offline(policy, history)
    assert 900 < used < 1100 and total.get() > 0.9 * used
    assert policy.bandit.rank({"x": -1}, ["a", "b"]) == ["b", "a"]
    assert pickle.loads(pickle.dumps(policy)).bandit.rank({"x": -1}, ["a", "b"]) == ["b", "a"]
    with pytest.raises(TypeError, match="reward"):
        policy.update("a", 37.0, None)
    assert policy.clone().bandit.probabilities({"x": -1}, ["a", "b"])["a"] == pytest.approx(0.5)


def test_river_selects_a_model(random):
    pytest.importorskip("river")
    from river import dummy, linear_model, metrics, model_selection, stats

    models = [dummy.StatisticRegressor(stats.Mean()), linear_model.LinearRegression()]
    policy = adapters.RiverPolicy(seed=0, burn_in=20)
    selector = model_selection.BanditRegressor(models, metrics.MAE(), policy).clone()
    for x in random.normal(size=600):
        selector.learn_one({"x": x}, 3 * x)
    assert selector.policy.bandit.rank(None, [0, 1]) == selector.policy.ranking == [1, 0]
    assert 20 <= selector.policy._counts[0] < 200
    with pytest.raises(ValueError, match="R2 does not score a single prediction"):
        model_selection.BanditRegressor(models, metrics.R2(), policy)


def test_river_on_its_own_task():
    river = pytest.importorskip("river.bandit")
    policies = [adapters.RiverPolicy(seed=0), river.RandomPolicy(seed=0)]
    env = gymnasium.make("river_bandits/KArmedTestbed-v0", disable_env_checker=True)
    steps = pd.DataFrame(river.evaluate(policies, env, None, 3, seed=0))
    ours, uniform = steps.groupby("policy_idx")["reward"].mean()
    assert ours > uniform + 0.8


def test_importing_every_name_gives_the_adapters_whose_packages_are_installed():
    program = """
import sys
sys.modules["river"] = sys.modules["rlberry"] = None
from mlmdp.adapters import *
print(*(name for name in dir() if name[0].isupper()))
from mlmdp.adapters import RiverPolicy
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["BsuiteAgent"] * ("bsuite" not in ABSENT) + ["CobaLearner"]
    assert "install mlmdp-fast with its [river] extra" in done.stderr
