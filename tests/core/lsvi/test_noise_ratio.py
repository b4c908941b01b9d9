"""The episodic ladder on one-hot features, where noise hides the differences among actions."""

import copy

import numpy as np
import pytest
from helpers import snapshot

import mlmdp
from mlmdp.features import OneHot

STATES, ACTIONS = 4, 6


def transitions(random, n, horizon, gap, ending=0.4, masks=False, pays=0.0):
    """Arguments for `learn`. An end pays a noisy outcome, whose mean rises with the action."""

    def mask():
        return np.arange(ACTIONS) < ACTIONS - random.integers(2) if masks else None

    for t in range(n):
        state, action, following = random.integers([STATES, ACTIONS - masks * (t % 2), STATES])
        if random.random() < ending:
            yield state, action, 3 + gap * action + random.normal(), None, t % horizon
        else:
            yield state, action, pays * state, following, t % horizon, None, mask()


def ladder(horizon, package=mlmdp, **settings):
    settings = {"stationary": True, "levels": 4, "replan_growth": 0.3, "seed": 0} | settings
    return package.LadderUCB(OneHot(STATES + 1, ACTIONS), horizon, **settings)


def noisiness(agent):
    agent.explain(0)
    return agent._export()[1]["rule.noise"][0]


def trained(random, gap, ending=0.4, **settings):
    agent = ladder(5, **settings)
    for transition in transitions(random, 1500, 5, gap, ending):
        agent.learn(*transition)
    return agent


@pytest.mark.parametrize(
    ("horizon", "settings", "task"),
    [
        (17, {"replan_growth": 0.8}, {"gap": 0.1, "masks": True}),
        (4, {}, {"gap": 0.1, "pays": 0.1}),
        (3, {"stationary": False}, {"gap": 0.1}),
        (3, {"half_life": 150}, {"gap": 0.1}),
        (30, {"replan_growth": 1}, {"gap": 0, "ending": 0.7}),  # its values settle
    ],
)
def test_it_agrees_with_the_reference(horizon, settings, task, random):
    pair = ladder(horizon, **settings), ladder(horizon, mlmdp.reference, **settings)
    seen = []
    for t, transition in enumerate(transitions(random, 901, horizon, **task)):
        for agent in pair:
            agent.learn(*transition)
        if t % 100:
            continue
        seen.append(noisiness(pair[0]))
        for agents in [pair, [agent.frozen() for agent in pair]][: 1 + (t == 900)]:
            for state, step in [(0, 0), (1, 1), (2, horizon - 1), (STATES, 0)]:
                mask = np.arange(ACTIONS) >= state
                for found in zip(*(a.explain(state, step, mask) for a in agents), strict=True):
                    np.testing.assert_allclose(*found, 1e-6, 1e-6)
    assert any(0 < value < 1 for value in seen) or (task["gap"] == 0 and seen[-1] == 1)
    assert pair[0].memory <= pair[0].max_memory(masks=True)


def test_noisiness_needs_noise_that_hides_the_gaps(random):
    assert noisiness(trained(random, 0)) == 1
    assert noisiness(trained(random, 0, ending=1)) == 1  # only the rewards are noisy
    assert noisiness(trained(random, 2, ending=1)) == 0
    assert noisiness(trained(random, 0, alpha=1)) == 0
    certain = ladder(5)
    for state, action in random.integers([STATES, ACTIONS], size=(1500, 2)):
        certain.learn(state, action, 0.1 * state - 7.3, (state + 1) % STATES, 0)
    assert noisiness(certain) == 0


def test_maxima_of_noise_do_not_compound(random):
    """Every policy is worth 0.5. A bonus in the values, or unshrunk maxima, would make it 1."""
    agent = mlmdp.LadderUCB(OneHot(10, 20), 100, stationary=True, seed=0)
    for state, action, following, outcome in random.integers([10, 20, 10, 8], size=(3000, 4)):
        agent.learn(state, action, outcome == 0, following if outcome > 1 else None, 0)
    assert max(one.explain(0).value for one in (agent, agent.frozen())) < 0.85


def test_an_untried_action_is_still_played_first(random):
    agent = trained(random, 0)
    agent.learn_batch([STATES] * 5, range(5), 9.0, None, 0)
    assert (noisiness(agent), agent.act(STATES)) == (1, 5)


def test_a_copy_keeps_the_noisiness_and_goes_on_alike(random):
    agent = trained(random, 0)
    assert noisiness(agent) == 1
    pair = agent, copy.copy(agent)
    for transition in transitions(random, 900, 5, 1):
        for one in pair:
            one.learn(*transition)
        assert len({one.explain(0, transition[4]).widths.tobytes() for one in pair}) == 1
    assert snapshot(pair[0]) == snapshot(pair[1])


def test_a_file_without_the_noisiness_measures_it_at_its_next_plan(random):
    agent, loaded = trained(random, 0), ladder(5)
    assert noisiness(agent) == 1
    arrays = agent._export()[1]
    loaded._import({name: x for name, x in arrays.items() if name != "rule.noise"})
    assert (loaded.stored, noisiness(loaded)) == (agent.stored, 0)
    for transition in transitions(random, 500, 5, 0):
        loaded.learn(*transition)
    assert noisiness(loaded) == 1
    with pytest.raises(ValueError, match="out of range"):
        loaded._import(arrays | {"rule.noise": np.array([1.5, 0])})


def test_freezing_measures_the_noise_anew(random):
    agent = trained(random, 0)
    agent._import(agent._export()[1] | {"rule.noise": np.array([0.0, agent.stored])})
    assert (noisiness(agent), noisiness(agent.frozen())) == (0, 1)


def test_values_that_had_settled_follow_new_samples(random):
    agent = ladder(40, replan_growth=0)
    agent.learn_batch(*zip(*(t[:5] for t in transitions(random, 900, 40, 0, 0.7)), strict=True))
    agent.explain(0)
    assert np.array_equal(agent.weights(0), agent.weights(5))
    agent.learn_batch([0] * 200, 0, 1.0, [0] * 200, 0)  # a loop that pays, so every step adds value
    fresh = copy.copy(agent)
    assert np.array_equal(agent.weights(0), fresh.weights(0))
