"""The runs behind the files in formats/. `python tests/samples.py FOLDER` writes a release's.

FOLDER/expected.json records what that release made of
each file, and test_formats.py holds later ones to it.
"""

import contextlib
import json
import pickle
import signal
import sys
import warnings
from pathlib import Path
from unittest import mock

import episode_logs
import gymnasium as gym
import numpy as np
import pandas as pd
from helpers import figures, play

import mlmdp
from mlmdp._cli import main
from mlmdp._runs.checkpoint import Checkpoint
from mlmdp.features import Fourier, Function, OneHot, PerAction, Table
from mlmdp.features._boxes import Adaptive

TABLE = Path(__file__).with_name("formats") / "shapes.csv"
CUSTOMERS = TABLE.with_name("customers.csv")  # the first release took it otherwise
CALLS = TABLE.with_name("calls.csv")  # with an outlier, an index, durations and errors
COMMANDS = {
    "calls": [str(CALLS), "--label", "outcome", "--linear"],
    "customers": [str(CUSTOMERS), "--label", "stays"],
    "box": ["MountainCar-v0", "--horizon", "3", "--episodes", "300"],
    "table": [str(TABLE), "--label", "shape"],
    "lake": ["FrozenLake-v1", "--agent", "lsvi-ucb", "--horizon", "6", "--episodes", "900"],
}
# Gymnasium 0.29 describes FrozenLake otherwise, which makes it another task.
SAME_LAKE = gym.__version__ >= "1"
CONTEXTS = np.random.default_rng(0).normal(size=(12, 3)) * [1, 30, 0.1]


def pole():
    return gym.make("CartPole-v1", max_episode_steps=40)


def wrapped_run(**options):
    """An environment that its name does not describe."""
    env = gym.wrappers.TransformReward(pole(), lambda reward: reward / 2)
    agent = mlmdp.Uniform(PerAction(4, 2), 40, seed=0)
    return mlmdp.run(agent, env, 900, seed=0, **options)


def frozen_return(agent):
    return mlmdp.run(agent.frozen(), pole(), 30, seed=1).mean_return


def box_ladder():
    corner = np.array([2.4, 2, 0.21, 2])
    features = Fourier(-corner, corner, 2, p=15)
    agent = mlmdp.make_agent("ladder", pole(), 0, features=features, levels=2)
    mlmdp.run(agent, pole(), 150, seed=0)
    return agent


def pole_estimates(agent):
    return [agent.explain(x).estimates.tolist() for x in np.eye(4) / 10]


def adaptive_ladder():
    features = Adaptive([-1] * 4, [1] * 4, 2, 8)
    agent = mlmdp.make_agent("ladder", pole(), 0, features=features, levels=3)
    mlmdp.run(agent, pole(), 100, seed=0)
    return agent


def sparse_ladder():
    """Its points are sparse, its linear features are shared, and it is seeking novelty."""
    agent = mlmdp.FittedQIteration(Adaptive([0] * 40, [1] * 40, 2, 8, 9), 3, seed=0, discount=0.8)
    for i, point in enumerate(points := np.eye(40)[:30]):
        agent.learn(point, i % 2, -1.0, points[i - 1], i % 3)
    agent.act(points[0])
    return agent


def sparse_estimates(agent):
    return [agent.explain(point).estimates.tolist() for point in np.eye(40)[::13]]


def cells_ladder():
    """With listed actions. Its fourth is (0, -1), and pays best."""
    env = gym.Wrapper(pole())
    env.observation_space = gym.spaces.Box(1, 3, (1,), int)
    env.action_space = gym.spaces.Box(-1, 1, (2,))
    agent = mlmdp.make_agent("ladder", env, 0, horizon=2)
    agent.learn_batch([[2]] * 9, range(9), np.eye(9)[3], None, 1)
    return agent


def bandit_ladder():
    random, agent = np.random.default_rng(1), mlmdp.LadderUCB(PerAction(3, 4), levels=4, seed=0)
    slopes = random.normal(size=(4, 3))
    for x in random.normal(size=(3000, 3)) * [1, 30, 0.1]:
        action = agent.act(x)
        agent.learn(x, action, 5 + slopes[action] @ x + random.normal())
    return agent


def estimates(agent):
    return [agent.explain(x).estimates.tolist() for x in CONTEXTS]


def initials(model, table=TABLE):
    return "".join(label[0] for label in mlmdp.tables.predict(model, table))


def drinks():
    """A log whose best policy is not linear, and in which only members got milk."""
    random = np.random.default_rng(0)
    age, member = random.uniform(18, 80, 600).round(), random.random(600) < 0.5
    drink = np.array(["tea", "cola", "milk"])[random.integers(2 + member)]
    liked = np.where(member, "milk", np.where(abs(age - 50) < 15, "tea", "cola"))
    return {"age": age, "member": member, "drink": drink, "liked": drink == liked}


def learned_policy():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "milk was never tried")
        return mlmdp.tables.evaluate(drinks(), "drink", "liked")


def drinks_chosen(policy):
    rows = {"age": [*range(20, 80, 5)] * 2, "member": [False] * 12 + [True] * 12}
    return "".join(label[0] for label in mlmdp.tables.predict(policy, rows))


def offline_policies():
    """On coordinates with a recipe, and on a table of states."""
    frame = episode_logs.table(40)
    report = mlmdp.tables.evaluate(frame, "offer", "profit", episode="customer", step="week")
    lake, random = gym.make("FrozenLake-v1"), np.random.default_rng(0)
    return report, mlmdp.offline.fit(episode_logs.play(lake, lambda *_: random.integers(4), 300))


def offers_chosen(policy):
    """Each action's first letter, and the estimates in one state."""
    rows = pd.DataFrame(
        {"week": [1, 2, 3, 4] * 3, "loyalty": np.repeat([0, 2, 4], 4), "town": "Bern"}
    )
    initials = "".join(label[0] for label in mlmdp.tables.predict(policy, rows))
    return [initials, *policy.explain([2, "Genf"], 1).estimates.round(6).tolist()]


def guided_ladder():
    env = mlmdp.envs.riverswim()
    agent = mlmdp.make_agent("ladder", env, 0, log=episode_logs.play(env, lambda *_: 1, 20))
    mlmdp.run(agent, env, 10, 0)
    return agent


def guided_play(agent):
    return [
        agent.stored,
        round(agent._guide.share, 9),
        *agent.frozen().act_batch(range(6)).tolist(),
    ]


def write_offline(folder):
    report, on_states = offline_policies()
    report.agent.save(folder / "sales.policy")
    on_states.save(folder / "lake.policy")
    guided_ladder().save(folder / "guided.ladder")
    return {
        "sales.policy": offers_chosen(report.agent),
        "lake.policy": on_states.act_batch(range(16)).tolist(),
        "guided.ladder": guided_play(guided_ladder()),
    }


class Counting:
    """An agent of the user's own. Its checkpoint knows this code, which must stay as it is."""

    seen = 0

    def act(self, obs, step, mask):
        return self.seen // 7 % 2

    def learn(self, *transition):
        self.seen += 1


def evaluated_run(name, **options):
    env = mlmdp.envs.textbook_riverswim(3, 4)
    agent = Counting() if name == "own" else mlmdp.make_agent("lsvi-ucb", env, 0)
    result = mlmdp.run(agent, env, steps=80, seed=0, evaluate_every=3, **options)
    return [result.steps, result.regret, *result.evaluations["mean_return"]]


def write_evaluated(folder):
    for name in ("evaluated", "own"):
        path = folder / f"{name}.checkpoint"
        evaluated_run(name, checkpoint=path, callback=lambda progress: progress.episode == 10)
    return {f"{name}.checkpoint": evaluated_run(name) for name in ("evaluated", "own")}


def to_pickle():
    """One of each kind of object that a program can hold."""
    env, trap = mlmdp.envs.linear(3, 2, 2, 2), mlmdp.envs.trap(40)
    table = mlmdp.tables.LabelledTable(TABLE, "shape")
    agent, plain = mlmdp.make_agent("lsvi-ucb", env, 0), mlmdp.reference.LSVIUCB(4, 3, seed=1)
    other = mlmdp.reference.LSVIUCB(agent.features, 2, alpha=7)
    play(plain, 3)
    for started in (trap, table):
        mlmdp.run(mlmdp.make_agent("uniform", started, 0), started, 15, seed=0)
    return {
        "difference": mlmdp.verify(mlmdp.make_agent("lsvi-ucb", env), env, 5, twin=other),
        "result": mlmdp.run(agent, env, 10, seed=0),
        "explanation": agent.explain(0),
        "features": [
            PerAction(2, 2), OneHot(2, 2), Table(env.features), Fourier([0], [1], 2, p=3),
            Function(abs, 2),
        ],
        "replay": mlmdp.tables.replay(np.ones((9, 1)), [0, 1, 1] * 3, [1, 0, 1] * 3),
        "reference": plain,
        "linear": env,
        "trap": trap,
        "table": table,
    }  # fmt: skip


def go_on(env):
    """The figures of a run that starts where the environment is."""
    return figures(mlmdp.run(mlmdp.make_agent("lsvi-ucb", env, 0), env))


def drive(learner, agent, episodes):
    """Train a coba learner and a bsuite agent, and give the choices that they made."""
    from bsuite.environments.catch import Catch

    chosen, env = [], Catch(3, 3, seed=0)
    for x in CONTEXTS[:episodes].tolist():
        chosen.append(learner.predict(x, ["a", "b"])[0])
        learner.learn(x, chosen[-1], float((x[0] > 0) == (chosen[-1] == "a")))
        now = env.reset()
        while not now.last():
            chosen.append(agent.select_action(now))
            agent.update(now, chosen[-1], now := env.step(chosen[-1]))
    return chosen


def adapters():
    from bsuite.environments.catch import Catch

    specs = Catch(3, 3).observation_spec(), Catch(3, 3).action_spec()
    return (
        mlmdp.adapters.CobaLearner("lin-ucb", alpha=0.5),
        mlmdp.adapters.BsuiteAgent(*specs, 2, "lsvi-ucb", reward_range=(-1, 1)),
    )


def serve(bandit, rounds, seed=0):
    """Play a `Bandit` on values of every kind, and give its choices."""
    random, choices = np.random.default_rng(seed), []
    for t in range(rounds):
        age, device, tag, noise = (random.random(4) * [80, 2, 30, 1]).tolist()
        context = {"age": age, "device": ["mobile", "desktop"][int(device)], "visitor": f"v{t}"}
        context |= {"tags": [f"t{int(tag)}", "all"], "visits": t % 5} if t % 3 == 2 else {}
        offer = {"tea": {"price": 2, "hot": True}, "cola": {"price": 3}, "milk": {"price": 1}}
        choices.append(bandit.choose(context, offer))
        liked = choices[-1].action == ("tea" if age > 40 else "cola")
        bandit.learn(context, choices[-1].action, noise < 0.2 + 0.6 * liked)
    return choices


def served_bandit():
    serve(bandit := mlmdp.Bandit(half_life=500, seed=0), 40)
    return bandit


def shoppers(n=300):
    """A log in which the best drink depends on a tag, an embedding and a product of two numbers."""
    random = np.random.default_rng(0)
    x, y, taste = random.normal(size=(3, n)).round(2)
    embeddings = (np.outer(taste, np.cos(np.arange(17))) + np.sin(np.arange(17))).round(6)
    tags, tea = [["new"] if i % 3 else ["member"] for i in range(n)], random.random(n) < 0.5
    reward = (2 * tea - 1) * (x * y + taste + (np.arange(n) % 3 == 0))
    return {"x": x, "y": y, "taste": embeddings.tolist(), "tags": tags}, tea, reward


def bandit_with_embedding():
    """It has an embedding, a dot product, a pair, a tail and choices that await their rewards."""
    bandit, (contexts, tea, reward) = mlmdp.Bandit(seed=0, explore=0.1), shoppers(600)
    bandit.learn_batch(contexts, tea, reward)
    bandit.learn_batch(contexts | {"y": contexts["y"] + 2}, tea, reward, weights=[0.01] * 600)
    offer = {False: {"style": np.cos(np.arange(17))}, True: {"style": np.ones(17)}}
    for i, taste in enumerate(contexts["taste"][:12]):
        bandit.learn({"taste": taste}, bool(i % 2), reward[i], offer[bool(i % 2)])
    bandit.choose({"taste": contexts["taste"][0]}, offer)
    return bandit


def shoppers_estimates(bandit):
    rows = zip(*shoppers(3)[0].values(), strict=True)
    contexts = [{"x": x, "y": 3 * y, "taste": taste, "tags": tags} for x, y, taste, tags in rows]
    return np.ravel([bandit.explain(one, [False, True]) for one in contexts]).tolist()


def shoppers_policy():
    contexts, tea, reward = shoppers()
    return mlmdp.tables.evaluate(contexts, np.where(tea, "tea", "cola"), reward).agent


def shoppers_chosen(policy):
    return "".join(label[0] for label in mlmdp.tables.predict(policy, shoppers(40)[0]))


def probabilities(bandit):
    contexts = [{"age": age, "device": "mobile", "visits": 2, "tags": ["all"]} for age in (20, 60)]
    offer = {"tea": None, "cola": None, "juice": {"price": 4}}
    return [list(bandit.probabilities(context, offer).values()) for context in contexts]


@contextlib.contextmanager
def interrupted():
    """Press Ctrl-C after the first slice of a run that has a checkpoint."""
    update = Checkpoint.update

    def press(self, seconds):
        signal.raise_signal(signal.SIGINT)
        update(self, seconds)

    with mock.patch.object(Checkpoint, "update", press), contextlib.suppress(KeyboardInterrupt):
        yield


def write(folder):
    from mlmdp._runs import rollouts

    rollouts.SLICE_SECONDS = 0.0003
    expected = write_offline(folder) | write_evaluated(folder)
    agent = box_ladder()
    agent.save(folder / "box.ladder")
    expected["box.ladder"] = {"stored": agent.stored, "frozen_return": frozen_return(agent)}
    agent = adaptive_ladder()
    agent.save(folder / "adaptive.ladder")
    expected["adaptive.ladder"] = {"stored": agent.stored, "frozen_return": frozen_return(agent)}
    agent.frozen().save(folder / "frozen.ladder")
    expected["frozen.ladder"] = pole_estimates(agent.frozen())
    (agent := sparse_ladder()).save(folder / "sparse.ladder")
    expected["sparse.ladder"] = sparse_estimates(agent)
    cells_ladder().save(folder / "cells.ladder")
    agent = bandit_ladder()
    agent.save(folder / "bandit.ladder")
    expected["bandit.ladder"] = {"stored": agent.stored, "estimates": estimates(agent)}
    served_bandit().save(folder / "drinks.bandit")
    (folder / "bandit.pickle").write_bytes(pickle.dumps(served_bandit()))
    expected["drinks.bandit"] = probabilities(served_bandit())
    (report := learned_policy()).agent.save(folder / "drinks.policy")
    (folder / "evaluation.pickle").write_bytes(pickle.dumps(report))
    expected["drinks.policy"] = drinks_chosen(report.agent)
    expected["evaluation.pickle"] = str(report)
    (bandit := bandit_with_embedding()).save(folder / "shoppers.bandit")
    expected["shoppers.bandit"] = shoppers_estimates(bandit)
    (policy := shoppers_policy()).save(folder / "shoppers.policy")
    (folder / "policy.pickle").write_bytes(pickle.dumps(policy))
    expected["shoppers.policy"] = shoppers_chosen(policy)
    main(["run", *COMMANDS["table"], "--linear", "--save", str(folder / "shapes.model")])
    expected["shapes.model"] = initials(folder / "shapes.model")
    main(["run", *COMMANDS["calls"], "--save", str(folder / "calls.model")])
    expected["calls.model"] = initials(folder / "calls.model", CALLS)
    for path in sorted(set(folder.glob("*.agent")) - {folder / "ladder.agent"}):
        agent = mlmdp.load(path)
        expected[path.name] = {"stored": agent.stored, "actions": play(agent, 40, seed=1)}

    for name, command in COMMANDS.items():
        with interrupted():
            main(["run", *command, "--checkpoint", str(folder / f"{name}.checkpoint")])
    with interrupted():
        wrapped_run(checkpoint=folder / "wrapped.checkpoint")
    env = mlmdp.envs.make("FrozenLake-v1", 6)
    whole = mlmdp.run(mlmdp.make_agent("lsvi-ucb", env, 0), env, 900, 0)
    expected["lake.checkpoint"] = figures(whole)
    expected["wrapped.checkpoint"] = figures(wrapped_run())

    objects = to_pickle()
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    expected["objects.pickle"] = {
        "result": figures(objects["result"]),
        "reference": play(objects["reference"], 5, seed=1),
        **{name: go_on(objects[name]) for name in ("linear", "trap", "table")},
    }
    drive(*(pair := adapters()), 6)
    (folder / "adapters.pickle").write_bytes(pickle.dumps(pair))
    expected["adapters.pickle"] = drive(*pair, 12)
    study = mlmdp.compare("riverswim", ["uniform"], 2, 5)
    (folder / "comparison.pickle").write_bytes(pickle.dumps(study))
    expected["comparison.pickle"] = str(study)
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
