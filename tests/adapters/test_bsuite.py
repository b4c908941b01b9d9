"""The adapter for bsuite, run by bsuite."""

import numpy as np
import pytest

pytest.importorskip("bsuite")

from bsuite.baselines import experiment
from bsuite.environments import bandit, cartpole, catch, deep_sea, memory_chain, mountain_car
from dm_env import restart, specs

from mlmdp import FittedQIteration, LadderUCB
from mlmdp.adapters import BsuiteAgent, CobaLearner
from mlmdp.features import Function, PerAction


@pytest.mark.parametrize(
    ("make", "horizon", "episodes", "least"),
    [
        (lambda: bandit.SimpleBandit(mapping_seed=0), 1, 300, 0.95),
        (lambda: deep_sea.DeepSea(8, seed=0, mapping_seed=0), 8, 200, 0.98),
        (lambda: catch.Catch(seed=0), 9, 500, 0.9),
        (lambda: memory_chain.MemoryChain(1, seed=0), 2, 300, 0.9),
        (lambda: mountain_car.MountainCar(seed=0), 1000, 60, -150),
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


@pytest.mark.parametrize(
    ("spec", "settings", "expected"),
    [
        (specs.Array((1, 3), float), {"discount": 0.9}, FittedQIteration),
        (specs.Array((4, 4, 2), bool), {}, FittedQIteration),
        (specs.Array((1, 3), float), {"features": PerAction(3, 2)}, FittedQIteration),
        (specs.Array((3,), float), {"features": PerAction(3, 2), "linear": True}, LadderUCB),
        (specs.Array((1, 3), float), {"horizon": 1}, LadderUCB),
        (specs.Array((3, 3), float), {}, LadderUCB),
        (specs.Array((3, 3), float), {"features": Function(np.ravel, PerAction(9, 2))}, LadderUCB),
        (specs.Array((3, 3), float), {"agent": "fitted-q"}, FittedQIteration),
        (specs.DiscreteArray(7), {}, LadderUCB),
    ],
)
def test_the_agent_is_that_of_make_agent(spec, settings, expected):
    agent = BsuiteAgent(spec, specs.DiscreteArray(2), **settings)
    assert agent.select_action(restart(spec.generate_value())) in (0, 1)
    assert type(agent._agent) is expected


def test_fitted_q_runs_in_bsuite_and_is_refused_by_coba():
    env = catch.Catch(3, 3, seed=0)
    agent = BsuiteAgent(env.observation_spec(), env.action_spec(), 2, "fitted-q", PerAction(9, 3))
    experiment.run(agent, env, 5)
    assert agent._agent.stored == 10
    with pytest.raises(ValueError, match="horizon above 1"):
        CobaLearner("fitted-q")
