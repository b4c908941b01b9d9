"""Each adapter inside its package's own loop. rlberry's is in tests/rlberry_adapter/."""

import coba
import numpy as np
import pytest
from bsuite.baselines import experiment
from bsuite.environments import bandit, cartpole, catch, deep_sea

from mlmdp.adapters import BsuiteAgent, CobaLearner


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


def test_coba_says_what_it_cannot_take():
    learner = CobaLearner()
    assert learner.predict(None, ["a", "b"])[0] in "ab"
    assert learner.predict(None, ["b"]) == ("b", 1)
    with pytest.raises(ValueError, match="n_actions"):
        learner.predict(None, ["c"])
    with pytest.raises(ValueError, match="did you mean"):
        CobaLearner(alhpa=1)


@pytest.mark.parametrize(
    ("make", "horizon", "episodes", "least"),
    [
        (lambda: bandit.SimpleBandit(mapping_seed=0), 1, 300, 0.95),
        (lambda: deep_sea.DeepSea(8, seed=0, mapping_seed=0), 8, 200, 0.98),
        (lambda: catch.Catch(seed=0), 9, 500, 0.9),
        (lambda: cartpole.Cartpole(seed=0, max_time=0.3), 31, 30, 29),
    ],
)
def test_bsuite(make, horizon, episodes, least):
    env = make()
    agent = BsuiteAgent(env.observation_spec(), env.action_spec(), horizon)
    experiment.run(agent, env, episodes)
    rewards, step = [], env.step

    def recording(action):
        rewards.append(step(action))
        return rewards[-1]

    env.step = recording
    experiment.run(agent, env, 20)
    assert np.sum([timestep.reward for timestep in rewards]) / 20 >= least
