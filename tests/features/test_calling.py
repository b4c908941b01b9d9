"""Called features give the vectors that an agent's weights belong to."""

import numpy as np
import pytest

import mlmdp
from mlmdp.features import Dense, Fourier, Function, OneHot, PerAction, Table

TABLE = np.random.default_rng(0).uniform(-0.5, 0.5, (4, 2, 3))
KINDS = [
    (Dense(3), list(TABLE)),
    (PerAction(3, 2), list(TABLE[:, 0])),
    (OneHot(4, 2), range(4)),
    (Table(TABLE), range(4)),
    (Fourier([-1] * 3, [1] * 3, 2, p=8), list(TABLE[:, 0])),
    (Function(lambda word: TABLE[len(word), 1], PerAction(3, 2)), ["", "a", "ab", "abc"]),
]


@pytest.mark.parametrize(("features", "observations"), KINDS, ids=lambda x: type(x).__name__)
def test_the_weights_give_the_agents_estimates(features, observations):
    agent = mlmdp.LinUCB(features)
    for i, obs in enumerate(observations):
        agent.learn(obs, i % 2, i - 1.5)
    for obs in observations:
        estimates = agent.explain(obs).estimates
        assert estimates.any()
        np.testing.assert_allclose(features(obs) @ agent.weights().ravel(), estimates, atol=1e-12)


def test_one_hot_features_by_hand():
    assert OneHot(2, 2)(1).tolist() == [[0, 0, 1, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize(
    ("features", "obs"),
    [(OneHot(2, 2), 2), (Table(TABLE), -1), (PerAction(3, 2), [1, 2]), (Dense(1), [[np.nan]])],
    ids=repr,
)
def test_a_bad_observation_is_refused(features, obs):
    with pytest.raises(ValueError, match=r"obs|state"):
        features(obs)


def test_features_that_change_cannot_be_called():
    agent = mlmdp.make_agent("ladder", mlmdp.envs.make("CartPole-v1"))
    with pytest.raises(TypeError, match="changes its features"):
        agent.features([0, 0, 0, 0])
