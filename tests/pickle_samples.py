"""One object of every class that a program can pickle, and what it must still do when loaded.

`python tests/pickle_samples.py FOLDER` adds the samples that the folder's classes.pickle and
classes.json lack. Those that an earlier release wrote stay as they are.
"""

import json
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import samples
from helpers import AGENTS, make, play

import mlmdp
from mlmdp._support.object_digests import Contents

POINTS = np.random.default_rng(2).uniform(-0.1, 0.1, (3, 4))


class Sample(NamedTuple):
    """`use` gives plain data. `needs` is a package without which the object cannot exist.

    `promised` takes the recorded data, and gives the part that every later release must repeat.
    """

    make: Callable
    use: Callable
    needs: str | None = None
    promised: Callable = lambda recorded: recorded


def trained(cls, **settings):
    play(agent := make(cls, **settings), 12)
    return agent


def going_on(agent):
    return play(agent, 10, seed=1)


def on_cart_pole(cls):
    """Fitted Q-iteration, which release 0.2.0 pickled as a `LadderUCB`."""
    features = samples.Adaptive([-1] * 4, [1] * 4, 2, 8)
    agent = cls(features, 40, stationary=True, levels=2, seed=0)
    mlmdp.run(agent, samples.pole(), 12, seed=0)
    return agent


def frozen_play(agent):
    frozen = agent.frozen()
    return [agent.stored, *(frozen.act(x) for x in POINTS)]


def frozen_play_then_more(agent):
    found = frozen_play(agent)
    steps = mlmdp.run(agent, samples.pole(), 3, seed=1).steps
    assert agent.stored == found[0] + steps
    return found


def seeded(env):
    env.reset(seed=0)
    return env


def table():
    return mlmdp.tables.LabelledTable(samples.TABLE, "shape", linear=True)


def table_model():
    agent = mlmdp.make_agent("ladder", env := table(), 0, levels=1)
    mlmdp.run(agent, env, 30, seed=0)
    return agent


def chosen_features(env):
    return mlmdp.make_agent("ladder", env, 0).features


def cells():
    return samples.cells_ladder().features


def estimates(features, learned, *others):
    agent = mlmdp.LinUCB(features)
    agent.learn(learned, 0, 1.0)
    return [agent.explain(obs).estimates[0] for obs in others]


def coba_learner(*arguments, **settings):
    learner = mlmdp.adapters.CobaLearner(*arguments, **settings)
    for x in samples.CONTEXTS.tolist():
        learner.learn(x, learner.predict(x, ["a", "b"])[0], float(x[0] > 0))
    return learner


def coba_scores(learner):
    return [learner.score(x, ["a", "b"], "a") for x in samples.CONTEXTS[:3].tolist()]


def reference_bandit():
    samples.serve(bandit := mlmdp.reference.Bandit(half_life=500, seed=0), 12)
    return bandit


def probabilities_then_more(bandit):
    """It must go on learning, but does so by today's rules."""
    before = samples.probabilities(bandit)
    samples.serve(bandit, 60, seed=1)
    assert samples.probabilities(bandit) != before
    return np.ravel(before).tolist()


def river_policy():
    policy = mlmdp.adapters.RiverPolicy(seed=0)
    for t in range(12):
        policy.update("ab"[t % 2], {"x": t}, t % 3)
    return policy


def replayed():
    return mlmdp.tables.replay(np.ones((300, 1)), [0, 1] * 150, [1, 0, 1] * 100)


def evaluated():
    env = mlmdp.envs.riverswim(horizon=4)
    return mlmdp.run(mlmdp.make_agent("lsvi-ucb", env, 0), env, 6, 0, evaluate_every=3)


def noisy_mdp():
    moves = [[[1, 0], [0.99, 0.01]], [[0, 0], [0, 0]]]
    return seeded(mlmdp.envs.FiniteMDP(moves, [[-1, 5], [0, 0]], 9, noise=0.5, terminal=[1]))


SAMPLES = {
    **{
        f"{module.__name__}.{cls.__name__}": Sample(
            lambda cls=cls, module=module: trained(getattr(module, cls.__name__)),
            (lambda agent: agent.stored) if cls is mlmdp.LadderUCB else going_on,
        )
        for module in (mlmdp, mlmdp.reference)
        for cls in AGENTS
    },
    "Uniform": Sample(lambda: mlmdp.Uniform(4, 3, seed=0), going_on),
    "fitted Q-iteration": Sample(lambda: on_cart_pole(mlmdp.LadderUCB), frozen_play_then_more),
    "its reference": Sample(lambda: on_cart_pole(mlmdp.reference.LadderUCB), frozen_play_then_more),
    **{
        f"{module.__name__}.FittedQIteration": Sample(
            lambda module=module: on_cart_pole(module.FittedQIteration), frozen_play_then_more
        )
        for module in (mlmdp, mlmdp.reference)
    },
    "mlmdp.reference.Bandit": Sample(
        reference_bandit, probabilities_then_more, promised=lambda recorded: recorded[:6]
    ),
    "a table's model": Sample(table_model, samples.initials),
    "a Box's features": Sample(
        lambda: chosen_features(samples.pole()), lambda features: estimates(features, *POINTS * 9)
    ),
    "a discrete Box's features": Sample(
        cells, lambda features: estimates(features, [2], [2.2], [3])
    ),
    "Choice": Sample(
        lambda: mlmdp.Bandit(seed=0).choose({}, ["a"]), lambda choice: choice._asdict()
    ),
    "Policy": Sample(lambda: samples.learned_policy().agent, samples.drinks_chosen),
    "offline.Policy": Sample(
        lambda: samples.offline_policies()[1], lambda policy: policy.act_batch(range(16)).tolist()
    ),
    "offline.Decision": Sample(lambda: samples.offline_policies()[1].explain(14), str),
    "an agent that started from a log": Sample(samples.guided_ladder, samples.guided_play),
    "Replay": Sample(replayed, lambda result: [result.rows, result.used, result.agent.stored]),
    "a pooled SupLSVIUCB": Sample(
        lambda: trained(mlmdp.SupLSVIUCB, stationary=True, replan_growth=0.2), going_on
    ),
    "a Result with evaluations": Sample(
        evaluated, lambda result: [result.best.stored, *result.evaluations["mean_return"]]
    ),
    "a noisy FiniteMDP": Sample(noisy_mdp, samples.go_on),
    "Diagnosis": Sample(
        lambda: mlmdp.diagnose(mlmdp.envs.linear(horizon=2, eps_mis=0.3), episodes=300),
        lambda report: [*report.eps_mis, report.loss, *report.places["misfit"], len(str(report))],
    ),
    "LabelledTable": Sample(table, samples.go_on),
    "textbook_riverswim": Sample(
        lambda: seeded(mlmdp.envs.textbook_riverswim(3, 4)), samples.go_on
    ),
    "trap": Sample(lambda: seeded(mlmdp.envs.trap(40)), samples.go_on),
    "CobaLearner": Sample(coba_learner, coba_scores, "coba"),
    "CobaLearner, lin-ucb": Sample(lambda: coba_learner("lin-ucb"), coba_scores, "coba"),
    "RiverPolicy": Sample(
        river_policy, lambda policy: policy.bandit.probabilities({"x": 3}, ["a", "b"]), "river"
    ),
}


def class_digests():
    """A checkpoint knows an environment by what it holds, down to the names of our classes."""
    corner = np.float32([4.8, np.inf, 0.41887903, np.inf])
    held = {
        "a table's rows": table()._rows,
        "a finite MDP's sampler": mlmdp.envs.riverswim()._model,
        "the trap's sampler": mlmdp.envs.trap(40)._model,
        "a Box's features": samples.Adaptive(-corner, corner, 2),
        "a discrete Box's features": cells(),
        "Choice": SAMPLES["Choice"].make(),
        **{cls.__name__: cls for cls in (*AGENTS, mlmdp.Bandit, mlmdp.tables.LabelledTable)},
        "a table's features": type(chosen_features(table())),
        "fitted Q-iteration": type(mlmdp.make_agent("ladder", samples.pole())),
    }
    return {name: Contents({"": value}).parts for name, value in held.items()}


def write(folder):
    pickles, expected = {}, {"digests": class_digests()}
    if (folder / "classes.pickle").exists():
        pickles = pickle.loads((folder / "classes.pickle").read_bytes())
        expected = json.loads((folder / "classes.json").read_text())
    for name, sample in SAMPLES.items():
        if name not in pickles:
            # Each is pickled apart, so that a missing package keeps only its own from loading.
            pickles[name] = pickle.dumps(sample.make())
            expected[name] = sample.use(pickle.loads(pickles[name]))
    (folder / "classes.pickle").write_bytes(pickle.dumps(pickles))
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items())
    (folder / "classes.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
