"""`make_agent(..., log=)`."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import samples
from episode_logs import balance, play, sales_policy
from helpers import figures

import mlmdp
from mlmdp._agents.warm_start import Guide
from mlmdp._runs import rollouts
from mlmdp._runs.run_identity import settings_identity


def pole():
    return gym.make("CartPole-v1", max_episode_steps=70)


def river():
    return mlmdp.envs.riverswim()


def swimming(env):
    return play(env, lambda *_: 1, 30)


@pytest.fixture(scope="module")
def expert():
    return play(pole(), balance, 12)


def test_it_starts_from_the_logs_policy(expert):
    agent = mlmdp.make_agent("ladder", pole(), seed=0, log=expert)
    assert type(agent) is mlmdp.FittedQIteration and agent.stored == 840
    assert mlmdp.run(agent.frozen(), pole(), 3, seed=50).mean_return == 70
    assert mlmdp.run(agent, pole(), 8, seed=50).mean_return > 65
    assert agent.stored > 1300 and 0 < agent._guide.share < 0.2


def test_the_agent_takes_over_from_a_poor_log():
    env = river()
    agent = mlmdp.make_agent("ladder", env, seed=0, log=play(env, lambda *_: 0, 30))
    assert agent.act_batch([0] * 20).tolist() == [0] * 20
    mlmdp.run(agent, env, 502, seed=0)
    assert agent._guide is None
    result = mlmdp.run(agent, env, 4000)
    assert result.final_return > 0.9 * result.optimal_return


def test_the_share_follows_the_returns():
    guide, shares = Guide(sales_policy(), np.array([8.0, 12.0]), 0), []
    for total in [10, 30, 9, 0, 0, 0]:
        guide.observe(total / 2, 0)
        guide.observe(total / 2, 1)
        shares.append(guide.share)
    assert shares == pytest.approx([0, 0.02, 0.06, 0.06, 0.02, 5 / 500])
    guide = Guide(sales_policy(), np.array([8.0, 12.0]), 0)
    for _ in range(11):
        guide.observe(100, 0)
    assert guide.reference == 100


def test_a_saved_or_pickled_agent_goes_on_alike(tmp_path):
    agent = mlmdp.make_agent("ladder", river(), seed=0, log=swimming(river()))
    mlmdp.run(agent, river(), 20, seed=0)
    agent.save(tmp_path / "a")
    copies = [mlmdp.load(tmp_path / "a"), pickle.loads(pickle.dumps(agent))]
    share = agent._guide.share
    mlmdp.run(agent.frozen(), river(), 5, seed=0)
    assert agent._guide.share == share > 0
    runs = [figures(mlmdp.run(one, river(), 30, seed=1)) for one in (agent, *copies)]
    assert runs[0] == runs[1] == runs[2]


def test_a_checkpoint_resumes_only_with_its_log(tmp_path, monkeypatch):
    monkeypatch.setattr(rollouts, "SLICE_SECONDS", 0.0)
    log = swimming(river())

    def run(log, **options):
        agent = mlmdp.make_agent("ladder", env := river(), seed=0, log=log)
        return figures(mlmdp.run(agent, env, 40, seed=0, **options))

    with samples.interrupted():
        run(log, checkpoint=tmp_path / "c")
    for other in (None, log[1:]):
        with pytest.raises(ValueError, match="differs in log"):
            run(other, checkpoint=tmp_path / "c")
    assert run(log, checkpoint=tmp_path / "c") == run(log)


def test_what_is_refused(expert):
    with pytest.raises(ValueError, match="use the agent ladder"):
        mlmdp.make_agent("lsvi-ucb", river(), log=swimming(river()))
    with pytest.raises(ValueError, match="does not fit the environment"):
        mlmdp.make_agent("ladder", gym.make("Acrobot-v1"), log=expert)
    with pytest.raises(ValueError, match="episode 0 has the action 2"):
        mlmdp.make_agent("ladder", pole(), log=[one | {"actions": [2] * 70} for one in expert])


def test_an_agent_without_a_log_keeps_the_identity_under_which_its_runs_were_saved():
    identity = settings_identity(mlmdp.make_agent("ladder", river(), seed=0))
    assert list(identity) == ["agent", "features", "agent's settings"]


@pytest.mark.parametrize(("field", "episode", "step"), [("rewards", 0, 0), ("observations", 7, 2)])
def test_the_guide_is_fitted_without_an_episode_that_holds_an_outlier(field, episode, step, random):
    episodes = [
        {
            "observations": random.normal(size=(6, 4)),
            "actions": random.integers(2, size=5),
            "rewards": np.ones(5),
            "terminations": np.arange(5) == 4,
        }
        for _ in range(20)
    ]
    episodes[episode][field][step] *= -1e6
    with pytest.warns(UserWarning, match="is an outlier"):
        agent = mlmdp.make_agent("ladder", mlmdp.envs.make("CartPole-v1"), 0, log=episodes)
    assert (agent._guide.reference, agent._guide.policy._header["stored"]) == (5, 95)
