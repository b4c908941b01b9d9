"""When fitted Q-iteration seeks novelty, and what it finds."""

import gymnasium as gym
import numpy as np
import pytest

import mlmdp
from mlmdp.features._boxes import Adaptive


class Road(gym.Env):
    """A walk to the east, whose place decides the reward and whether the episode ends."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Discrete(3)

    def __init__(self, pay, ends=lambda x: False, noise=0.0):
        self.pay, self.ends, self.noise = pay, ends, noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.random()
        return np.array([self.x]), {}

    def step(self, action):
        self.x = abs(self.x + action - 1 + self.np_random.normal(0, 0.05))
        reward = self.pay(self.x) + self.noise * self.np_random.normal()
        return np.array([self.x]), float(reward), bool(self.ends(self.x)), False, {}


def marsh(x):
    return 100 if x > 14 else -1 - 4 * (4 < x < 10)


def agents(horizon, seed=0):
    """The agent and its reference."""
    features = Adaptive([0], [1], 3, n_per_kind=16)
    return [
        kind.LadderUCB(features, horizon, stationary=True, seed=seed, replan_growth=0)
        for kind in (mlmdp, mlmdp.reference)
    ]


def teach(agent, rewards, ends=False, place=0.0):
    """One episode, all of it in one place. Return whether the agent then seeks novelty."""
    for step, reward in enumerate(rewards):
        following = None if ends and step == len(rewards) - 1 else [place]
        agent.learn([place], step % 3, reward, following, step)
    return agent.explain([0.0]).phase == 1


@pytest.mark.parametrize("noise", [0, 0.05])
def test_it_crosses_a_costly_region_and_keeps_to_the_goal(noise):
    env = Road(marsh, lambda x: x > 14, noise)
    finals = [mlmdp.run(agents(30, seed=s)[0], env, 60, s).final_return for s in range(10)]
    assert np.sum(np.array(finals) > 40) >= 9  # standing still gets -30, and the best is about 63


@pytest.mark.parametrize(
    "env",
    [Road(marsh, lambda x: x > 14), Road(marsh, noise=0.05), Road(lambda x: -min(x // 3, 1))],
)
def test_the_search_follows_the_reference(env):
    agent = mlmdp.FittedQIteration(Adaptive([0], [1], 3, n_per_kind=8), 24, seed=1)
    assert mlmdp.verify(agent, env, 34) is None


@pytest.mark.parametrize("which", [0, 1])
class TestTheRule:
    def test_a_goal_beyond_costs_is_sought_five_times(self, which):
        agent, rewards = agents(30)[which], [-1] * 10 + [-5, 9]
        assert [teach(agent, rewards, True) for _ in range(6)] == [True] * 4 + [False] * 2

    def test_an_agent_that_has_lost_its_goal_seeks_it_again(self, which):
        agent = agents(30)[which]
        for _ in range(5):
            teach(agent, [-1] * 10 + [-5, 9], True)
        assert [teach(agent, [-1, -1]) for _ in range(26)] == [False] * 25 + [True]

    def test_staying_at_a_goal_for_twenty_steps_counts_once(self, which):
        agent = agents(300)[which]
        assert [teach(agent, [-1] * 240 + [-5] + [9] * 25) for _ in range(4)] == [1, 1, 1, 0]

    def test_a_goal_with_no_costs_before_it_ends_the_search(self, which):
        agent = agents(30)[which]
        assert teach(agent, [0] * 20)
        assert not teach(agent, [0, 0, 1], True)

    def test_an_end_of_the_costs_is_a_goal_and_a_costly_end_is_none(self, which):
        for last, seeks in ((-1, False), (-9, True)):
            agent = agents(9)[which]
            assert [teach(agent, [-1, -1, -5, last], True) for _ in range(6)][-1] == seeks

    @pytest.mark.parametrize(("step", "seeks"), [(-1, True), (0, False)])
    def test_a_fixed_cost_before_a_deadly_end_leaves_no_time_limit(self, which, step, seeks):
        agent = agents(9)[which]
        assert [teach(agent, [step, step, -9], True) for _ in range(35)][-1] == seeks

    def test_an_agent_that_is_paid_to_survive_does_not_search(self, which):
        assert not teach(agents(9)[which], [1, 1, 1, 0], True)

    def test_a_small_common_reward_may_hide_a_better_one(self, which):
        assert teach(agents(30)[which], [0] * 20 + [1] * 3)
        assert not teach(agents(30)[which], [0] * 20 + [1] * 2)

    @pytest.mark.parametrize(("worst", "margin"), [(-100, 0.4), (-2, 0.15 * 1.25)])
    def test_noise_at_the_start_is_no_goal(self, which, worst, margin):
        """The margin is 4 times the first change of 0.1, or 0.15 of the rewards' span."""
        for factor, seeks in ((0.9, True), (1.1, False)):
            rewards = [-1, -1.1, worst, -0.75, *np.full(110, factor * margin - 1)]
            rewards[4:] += 1e-6 * np.arange(110)
            assert teach(agents(200)[which], rewards) == seeks

    @pytest.mark.parametrize(("reward", "last"), [(-1, 56), (-5, 29)])
    def test_only_new_cheap_states_prolong_the_search(self, which, reward, last):
        agent, seeks = agents(9)[which], []
        for episode in range(1, 65):
            if episode == 20:
                agent.learn([50.0], 0, reward, [50.0], 5)  # three times 19 episodes are 57
            seeks.append(teach(agent, [-1, -1, -5]))
        assert seeks == [True] * last + [False] * (64 - last)
