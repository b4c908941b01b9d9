"""Bandit on long lists of numbers: what it learns from them, their forms, and its files."""

import copy
import pickle

import numpy as np
import pytest
from bandit_helpers import estimates, refused_files, state
from helpers import ROOT

import mlmdp
from mlmdp import Bandit

pytestmark = pytest.mark.filterwarnings("error")


def vectors(random, n, length):
    """Three hidden factors for each of n things, and their embeddings."""
    factors, basis = random.normal(size=(n, 3)), np.linalg.qr(random.normal(size=(length, 3)))[0]
    return factors, factors @ basis.T + 0.3 * random.normal(size=(n, length)) / length**0.5


def accuracy(contexts, best, batch=False):
    """Train on all but the last 200 contexts, and return the share of those that it gets right."""
    bandit, actions = Bandit(seed=0), np.arange(len(best) - 200) % 2
    log = contexts[:-200], actions, actions == best[:-200]
    if batch:
        bandit.learn_batch(*log)
    else:
        for row in zip(*log, strict=True):
            bandit.learn(*row)
    return np.mean(estimates(bandit, contexts[-200:], [0, 1]).argmax(1) == best[-200:])


FORMS = {
    "list": lambda vector, t: vector.tolist(),
    "float32": lambda vector, t: vector.astype(np.float32),
    "another unit": lambda vector, t: 1e6 * vector - 1e8,
    "missing entries": lambda vector, t: np.where(np.arange(100) % 11 == t % 11, np.nan, vector),
    "None": lambda vector, t: [*vector[: t % 100], None, *vector[t % 100 + 1 :]],
    "varying lengths": lambda vector, t: vector[: 100 - (t + 3) % 7],
    "sometimes absent": lambda vector, t: vector if t % 23 else None,
}


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_an_embedding_is_learned(form, batch, random):
    factors, embeddings = vectors(random, 700, 100)
    contexts = [{"user": FORMS[form](vector, t)} for t, vector in enumerate(embeddings)]
    assert accuracy(contexts, factors[:, 0] > 0, batch) > 0.85


def test_embeddings_leave_room_for_other_keys_and_the_fifth_gets_a_warning(random):
    tokens = random.integers(2000, size=800)
    contexts = [dict(zip("abcde", random.normal(size=(5, 80)), strict=True)) for _ in tokens]
    for context, n in zip(contexts[300:], tokens[300:], strict=True):
        context["tokens"] = n
    with pytest.warns(UserWarning, match="no room for the key 'e'"):
        assert accuracy(contexts, tokens > 1000) > 0.85


@pytest.mark.parametrize(
    ("length", "catalogue", "least"), [(8, 3000, 0.81), (384, 3000, 0.72), (384, 30, 0.9)]
)
def test_a_user_is_matched_with_an_item(length, catalogue, least, random):
    """Each bound is above what the principal components reach without the dot product."""
    factors, embeddings = vectors(random, 600 + catalogue, length)
    bandit, gains = Bandit(seed=0), []
    for t in range(600):
        items = (600 + random.choice(catalogue, 5, replace=False)).tolist()
        means = 1 / (1 + np.exp(-factors[items] @ factors[t]))
        user, offer = {"user": embeddings[t]}, {i: {"item": embeddings[i]} for i in items}
        item = bandit.choose(user, offer).action
        bandit.learn(user, item, random.random() < means[items.index(item)])
        gains.append([means[items.index(item)] - means.mean(), means.max() - means.mean()])
    assert np.divide(*np.sum(gains[400:], 0)) > least
    assert next(iter(bandit.explain(user, offer).attrs["effects"])) in ("user", "item")


def serve(bandit, rounds, seed=0):
    random, choices = np.random.default_rng(seed), []
    for user, *items in random.normal(size=(rounds, 3, 20)):
        context, offer = {"user": user}, {i: {"item": item} for i, item in enumerate(items)}
        choices.append(choice := bandit.choose(context, offer))
        bandit.learn(context, choice.action, user[0] * user[1] + user @ items[choice.action])
    return choices


@pytest.mark.parametrize("rounds", [1, 50, 280])
def test_a_copy_goes_on_with_the_same_bits(rounds, tmp_path):
    serve(bandit := Bandit(seed=0), rounds)
    user = {"user": [np.nan, *range(19)]}
    bandit.choose(user, {"late": {"item": [0.1] * 19 + [None]}})
    bandit.save(tmp_path / "saved")
    runs = []
    for one in [mlmdp.load(tmp_path / "saved"), pickle.loads(pickle.dumps(bandit)), bandit]:
        one.learn(user, "late", 1)
        runs.append((serve(one, 90, seed=1), state(one)))
    assert runs[0] == runs[1] == runs[2]


def test_choose_batch_is_a_loop_of_choose(random):
    serve(bandit := Bandit(seed=0), 100)
    users, looped = random.normal(size=(50, 20)), copy.copy(bandit)
    offer = {i: {"item": item} for i, item in enumerate(random.normal(size=(4, 20)))}
    expected = [looped.choose({"user": user}, offer) for user in users]
    np.testing.assert_allclose(bandit.choose_batch({"user": users}, offer), expected, 1e-6)


@pytest.mark.filterwarnings("ignore:the bandit has no room")
def test_an_inconsistent_file_is_refused_or_harmless(random, tmp_path):
    serve(bandit := Bandit(seed=0), 10)
    assert refused_files(bandit, lambda one: serve(one, 8), random, tmp_path / "odd", "embed") > 60


def test_a_list_that_release_0_6_learned_by_position_is_still_read_so():
    """Its reward was 1 if the last of 40 numbers was the action's place in ["a", "b"]."""
    bandit = mlmdp.load(ROOT / "tests" / "formats" / "v2" / "long-list.bandit")
    contexts = [{"list": [1] * 39 + [last]} for last in (0, 1)]
    expected = [
        [0.9999972632869637, 2.873714029294483e-06],
        [1.06837478481836e-05, 0.9999908320007095],
    ]
    for one in (bandit, copy.copy(bandit)):
        np.testing.assert_allclose(estimates(one, contexts, ["a", "b"]), expected, atol=1e-12)
        one.learn_batch(contexts, ["a", "b"], [1, 1])
        assert [choice.action for choice in one.choose_batch(contexts, ["a", "b"])] == ["a", "b"]
