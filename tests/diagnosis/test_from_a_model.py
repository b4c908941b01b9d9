"""The bounds on eps_mis and the lost return, on tasks that can be worked by hand."""

import gymnasium as gym
import numpy as np
import pytest

import mlmdp
from mlmdp._diagnosis import assumption_bounds
from mlmdp._diagnosis.findings import bounds_text
from mlmdp.envs import FiniteMDP
from mlmdp.features import OneHot, Table


def diagnose(env, features=None, **options):
    return mlmdp.diagnose(env, features, 20, **options)


def test_a_constant_misses_rewards_by_half_their_range():
    env = FiniteMDP(np.ones((1, 3, 1)), [[0.1, 0.2, 0.9]], 1)
    report = diagnose(env, Table(np.ones((1, 3, 1))))
    assert report.eps_mis == pytest.approx((0.4, 0.4))  # least squares would miss by 0.5
    assert report.loss == pytest.approx(0.9 - 0.4)  # all actions tie


def test_a_constant_misses_transitions_by_half_their_distance():
    moves = [[[0.9, 0.1]], [[0.3, 0.7]]]
    report = diagnose(FiniteMDP(moves, [[0.5], [0.5]], 3), Table(np.ones((2, 1, 1))))
    assert (report.eps_mis, report.loss) == (pytest.approx((0.6, 0.6)), 0)
    assert "rewards 0, transitions 0.6" in str(report)


def test_real_rewards_are_mapped_to_the_papers_range():
    env = FiniteMDP(np.ones((1, 2, 1)), [[-10, 30]], 2, noise=0)
    report = diagnose(env, Table(np.ones((1, 2, 1))))
    assert (report.eps_mis, report.loss) == (pytest.approx((0.5, 0.5)), pytest.approx(40))


def test_features_that_prefer_the_wrong_action_lose_its_gap():
    env = FiniteMDP(np.ones((1, 2, 1)), [[0.8, 0.5]], 1)
    report = diagnose(env, Table([[[0.5], [1.0]]]))
    assert report.loss == pytest.approx(0.3)
    assert "lose 200%" in str(report)


def test_agents_that_shift_rewards_are_said_to_need_a_constant():
    env = FiniteMDP(np.ones((1, 2, 1)), [[-1, -0.2]], 1, noise=0)
    without, having = (diagnose(env, Table([x])) for x in ([[1], [0.2]], [[1, 1], [1, 0.2]]))
    assert without.eps_mis == having.eps_mis == (0, 0)
    assert ["cannot fit a constant" in " ".join(x.notes) for x in (without, having)] == [1, 0]
    assert ["any of the agents" in " ".join(x.notes) for x in (without, having)] == [0, 1]


@pytest.mark.parametrize("name", ["linear", "riverswim", "FrozenLake-v1", "CliffWalking-v1"])
def test_exact_features_have_no_error_and_lose_nothing(name):
    report = diagnose(name, horizon=15)
    assert (report.eps_mis, report.loss, report.misfit_interval[0]) == ((0, 0), 0, 0)


def test_the_bounds_rise_with_the_planted_error_and_stay_under_it():
    planted = [0.02, 0.1, 0.3]
    found = [diagnose(mlmdp.envs.linear(horizon=2, eps_mis=x)).eps_mis for x in planted]
    for eps_mis, (low, high) in zip(planted, found, strict=True):
        assert 0.5 * eps_mis < low == high <= eps_mis + 1e-7


def test_iterating_brackets_the_linear_program(monkeypatch):
    env = mlmdp.envs.linear(horizon=2, eps_mis=0.2, seed=3)
    exact = diagnose(env).eps_mis[0]
    monkeypatch.setattr(assumption_bounds, "_LARGEST_PROGRAM", 0)
    low, high = diagnose(env).eps_mis
    assert 0.97 * exact < low <= exact + 1e-7 < high + 2e-7 < 1.03 * exact
    monkeypatch.setattr(assumption_bounds, "_ITERATION_BUDGET", 0)
    rough = diagnose(env).eps_mis
    assert 0 < rough[0] < low < high < rough[1]


def test_the_units_of_the_features_do_not_matter():
    env = mlmdp.envs.linear(horizon=2, eps_mis=0.1)
    scaled = Table(env.features * np.geomspace(1e-6, 1e6, env.features.shape[2]))
    first, second = diagnose(env), diagnose(env, scaled)
    assert (*first.eps_mis, first.loss) == pytest.approx((*second.eps_mis, second.loss), abs=1e-7)


def test_there_are_no_bounds_where_the_model_may_not_hold():
    doubled = gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), lambda reward: 2 * reward)
    for report in (diagnose(doubled, OneHot(16, 4)), diagnose("Taxi-v4", horizon=9, masks=True)):
        assert (report.eps_mis, report.loss) == (None, None)
        assert "no upper bound without a model" in str(report)


def test_printed_bounds_are_rounded_outwards():
    assert bounds_text((0.12399, 0.45601)) == "0.123 to 0.457"
