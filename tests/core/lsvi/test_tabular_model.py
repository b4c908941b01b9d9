"""The ladder's plans on one-hot features with pooled steps, which are made on a sparse model."""

import copy

import numpy as np
import pytest
from helpers import snapshot

import mlmdp
from mlmdp.features import OneHot

STATES, ACTIONS, HORIZON = 13, 3, 7  # the last state is never seen, so minimum visits apply


def transitions(random, n, masks=False):
    """Arguments for `learn`. Action a has up to 1 + 3 a next states, and some episodes end."""

    def mask():
        return (random.random(ACTIONS) < 0.7) | np.eye(ACTIONS, dtype=bool)[1] if masks else None

    for t in range(n):
        seen = min(2 + t // 20, STATES - 1)
        state, action = random.integers(seen), random.integers(ACTIONS)
        following = (state + 1 + random.integers(1 + 3 * action)) % seen
        ends = action == 2 and random.random() < 0.2
        reward = state / 4 - 1 + action * random.normal()
        yield state, action, reward, None if ends else following, t % HORIZON, None, mask()


def ladder(package=mlmdp, **settings):
    features = OneHot(STATES, ACTIONS)
    return package.LadderUCB(features, HORIZON, stationary=True, levels=4, seed=0, **settings)


@pytest.mark.parametrize(
    ("settings", "masks"), [({}, False), ({"half_life": 4}, False), ({"alpha": 9.0}, True)]
)
def test_it_agrees_with_the_reference_at_every_step(settings, masks, random):
    """With masks, the store comes to hold more states than the model takes."""
    pair = ladder(**settings), ladder(mlmdp.reference, **settings)
    for t, transition in enumerate(transitions(random, 700, masks)):
        for agent in pair:
            agent.learn(*transition)
        # The second check comes before the next plan, when the model may have grown.
        for step in range(t % 50 == 25, HORIZON if t % 25 == 0 else 0):
            for found in zip(*(agent.explain(t % 7, step) for agent in pair), strict=True):
                np.testing.assert_allclose(*found, 1e-6, 1e-6)
            np.testing.assert_allclose(*(agent.weights(step)[-1] for agent in pair), 1e-6, 1e-6)
    assert (len(pair[0]._export()[1]["store0.first_row"]) > STATES * ACTIONS + 1) == masks
    assert pair[0].memory <= pair[0].max_memory(masks=masks)


def test_a_copy_made_between_two_plans_goes_on_with_the_same_bits(random):
    agent, copies = ladder(replan_growth=0.3), []
    for t, transition in enumerate(transitions(random, 400)):
        if t % 100 == 52:
            copies.append(copy.copy(agent))
        state, step = transition[0], transition[4]
        scores = {one.explain(state, step).widths.tobytes() for one in (agent, *copies)}
        assert len(scores) == 1
        for one in (agent, *copies):
            one.learn(*transition)
    assert all(snapshot(one) == snapshot(agent) for one in copies)


def test_samples_without_an_edge_lead_to_a_value_of_0():
    """Release 0.1.0 kept no edges for the ends of episodes."""
    whole, lacking = ladder(), ladder()
    for state, reward, following in [(0, 0.0, 1), (1, 1.0, None), (1, 0.0, 0)]:
        whole.learn(state, 0, reward, following, 0)
    arrays = whole._export()[1]
    kept = arrays["store0.edge_next"] > 0
    lacking._import({name: x[kept] if ".edge_" in name else x for name, x in arrays.items()})
    assert lacking.weights() == pytest.approx(whole.weights())


def test_a_file_that_repeats_an_edge_gives_the_plan_of_their_sum():
    whole, repeating = ladder(), ladder()
    whole.learn_batch([0] * 500, 0, 1.0, [0] * 500, 0)
    arrays = whole._export()[1]
    for name in ("cell", "next", "rows", "totals"):
        column = np.repeat(arrays[f"store0.edge_{name}"], 500, axis=0)
        arrays[f"store0.edge_{name}"] = column / 500 if column.ndim == 2 else column
    repeating._import(arrays)
    assert repeating.weights() == pytest.approx(whole.weights())
