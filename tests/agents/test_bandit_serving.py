"""Bandit's explanations, its warning about dropped keys, `explore`, slates and weights."""

import collections
import copy
import itertools
import pickle

import numpy as np
import pytest
from bandit_helpers import estimates, state
from samples import serve

import mlmdp
from mlmdp import Bandit

pytestmark = pytest.mark.filterwarnings("error")
OFFER = ["tea", "cola", "milk"]


@pytest.fixture(scope="module")
def served():
    serve(bandit := Bandit(seed=0), 600)
    return bandit


def test_an_explanation_agrees_with_the_other_methods_and_draws_nothing(served):
    bandit, context, offer = copy.copy(served), {"age": 70, "device": "mobile"}, [*OFFER, "new"]
    found = bandit.explain(context, offer)
    assert list(found) == ["estimate", "low", "high", "probability"]
    assert found.probability.to_dict() == bandit.probabilities(context, offer)
    assert list(found.estimate.sort_values(ascending=False).index) == bandit.rank(context, offer)
    assert found.low["tea"] < found.estimate["tea"] < found.high["tea"]
    assert found.estimate["tea"] == pytest.approx(0.8, abs=0.15)
    assert (found.high - found.low)["new"] > (found.high - found.low)["tea"]
    assert serve(bandit, 20) == serve(copy.copy(served), 20)


def test_a_new_bandit_is_sure_of_nothing():
    found = Bandit().explain({"age": 3}, OFFER)
    assert found[["low", "high"]].to_numpy().tolist() == [[-np.inf, np.inf]] * 3
    assert (found.attrs["effects"], list(found.attrs["ignored"])) == ({}, ["age"])


@pytest.mark.parametrize("adaptive", [False, True])
def test_the_interval_holds_the_true_mean(adaptive, random):
    held, widths = [], []
    for seed in range(50):
        bandit, (intercepts, slopes) = Bandit(seed=seed), 10 * random.normal(size=(2, 3))
        for x, noise in random.normal(size=(300, 2)).tolist():
            action = bandit.choose({"x": x}, range(3)).action if adaptive else random.integers(3)
            bandit.learn(
                {"x": x}, action, 500 + intercepts[action] + slopes[action] * x + 20 * noise
            )
        found = bandit.explain({"x": (x := random.normal())}, range(3))
        means = 500 + intercepts + slopes * x
        held += ((found.low < means) & (means < found.high)).tolist()
        widths += (found.high - found.low).tolist()
    assert np.mean(held) > 0.9
    assert np.median(widths) < (25 if adaptive else 14)  # 100 rows and a slope allow about 10


def test_effects_and_ignored_keys(random):
    bandit, offer = Bandit(seed=0), {"a": {"size": 1}, "b": {"size": 2}}
    for t, (tier, noise, base) in enumerate(random.integers(2, size=(1500, 3)).tolist()):
        context = {"tier": "xy"[tier], "noise": noise, "base": base, "id": f"v{t}"}
        bandit.learn(context, "ab"[t % 2], 5 * base + (t % 2 == tier) + 0.1 * random.normal())
    found = bandit.explain(context | {"id": "other", "unseen": 1, "absent": None}, offer).attrs
    assert next(iter(found["effects"])) == "tier" and found["effects"]["tier"] > 0.5
    assert max(found["effects"]["noise"], found["effects"]["base"]) < 0.05  # neither moves a gap
    assert {"id", "unseen"} < found["ignored"].keys() and len(found["ignored"]) == 3
    assert not found["effects"].keys() & found["ignored"].keys()


@pytest.mark.parametrize("labels", [[1, None, 2.5], [(1, "a"), (2, "b")], ["1", 1, (1,)], [None]])
def test_an_explanation_keeps_the_labels(labels, served):
    index = served.explain({}, labels).index
    assert [(type(one), one) for one in index] == [(type(one), one) for one in labels]


@pytest.mark.parametrize("batch", [False, True])
def test_dropped_keys_get_one_warning_in_a_bandits_life(batch, random):
    bandit = Bandit(seed=0)
    rows = [{f"k{j}": x for j, x in enumerate(row)} for row in random.normal(size=(30, 300))]

    def learn(bandit):
        if batch:
            return bandit.learn_batch(rows, ["a"] * 30, np.arange(30))
        return [bandit.learn(row, "a", t) for t, row in enumerate(rows)]

    with pytest.warns(UserWarning, match="no room for the key 'k") as caught:
        learn(bandit)
    assert [one.filename for one in caught] == [__file__]
    assert str(caught[0].message).split("'")[1] in bandit.explain(rows[0], OFFER).attrs["ignored"]
    learn(pickle.loads(pickle.dumps(bandit)))


def test_explore_is_a_floor_that_is_saved_and_part_of_the_probabilities(tmp_path):
    bandit, plain = Bandit(seed=0, explore=0.3), Bandit(seed=0)
    for one in (bandit, plain):
        one.learn_batch([{}] * 300, OFFER * 100, [1, 0, 0] * 100)
    bandit.save(tmp_path / "saved")
    bandit = mlmdp.load(tmp_path / "saved")
    assert repr(bandit) == "Bandit(seed=0, explore=0.3)"
    expected = {label: 0.1 + 0.7 * p for label, p in plain.probabilities({}, OFFER).items()}
    assert (stated := bandit.probabilities({}, OFFER)) == pytest.approx(expected)
    counts = collections.Counter(bandit.choose_batch([{}] * 20_000, OFFER))
    assert {choice.action: choice.probability for choice in counts} == pytest.approx(stated)
    assert all(abs(n / 20_000 - choice.probability) < 0.01 for choice, n in counts.items())


def test_a_slate_comes_as_often_as_its_probabilities_say():
    bandit = Bandit(seed=0, explore=0.1)
    bandit.learn_batch([{}] * 9, OFFER * 3, [1, 1, 0, 1, 0, 0, 0, 0, 1])
    counts = collections.Counter(tuple(bandit.choose_many({}, OFFER, 2)) for _ in range(10_000))
    assert {(a.action, b.action) for a, b in counts} == set(itertools.permutations(OFFER, 2))
    for (first, second), n in counts.items():
        rest = [label for label in OFFER if label != first.action]
        assert second.probability == bandit.probabilities({}, rest)[second.action]
        assert n / 10_000 == pytest.approx(first.probability * second.probability, abs=0.015)
    assert bandit.choose_many({}, OFFER, 0) == []
    assert bandit.choose_many({}, OFFER, 3)[-1].probability == 1


def test_each_action_of_a_slate_awaits_its_own_features(served):
    bandit, told = copy.copy(served), copy.copy(served)
    offer = {label: {"price": price} for price, label in enumerate("pqr")}
    slate = bandit.choose_many({"age": 5}, offer, 2)
    bandit.rank({}, {label: {"price": 9} for label in offer})
    for label, _ in slate:
        bandit.learn({"age": 5}, label, 1), told.learn({"age": 5}, label, 1, offer[label])
    assert (estimates(bandit, [{"age": 5}], offer) == estimates(told, [{"age": 5}], offer)).all()


@pytest.mark.parametrize("batch", [False, True])
def test_a_weight_counts_as_that_many_copies(batch, random):
    rows = [
        ({"device": "md"[d]}, "ab"[a], float(random.random() < 0.2 + 0.5 * (a == d)))
        for d, a in random.integers(2, size=(400, 2))
    ]
    weights = [1 + 4 * reward for *_, reward in rows]
    copies = [row for row, weight in zip(rows, weights, strict=True) for _ in range(int(weight))]
    weighted, copied = Bandit(seed=0), Bandit(seed=0)
    copied.learn_batch(*zip(*copies, strict=True))
    if batch:
        weighted.learn_batch(*zip(*rows, strict=True), weights=weights)
    else:
        for row, weight in zip(rows, weights, strict=True):
            weighted.learn(*row, weight=weight)
    found, expected = (one.explain({"device": "m"}, ["a", "b"]) for one in (weighted, copied))
    np.testing.assert_allclose(found, expected, atol=0.01)
    before = state(weighted)
    weighted.learn({"new": 1}, "c", 9, weight=0)
    weighted.learn_batch([{"new": 1}], ["c"], [9], weights=[0])
    assert state(weighted) == before
