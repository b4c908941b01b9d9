"""The core agrees with the reference implementations, and `verify` notices when it does not."""

import inspect

import numpy as np
import pytest
from helpers import AGENTS, EPISODIC, make, play, unit_rows

import mlmdp
from mlmdp import reference
from mlmdp._runs.verify_cases import NoisyFeatures
from mlmdp.features import Dense, Fourier, Function, OneHot, PerAction, Table


def case(kind, horizon):
    task = mlmdp.envs.linear(n_states=3, n_actions=3, d=3, horizon=horizon, eps_mis=0.05, seed=2)
    return {
        "table": (Table(task.features), task),
        "dense, repeating": (Dense(3), task),
        "dense": (Dense(3), NoisyFeatures(task)),
        "per-action, repeating": (Function(lambda s: task.features[s, 0], PerAction(3, 3)), task),
        "per-action": (PerAction(3, 3), NoisyFeatures(task, per_action=True)),
        "one-hot": (OneHot(3, 3), task),
    }[kind]


class CountingReference(reference.SupLSVIUCB):
    eliminated = exploited = 0

    def explain(self, obs, step=0, mask=None):
        seen = super().explain(obs, step, mask)
        self.eliminated += (seen.phases < min(seen.phase, self.levels)).any()
        self.exploited += seen.phase == self.levels + 1
        return seen


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [None, 0.1])
@pytest.mark.parametrize(
    "kind", ["dense", "dense, repeating", "per-action", "per-action, repeating", "one-hot"]
)
def test_sup_lsvi_ucb_for_thousands_of_episodes(kind, alpha):
    features, env = case(kind, 2)
    settings = {"horizon": 2, "eps_tol": features.d**0.5 / 16, "alpha": alpha}
    ref = CountingReference(features, **settings)
    assert mlmdp.verify(mlmdp.SupLSVIUCB(features, **settings), env, 2000, twin=ref) is None
    if alpha is not None:
        assert ref.eliminated > 100
        assert ref.exploited > 20


@pytest.mark.parametrize("half_life", [None, 9])
@pytest.mark.parametrize(("features", "horizon"), [(Dense(3), 1), (Dense(3), 3), (OneHot(9, 3), 3)])
def test_the_ladder_with_outliers_in_rewards_and_columns(features, horizon, half_life, random):
    settings = {"levels": 4, "seed": 0, "half_life": half_life, "stationary": True}
    pair = [package.LadderUCB(features, horizon, **settings) for package in (mlmdp, reference)]
    for t in range(400):
        size = [1, 3, 0.1, 1][t // 10 % 4] * np.array([1, 1 + 5000 * (t > 70), t % 7 == 6 < t - 40])
        obs = random.integers(9) if features.n_actions else size * random.normal(size=(3, 3))
        step, reward = t % horizon, {20: 40, 90: 30, 150: -99}.get(t, -1.0 - random.integers(3))
        following = None if (step == 2 and t % 4 == 0) or t == 301 else obs
        for agents in (pair, [agent.frozen() for agent in pair] if t % 20 == 1 else []):
            for found in zip(*(agent.explain(obs, step) for agent in agents), strict=True):
                np.testing.assert_allclose(*found, 1e-6, 1e-6)
        for agent in pair:
            agent.learn(obs, t % 2, reward, following, step)


@pytest.mark.parametrize("ending", [False, True])
def test_the_ladders_minimum_visits(ending, random):
    """State 2 is never seen, so minimum visits apply, unless only ending an episode pays."""
    settings = {"levels": 3, "stationary": True, "replan_growth": 0.2}
    pair = [package.LadderUCB(OneHot(3, 16), 2, **settings) for package in (mlmdp, reference)]
    for agent in pair:
        agent.learn(1, 0, 1.0, None if ending else 1, 0)
    for t in range(900):
        action = min(int(t**0.5), 15) if t % 25 == 0 else 0
        for agent in pair:
            agent.learn(0, action, float(not ending and t % 50 == 1), 0, 0)
        if t % 5 == 0:
            for found in zip(*(agent.explain(0) for agent in pair), strict=True):
                np.testing.assert_allclose(*found, 1e-6, 1e-6)


def test_the_ladder_on_a_chain():
    env = mlmdp.envs.textbook_riverswim(9, 4)
    assert (
        mlmdp.verify(mlmdp.make_agent("ladder", env, 0, levels=4, replan_growth=0.1), env, 400)
        is None
    )


@pytest.mark.parametrize("cls", AGENTS)
def test_the_standard_cases(cls, cli):
    done = cli("verify", "--agent", cls._spec.name, "--episodes", 40)
    assert (done.status, done.out.count(": ok")) == (0, 8 + 6 * cls._spec.adapts)


@pytest.mark.slow
def test_the_standard_cases_in_full(cli):
    done = cli("verify")
    assert (done.status, done.out.count(": ok")) == (0, 8 * len(AGENTS) + 21)


@pytest.mark.parametrize("cls", [*AGENTS, mlmdp.FittedQIteration])
def test_signatures_are_the_same(cls):
    def parameters(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    ref = getattr(reference, cls.__name__)
    for name in ("__init__", "act", "learn", "act_batch", "learn_batch", "explain"):
        assert parameters(getattr(ref, name)) == parameters(getattr(cls, name))


@pytest.mark.parametrize(
    "features",
    [
        Dense(18),
        *(pytest.param(x, marks=pytest.mark.slow) for x in (PerAction(18, 4), OneHot(3, 4))),
    ],
    ids=repr,
)
@pytest.mark.parametrize("cls", AGENTS)
def test_masks_early_ends_late_feedback_and_other_actions(cls, features, random):
    extra = {"reward_range": (-1, 2)} if cls in EPISODIC[:3] else {}
    extra |= {"eps_tol": 0.9} if "Sup" in cls.__name__ else {}
    core, ref = (
        make(c, features, ties="random", **extra) for c in (cls, getattr(reference, cls.__name__))
    )

    def state():
        n = features.n_actions or random.integers(1, 6)
        mask = random.random(n) < 0.8
        mask[random.integers(n)] = True
        if isinstance(features, OneHot):
            return random.integers(3), mask
        shape = (18,) if features.n_actions else (n, 18)
        return unit_rows(random, *shape) * 0.2 + 0.8 * np.eye(18)[random.integers(2)], mask

    waiting = []
    for t in range(360):
        step, (obs, mask) = t % core.horizon, state()
        action = core.act(obs, step, mask)
        assert action == ref.act(obs, step, mask)
        for ours, theirs in zip(
            core.explain(obs, step, mask), ref.explain(obs, step, mask), strict=True
        ):
            np.testing.assert_allclose(ours, theirs, 1e-6, 1e-7)
        if random.random() < 0.2:
            action = random.choice(np.flatnonzero(mask))
        following, next_mask = state() if random.random() < 0.8 else (None, None)
        waiting.append((obs, action, random.uniform(-1, 2), following, step, mask, next_mask))
        while waiting and random.random() < 0.6:
            transition = waiting.pop(random.integers(len(waiting)))
            core.learn(*transition)
            ref.learn(*transition)
    assert 0 < core.stored == ref.stored
    np.testing.assert_allclose(core.gram(), ref.gram()[-len(core.gram()) :], atol=1e-9)
    assert (core.counts == ref.counts[:, -core.counts.shape[1] :]).all()


@pytest.mark.parametrize("cls", AGENTS)
def test_frozen_agents(cls):
    pair = [make(c) for c in (cls, getattr(reference, cls.__name__))]
    assert play(pair[0], 80) == play(pair[1], 80)
    assert play(pair[0].frozen(), 30, seed=1) == play(pair[1].frozen(), 30, seed=1)


@pytest.mark.parametrize("name", ["ladder", "lsvi-ucb"])
def test_fourier_features_on_a_real_task(name):
    env = mlmdp.envs.make("CartPole-v1", horizon=15)
    space = env.observation_space
    features = Fourier(space.low, space.high, 2, p=16)
    agent = mlmdp.make_agent(name, env, seed=0, features=features, stationary=True)
    assert mlmdp.verify(agent, env, 25) is None


def plant_in_weights(ref):
    rounding = ref._round
    ref._round = lambda fit: rounding(fit)._replace(weights=rounding(fit).weights + 1e-4)


@pytest.mark.parametrize(
    ("plant", "what"),
    [
        (plant_in_weights, "weights"),
        (lambda ref: setattr(ref, "_threshold", lambda phase: 2.1**-phase), "phase"),
        (lambda ref: setattr(ref, "_project", lambda step, values: values), "value"),
        (lambda ref: setattr(ref, "_random_ties", True), "action"),
    ],
)
def test_a_planted_fault_is_found_and_named(plant, what):
    features, env = case("one-hot", 2)
    ref = reference.SupLSVIUCB(features, 2, seed=0)
    plant(ref)
    difference = mlmdp.verify(mlmdp.SupLSVIUCB(features, 2), env, 300, twin=ref)
    assert difference.what.startswith(what)


def test_the_command_fails_when_rounding_goes_the_wrong_way(cli, monkeypatch):
    monkeypatch.setattr(
        "mlmdp.reference._sup_lsvi_ucb.round_up", lambda x, grid: grid * np.floor(x / grid)
    )
    done = cli("verify", "linear", "--set", "eps_tol=0.5", "--episodes", 20)
    assert done.status == 1
    assert "first difference in" in done.out
