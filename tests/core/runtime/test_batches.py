"""Large batches prune actions and defer inversions, and must give what single calls give."""

import copy
import itertools

import numpy as np
import pytest
from helpers import make, snapshot, unit_rows

import mlmdp
from mlmdp.features import Fourier, PerAction
from mlmdp_fast.common import kernels


def trained(cls, x, random, n_actions=7, tried=7, noise=0.3, unit=1.0, **settings):
    agent = make(cls, PerAction(x.shape[1], n_actions), horizon=1, **settings)
    actions, slopes = random.integers(tried, size=len(x)), random.normal(size=(tried, x.shape[1]))
    means = (x * slopes[actions]).sum(axis=1) / abs(x).max()
    agent.learn_batch(x, actions, unit * (means + noise * random.normal(size=len(x))))
    return agent


def agrees(agent, x, masks=None):
    """Whether `act_batch` gives the actions of repeated `act`, and makes the same random draws."""
    control = copy.copy(agent)
    singly = [control.act(row, 0, None if masks is None else masks[i]) for i, row in enumerate(x)]
    return agent.act_batch(x, 0, masks).tolist() == singly and snapshot(agent) == snapshot(control)


def correlated(random, n, p):
    x = random.normal(size=(n, p)) @ (
        random.normal(size=(p, p)) / np.arange(1, p + 1)[:, None] ** 2
    )
    return x / np.linalg.norm(x, axis=1).max()


def factors(random, n, p):
    return random.normal(size=(n, 2)) @ random.normal(size=(2, p)) + random.normal(size=(n, p)) / 9


def autoregressive(random, n, p):
    lags = abs(np.arange(p) - np.arange(p)[:, None])
    return random.multivariate_normal(np.zeros(p), 0.95**lags, size=n)


def mixed_units(random, n, p):
    means = np.geomspace(3000, 1, p)
    return (factors(random, n, p) + means) * random.permutation(np.geomspace(1e-20, 1e20, p))


def one_hot_groups(random, n, p):
    """The last category of each group never occurs."""
    return np.eye(4)[random.choice(3, (n, p // 4), p=[0.8, 0.18, 0.02])].reshape(n, -1)


def borders(agent, x, random, outcome=None):
    """Rows on both sides of where the action, or another outcome, changes, at all distances."""
    outcome = outcome or agent.act
    low, high = x[:40].copy(), x[40:80].copy()
    first, found = [outcome(row) for row in low], []
    for _ in range(45):
        found.append(middle := (low + high) / 2)
        same = np.equal([outcome(row) for row in middle], first)[:, None]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return random.permutation(np.concatenate(found))


def thresholds(agent, x, random):
    """Rows on both sides of where some action's level changes."""
    return borders(agent, x, random, lambda row: hash(tuple(agent.explain(row).phases)))


def use_much(agent, x):
    """Act on so many rows that a frozen ladder computes its bounds on levels."""
    agent.act_batch(np.resize(x, (100_000, x.shape[1])))


@pytest.mark.parametrize("kernel", kernels.available())
@pytest.mark.parametrize("draw", [unit_rows, correlated])
@pytest.mark.parametrize("kind", ["LinUCB", "frozen LinUCB", "frozen LadderUCB"])
def test_actions_are_those_of_act_even_very_near_a_tie(kind, draw, kernel, random, use_kernel):
    x = draw(random, 3000, 11)
    use_kernel(kernel)
    agent = trained(getattr(mlmdp, kind.split()[-1]), x, random, ties="random")
    agent = agent.frozen() if "frozen" in kind else agent
    assert agrees(agent, borders(agent, x, random))
    assert agrees(agent, x[:603], (random.random((603, 7)) < 0.4) | np.eye(7, dtype=bool)[0])


def test_the_bonus_alone_decides(random):
    x = correlated(random, 3000, 11)
    agent = trained(mlmdp.LinUCB, x, random, unit=0.0, ridge=1e-3, ties="random")
    assert agrees(agent, borders(agent, x, random))


@pytest.mark.parametrize("n", [80, 400, 1500])
def test_a_frozen_ladder_scores_rows_of_any_length_at_their_own_levels(n, random):
    agent = trained(mlmdp.LadderUCB, unit_rows(random, n, 3), random, noise=3).frozen()
    x = unit_rows(random, 2000, 3) * np.geomspace(0.3, 30, 2000)[:, None]
    assert len({phase for row in x[::20] for phase in agent.explain(row).phases}) > 1
    assert agrees(agent, x)
    use_much(agent, x)
    assert agrees(agent, x)
    assert agrees(agent, random.permutation(x))


@pytest.mark.parametrize("logged", ["uniformly", "unequally", "by context"])
@pytest.mark.parametrize("draw", [correlated, factors, autoregressive, mixed_units, one_hot_groups])
def test_a_frozen_ladder_finds_its_levels_however_columns_are_related(draw, logged, random):
    x = draw(random, 3000, 12)
    deviations = x - x.mean(axis=0)
    means = deviations / (x.std(axis=0) + 1e-30) @ random.normal(size=(12, 7)) / 9
    logits = {"uniformly": 0, "unequally": -np.arange(7) * 1.5, "by context": 9 * means}[logged]
    actions = (logits + random.gumbel(size=means.shape)).argmax(axis=1)
    agent = mlmdp.LadderUCB(PerAction(12, 7), seed=0)
    agent.learn_batch(x, actions, means[np.arange(3000), actions] + 3 * random.normal(size=3000))
    agent = agent.frozen()
    rows = x + deviations * random.uniform(-0.8, 1.5, (3000, 1))
    assert len({phase for row in rows[:80] for phase in agent.explain(row).phases}) > 2
    near = np.concatenate([borders(agent, rows, random), thresholds(agent, rows, random)])
    assert agrees(agent, near[:1000])
    use_much(agent, x)
    rows[::50, -1] += 1
    assert agrees(agent, np.concatenate([near, rows]))
    assert agrees(agent, rows[:603], (random.random((603, 7)) < 0.4) | np.eye(7, dtype=bool)[6])


@pytest.mark.parametrize("levels", [2, 3, 10])
def test_a_frozen_ladder_with_built_in_features(levels, random):
    x = random.uniform(-1, 1, (3000, 2)) ** 3
    agent = mlmdp.LadderUCB(Fourier([-1, -1], [1, 1], 4, 12), levels=levels, seed=0)
    agent.learn_batch(x, random.integers(4, size=3000), random.normal(size=3000))
    use_much(agent := agent.frozen(), x)
    assert agrees(agent, np.concatenate([x, borders(agent, x, random)]))


def test_ctrl_c_while_a_frozen_ladder_computes_its_bounds(random, monkeypatch):
    x = correlated(random, 3000, 11)
    agent = trained(mlmdp.LadderUCB, x, random).frozen()
    before, calls, cholesky = snapshot(agent), itertools.count(), np.linalg.cholesky

    def interrupted(matrix):
        if next(calls) == 30:
            raise KeyboardInterrupt
        return cholesky(matrix)

    monkeypatch.setattr(np.linalg, "cholesky", interrupted)
    assert agrees(agent, x[:300]) and next(calls) == 0, "so few rows do not repay the bounds"
    with pytest.raises(KeyboardInterrupt):
        use_much(agent, x)
    assert snapshot(agent) == before
    assert agrees(agent, x)
    use_much(agent, x)
    made = next(calls)
    use_much(agent, x)
    assert agrees(agent, x) and next(calls) == made + 1 > 40, "the bounds were not kept"


@pytest.mark.parametrize("cls", [mlmdp.LinUCB, mlmdp.LadderUCB])
@pytest.mark.parametrize("unit", [1e-60, 1.0, 3e38, 1e60])
def test_untried_actions_and_numbers_beyond_single_precision(cls, unit, random):
    x = unit_rows(random, 300, 5)
    agent = trained(cls, x, random, tried=2, unit=unit, ties="random")
    sizes = np.geomspace(1e-90, 1 if cls is mlmdp.LinUCB else 1e90, 300)[:, None]
    for one in (agent, agent.frozen()):
        assert agrees(one, x)
        use_much(one, x)
        assert agrees(one, random.permutation(x * sizes))


def test_a_bad_row_late_in_a_batch_draws_nothing(random):
    agent, x = make(mlmdp.LinUCB, PerAction(5, 7), ties="random"), unit_rows(random, 900, 5)
    before, x[800, 2] = snapshot(agent), np.nan
    with pytest.raises(ValueError, match=r"obs\[800\] holds NaN"):
        agent.act_batch(x)
    assert snapshot(agent) == before


@pytest.mark.parametrize("cls", [mlmdp.LinUCB, mlmdp.LSVIUCB, mlmdp.RLSVI])
@pytest.mark.parametrize("draw", [unit_rows, correlated])
def test_a_large_batch_learns_what_a_loop_does(cls, draw, random):
    one, many = (make(cls, PerAction(19, 3)) for _ in range(2))
    x, rewards = draw(random, 1301, 19), random.random(1300)
    actions, steps = random.integers(2, size=1300), np.arange(1300) % one.horizon
    transitions = x[:-1], actions, rewards, x[1:], steps
    for part in (slice(600), slice(600, 1290), slice(1290, None)):
        for transition in zip(*(column[part] for column in transitions), strict=True):
            one.learn(*transition)
        many.learn_batch(*(column[part] for column in transitions))
        assert many.weights() == pytest.approx(one.weights(), abs=1e-9)
        assert many.explain(x[0]).widths == pytest.approx(one.explain(x[0]).widths, abs=1e-9)
    assert (many.gram() == one.gram()).all()
    assert snapshot(many) != snapshot(one), "the batch did not defer its inversions"


def test_more_ties_than_the_pruner_can_remember(random):
    agent, x = make(mlmdp.LinUCB, PerAction(2, 5000), ties="random"), unit_rows(random, 900, 2)
    assert agrees(agent.frozen(), x, np.arange(5000) % 900 == np.arange(900)[:, None])
