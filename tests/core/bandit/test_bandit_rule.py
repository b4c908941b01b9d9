"""Test what Bandit learns. tests/reference/test_bandit_reference.py checks its numbers."""

import numpy as np
import pytest

from mlmdp import Bandit


def visitor(random):
    colour = ["red", "green", "blue"][random.integers(3)]
    return {"age": 40 + 12 * random.normal(), "member": random.random() < 0.4, "colour": colour}


def estimates(bandit, context, offer):
    return bandit._core.score(context, offer, False)[1]


def features_of(label):
    return {"price": 2 + label % 7, "kind": "ab"[label % 2]}


def play(bandit, rounds, context, offer, reward, batch=1):
    """Return the choices and their rewards. Feedback comes in batches, in reverse order."""
    choices, rewards = [], []
    for start in range(0, rounds, batch):
        contexts = [context(t) for t in range(start, start + batch)]
        choices += [bandit.choose(x, offer(start + i)) for i, x in enumerate(contexts)]
        rewards += [reward(x, c.action) for x, c in zip(contexts, choices[start:], strict=True)]
        for i in reversed(range(batch)):
            bandit.learn(contexts[i], choices[start + i].action, rewards[start + i])
    return choices, np.array(rewards, float)


def sign(x, action, key="x"):
    return float((x[key] > 0) == (action == "a"))


def test_units_and_origins_do_not_matter(random):
    x, noise = random.normal(size=(2, 400))

    def run(scale, origin, gain, base):
        return play(
            Bandit(seed=0), 400, lambda t: {"x": origin + scale * x[t], "t": t % 2},
            lambda t: ["a", "b"],
            lambda c, a: base + gain * (sign({"x": c["x"] - origin}, a) + noise[c["t"]]),
        )[0]  # fmt: skip

    plain = run(1, 0, 1, 0)
    for form in [(1e-9, 0, 1e9, 0), (3600, 1.7e9, 1e-6, -1)]:
        other = run(*form)
        assert [c.action for c in other] == [c.action for c in plain]
        np.testing.assert_allclose([c[1] for c in other], [c[1] for c in plain], 1e-5)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: {"x": 1e5 * np.exp(x)},
        lambda x: {"x": x > 0},
        lambda x: {"x": "up" if x > 0 else "down"},
        lambda x: {"x": ["common", "up"] if x > 0 else ["common"]},
        lambda x: {"x": {3, 17} if x > 0 else {17}},
        lambda x: {"x": 1 if x > 0 else None},
        lambda x: {"x": x if x > 0 else "n/a"},
        lambda x: {"outer": {"x": [0, x]}},
    ],
)
@pytest.mark.parametrize("late", [0, 700])
def test_every_kind_of_value_is_learned_whenever_it_comes(form, late, random):
    x, bandit = random.normal(size=late + 1200), Bandit(seed=0)
    rewards = []
    for t, value in enumerate(x):
        context = {"noise": random.normal()} | (form(value) if t >= late else {})
        action = bandit.choose(context, ["a", "b"]).action
        rewards.append(sign({"x": value}, action))
        bandit.learn(context, action, rewards[-1])
    assert np.mean(rewards[-300:]) > 0.9


def test_a_nonlinear_effect_is_learned(random):
    _, rewards = play(
        Bandit(seed=0), 1000, lambda t: {"hour": random.integers(24)}, lambda t: ["a", "b"],
        lambda x, a: (6 <= x["hour"] < 18) == (a == "a"),
    )  # fmt: skip
    assert rewards[-300:].mean() > 0.9


def test_a_number_that_outgrows_its_scale_gets_another(random):
    bandit = Bandit(seed=0)
    play(bandit, 200, lambda t: {"x": random.normal() / 1e6}, lambda t: ["a", "b"], lambda x, a: 0)
    _, rewards = play(
        bandit, 2000, lambda t: {"x": random.uniform(0, 100)}, lambda t: ["a", "b"],
        lambda x, a: (x["x"] > 50) == (a == "a"),
    )  # fmt: skip
    assert rewards[-300:].mean() > 0.9


def test_a_new_action_starts_from_the_rewards_of_similar_actions(random):
    bandit, offer = Bandit(seed=0), {a: features_of(a) for a in range(14)}
    play(
        bandit, 1500, lambda t: visitor(random), lambda t: offer,
        lambda x, a: (x["member"] == a % 2) - features_of(a)["price"] / 10 + random.normal(0, 0.1),
    )  # fmt: skip
    new = {"dear": features_of(13), "other": features_of(14), "cheap": features_of(7)}
    context = {"age": 30, "colour": "red", "member": True}
    assert bandit.rank(context, new) == ["cheap", "dear", "other"]
    assert bandit.probabilities(context, new)["cheap"] > 0.9
    assert bandit.rank(context | {"member": False}, new, 1) == ["other"]


def test_favourite_actions_do_not_set_the_scale_of_a_feature(random):
    bandit = Bandit(seed=0)
    for price in [*random.integers(1, 9, 100), *random.choice([1, 1.001], 3000)]:
        bandit.learn({}, price, random.normal(-price, 0.1), {"price": price})
    found = estimates(bandit, {}, {"new": {"price": 2.5}, "other": {"price": 6.5}})
    np.testing.assert_allclose(found, [-2.5, -6.5], atol=0.1)


@pytest.mark.parametrize("later", [[5], [15], [9.99, 7, 6, 5]])
def test_a_feature_that_had_been_constant_keeps_its_past(later):
    bandit = Bandit(seed=0)
    for price in [10] * 2000 + [10, *later] * 300:
        bandit.learn({}, "a", 2 - price / 10, {"price": price})
    found = [estimates(bandit, {}, {"a": {"price": price}})[0] for price in (10, later[-1])]
    np.testing.assert_allclose(found, [1, 2 - later[-1] / 10], atol=0.1)


@pytest.mark.parametrize("labels", [lambda t, i: i, lambda t, i: (t, i)])
def test_late_feedback_has_the_features_of_its_own_choice(labels, random):
    z = random.normal(size=(600, 4))
    _, rewards = play(
        Bandit(seed=0), 600, lambda t: {"round": str(t)},
        lambda t: {labels(t, i): {"z": z[t, i]} for i in range(4)},
        lambda x, a: z[int(x["round"]), a if isinstance(a, int) else a[1]], batch=100,
    )  # fmt: skip
    assert rewards[-200:].mean() > z[-200:].max(axis=1).mean() - 0.05


def test_a_batch_spreads_over_the_plausible_actions(random):
    means = np.array([0.5, 0.5, 0.49, 0.1, 0.1])
    choices, _ = play(
        Bandit(seed=0), 2000, lambda t: {}, lambda t: range(5),
        lambda x, a: random.random() < means[a], batch=1000,
    )  # fmt: skip
    first, second = (np.bincount([c.action for c in choices[t : t + 1000]]) for t in (0, 1000))
    assert first.min() > 150
    assert second[3:].sum() < 20 and np.sort(second)[-2] > 20


def test_a_late_action_is_found_behind_a_good_one():
    _, rewards = play(
        Bandit(seed=0), 2000, lambda t: {}, lambda t: range(50 + (t >= 1000)),
        lambda x, a: {0: 1, 50: 2}.get(a, 0),
    )  # fmt: skip
    assert rewards[-500:].mean() > 1.8


@pytest.mark.parametrize("when", [0, 1, 30, 300])
@pytest.mark.parametrize("outlier", [1e12, -1e12])
def test_one_outlier_reward_does_little_harm(when, outlier, random):
    bandit = Bandit(seed=0)

    def rounds(n):
        return play(bandit, n, lambda t: {"x": random.normal()}, lambda t: ["a", "b"], sign)[1]

    rounds(when)
    bandit.learn({"x": 1.0}, "b", outlier)
    assert rounds(800)[-300:].mean() > 0.9


def test_an_outlier_among_equal_ones_is_unlearned_when_the_range_shows():
    bandit = Bandit(seed=0)
    for reward in [0] * 100 + [-1e6] + [0, 1] * 100:
        bandit.learn({}, "a", reward)
    assert estimates(bandit, {}, ["a"]) == pytest.approx(0.5, abs=0.2)


def ends_with_the_better(seed, rounds, payouts, first=None):
    bandit, draws = Bandit(seed=seed), np.random.default_rng(seed).random(rounds)
    if first is not None:
        bandit.learn({}, 1, first)
    for draw in draws.tolist():
        action = bandit.choose({}, [0, 1]).action
        bandit.learn({}, action, payouts[action][0] * (draw < payouts[action][1]))
    return bandit.rank({}, [0, 1], 1) == [1]


def test_a_rare_large_reward_is_mostly_found():
    assert sum(ends_with_the_better(s, 30_000, [(2, 0.5), (200, 0.025)]) for s in range(10)) >= 8


def test_a_first_reward_far_below_the_others_does_not_rule_out_an_action():
    assert sum(ends_with_the_better(s, 8000, [(1, 0.05), (1, 0.15)], -10) for s in range(10)) >= 9


def test_a_half_life_follows_a_change(random):
    def late(**settings):
        bandit, context = Bandit(seed=0, **settings), lambda t: {"x": random.normal()}
        play(bandit, 3000, context, lambda t: ["a", "b"], sign)
        rewards = play(bandit, 1000, context, lambda t: ["a", "b"], lambda x, a: 1 - sign(x, a))[1]
        return rewards[-300:].mean()

    assert late(half_life=100) > 0.9 > 0.6 > late()


@pytest.mark.parametrize("past", [[1e6, 0, 1, 1e6], [-1e3, 0, 1, -1e3], [0, 1e4] * 50, [1e5] * 99])
def test_a_half_life_forgets_the_range_of_the_rewards(past, random):
    bandit = Bandit(half_life=50, seed=0)
    for reward in past:
        bandit.learn({}, "a", reward)
    _, rewards = play(
        bandit, 4000, lambda t: {}, lambda t: ["a", "b"],
        lambda x, a: random.random() < (0.8 if a == "b" else 0.2),
    )  # fmt: skip
    assert rewards[-1000:].mean() > 0.72


def test_a_busy_action_takes_an_idle_ones_block(random):
    bandit = Bandit(seed=0)
    for label in range(200):
        bandit.learn({"x": random.normal()}, label, label % 2)
    _, rewards = play(bandit, 1500, lambda t: {"x": random.normal()}, lambda t: ["a", "b"], sign)
    assert rewards[-300:].mean() > 0.9


def test_an_evicted_action_still_informs_the_shared_weights(random):
    """Solving from scratch then agrees with the running solution, which has every update."""
    bandit, offer = Bandit(seed=0), {"new": {"z": 1.0}, "other": {"z": -1.0}}
    for label, z in enumerate(random.normal(size=20_000).tolist()):
        bandit.learn({}, label, z * (label < 10_000) + random.normal(0, 0.1), {"z": z})
    assert len(bandit._export()[0]["words"]["roster"]) == 8192
    np.testing.assert_allclose(estimates(bandit, {}, offer), [0.5, -0.5], atol=0.15)


def test_a_key_finds_room_after_a_flood_of_others(random):
    bandit = Bandit(seed=0)
    with pytest.warns(UserWarning, match="no room"):
        for first in np.repeat(range(0, 600, 100), 2):
            bandit.learn({f"key{i}": "text" for i in range(first, first + 100)}, "a", 0)
    assert bandit._export()[0]["words"]["contexts"]["crowded"]
    _, rewards = play(bandit, 2200, lambda t: {"x": random.normal()}, lambda t: ["a", "b"], sign)
    assert rewards[-300:].mean() > 0.9


def test_a_category_out_of_use_gives_its_column_to_another(random):
    bandit = Bandit(seed=0)
    for i in range(1200):
        bandit.learn({"page": f"old{i // 4}"}, "a", i % 2)
    _, rewards = play(
        bandit, 3500, lambda t: {"page": ["up", "down"][t % 2]}, lambda t: ["a", "b"],
        lambda x, a: (x["page"] == "up") == (a == "a"),
    )  # fmt: skip
    assert rewards[-300:].mean() > 0.9


def test_a_key_finds_room_beside_keys_of_many_values(random):
    def context(t):
        noise = {key: f"{random.integers(150)}" for key in "pq"}
        return noise | {"x": random.normal()} if t < 0 else noise

    bandit = Bandit(seed=0)
    play(bandit, 2500, context, lambda t: ["a", "b"], lambda x, a: random.random() < 0.5)
    assert play(bandit, 1000, lambda t: context(-1), lambda t: ["a", "b"], sign)[1].mean() > 0.8


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize(
    "form", [float, lambda x: "yes" if x > 0 else "no"], ids=["numbers", "text"]
)
def test_a_product_of_two_keys_is_found(form, batch, random):
    x, bandit = random.normal(size=(2300, 4)), Bandit(seed=0)
    contexts = [dict(zip("pqrs", map(form, row), strict=True)) for row in x]
    best, actions = (x[:, 1] * x[:, 3] > 0).astype(int), random.integers(2, size=2000)
    rewards = random.random(2000) < np.where(actions == best[:2000], 0.7, 0.3)
    if batch:
        bandit.learn_batch(contexts[:2000], actions, rewards)
    else:
        for row in zip(contexts, actions, rewards, strict=False):
            bandit.learn(*row)
    assert np.mean([bandit.rank(one, [0, 1])[0] for one in contexts[2000:]] == best[2000:]) > 0.75


@pytest.mark.parametrize("side", [1, -1])
def test_a_number_that_leaves_its_range_is_explored_again(side, random):
    """The second action is worse and falling up to 1, and pays double beyond."""

    def reward(context, action):
        x = side * context["x"]
        return random.random() < [0.3, 0.28 - 0.2 * x if x < 1 else 0.6][action]

    bandit, x = Bandit(seed=0), random.random(100_000)
    actions = (random.random(100_000) < 0.2).astype(int)
    bandit.learn_batch(
        {"x": side * x}, actions, random.random(100_000) < 0.3 - actions * (0.02 + 0.2 * x)
    )
    choices, _ = play(bandit, 8000, lambda t: {"x": side * 2 * x[t]}, lambda t: [0, 1], reward)
    assert np.mean([choice.action for choice in choices[7000:]] == (x[7000:8000] > 0.5)) > 0.85
