"""Bandit against its reference, on streams that reach every rule, and that the comparison can fail.

A `BanditPair` raises at the first difference, so a test that plays one to the end has passed.
The faults in tests/faults/bandit.txt are aimed at these tests by name.
"""

import ast
import collections
import dataclasses
import datetime
import decimal
import enum
import fractions
import inspect
import itertools
import pickle
import uuid
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import mlmdp
from mlmdp import reference
from mlmdp._runs.bandit_streams import STREAMS
from mlmdp._runs.lockstep import BanditPair, Diverged
from mlmdp._runs.verify import verify_on_stream
from mlmdp.reference._bandit import exploration, penalties, regression
from mlmdp.reference._bandit.columns import Kind

pytestmark = pytest.mark.filterwarnings("ignore:the bandit has no room")


def new_pair(half_life=None, seed=0, **settings):
    return BanditPair(*(home.Bandit(half_life, seed, **settings) for home in (mlmdp, reference)))


def columns(pair, *kinds):
    """The reference's columns of x that are of these kinds."""
    return [column for column in pair.reference._model.terms.x if column.kind in kinds]


def paired_keys(pair):
    factors = [dict(column.factors) for column in columns(pair, Kind.PAIR)]
    return {" ".join(sorted(column.key.name for column in two)) for two in factors}


def reload(pair):
    """Whatever the core lost in saving would show as a difference afterwards."""
    pair.core = pickle.loads(pickle.dumps(pair.core))


@pytest.fixture(autouse=True)
def close_agreement(monkeypatch):
    """These streams are held to a hundredth of the difference that `verify` allows."""
    monkeypatch.setattr("mlmdp._runs.lockstep.AGREEMENT", 1e-8)


@pytest.fixture
def pair():
    return new_pair()


def play(pair, context, offer, reward):
    action = pair.choose(context, offer).action
    pair.learn(context, action, reward(action))


@pytest.mark.parametrize("half_life", [None, 12], ids=["stationary", "forgetting"])
@pytest.mark.parametrize("name", STREAMS, ids=lambda name: name.replace(" ", "_"))
def test_a_standard_stream(name, half_life):
    assert verify_on_stream(mlmdp.Bandit(half_life, 0), STREAMS[name]) is None


def test_the_standard_stream_of_slates_reaches_the_later_rules(random):
    STREAMS["slates and batches"](pair := new_pair(explore=0.1), 200, random)
    assert "hour new" in paired_keys(pair)
    assert len(columns(pair, Kind.LATER_COMPONENT)) == 9
    assert "taste · topics" in pair.reference._model.features.keys


@pytest.mark.slow
@pytest.mark.parametrize("half_life", [None, 1, 100])
@pytest.mark.parametrize("name", STREAMS)
def test_a_standard_stream_for_long(name, half_life):
    assert verify_on_stream(mlmdp.Bandit(half_life, 1), STREAMS[name], 600, 1) is None


# Reading the input

Colour = enum.Enum("Colour", "RED BLUE")
Size = enum.IntEnum("Size", "SMALL LARGE")
Point = collections.namedtuple("Point", "x y")
Basket = dataclasses.make_dataclass("Basket", ["items", "total"])
UTC_PLUS_2 = datetime.timezone(datetime.timedelta(hours=2))

# Each row has values that mean the same, or that share a key, in different forms.
FORMS = [
    [1, 1.0, True, np.float32(2), np.array(3), decimal.Decimal(4), fractions.Fraction(1, 2), 2**70],
    [None, float("nan"), pd.NA, pd.NaT, "", np.ma.masked, np.datetime64("NaT", "s"), [], 1, 2, "1"],
    ["RED", b"RED", Colour.RED, np.str_("RED"), "SMALL", Size.SMALL, uuid.UUID(int=1), "x" * 101],
    [["a", "b"], {"a"}, ("b", 1.5, Size.LARGE), frozenset({1, 2.0, None, (1, "a")}), ["1", ""]],
    [{"x": 1, "y": 2}, Point(3, 1), pd.Series({"x": 2}), pd.DataFrame({"y": [5]}), {0: 1}, [2, 3]],
    [Basket(["a"], 3), {"items": "b", "total": 1}, np.array([(2,)], [("total", int)])[0]],
    [
        datetime.date(2024, 1, 2), datetime.datetime(2024, 1, 1, 9, tzinfo=UTC_PLUS_2),
        pd.Timestamp("2024-01-03 05:00"), np.datetime64("2024-01"), 1.7042e9,
    ],
    [datetime.time(1, 2, 3), datetime.timedelta(hours=2), np.timedelta64(1, "M"), 900],
    [[1, None, True, -0.0], np.arange(4), (1, 2, 3), [1, 2, 3, Size.LARGE], [None] * 4, range(5)],
]  # fmt: skip
LABELS = [1, 1.0, "1", None, (1, "a"), (True, b"a"), 2.5, 2**70, Colour.RED, "y" * 101]


def test_every_kind_of_value_label_and_offer(pair, random):
    def values(rows):
        return {f"key{i}": FORMS[i][random.integers(len(FORMS[i]))] for i in rows}

    for t in range(40):
        labels = [LABELS[i] for i in random.integers(len(LABELS), size=3)]
        offer = [
            labels,
            set(labels),
            {label: values([0, 2]) for label in labels},
            pd.DataFrame({"key0": random.normal(size=3)}, index=["1", "2", "1"]),
        ][t % 4]
        context = values(range(len(FORMS))) if t % 10 else [None, 3, "text", [1, 2]][t // 10 % 4]
        play(pair, context, offer, lambda _: random.normal())


@pytest.mark.parametrize(
    "call",
    [
        lambda bandit: bandit.choose({}, []),
        lambda bandit: bandit.choose({}, "ab"),
        lambda bandit: bandit.choose({}, itertools.count()),
        lambda bandit: bandit.choose({}, [float("nan")]),
        lambda bandit: bandit.choose({}, [[1]]),
        lambda bandit: bandit.choose({"x": np.inf}, [1]),
        lambda bandit: bandit.choose({"x": 1j}, [1]),
        lambda bandit: bandit.choose([[[[[[[[[1]]]]]]]]], [1]),
        lambda bandit: bandit.choose(range(4097), [1]),
        lambda bandit: bandit.choose(pd.DataFrame({"x": [1, 2]}), [1]),
        lambda bandit: bandit.learn({}, 1, np.nan),
        lambda bandit: bandit.learn({}, 1, 1.0, 0.5),
        lambda bandit: bandit.learn({}, bandit.choose({}, [1]), 1.0),
        lambda bandit: bandit.learn({}, 1, 1.0, weight=-1),
        lambda bandit: bandit.learn({}, 1, 1.0, weight=2e9),
        lambda bandit: bandit.learn({"x": [np.inf] * 20}, 1, 1.0),
        lambda bandit: bandit.learn_batch([{}], [1, 2], [1.0]),
        lambda bandit: bandit.learn_batch([{}], [1], [np.nan]),
        lambda bandit: bandit.learn_batch([{}], [1], [1.0], [0]),
        lambda bandit: bandit.learn_batch([{}], [1], [1.0], features={2: {"price": 1}}),
        lambda bandit: bandit.choose_batch({"x": [1], "y": [1, 2]}, [1]),
        lambda bandit: bandit.choose_many({}, [1, 1.0], 2),
        lambda bandit: bandit.rank({}, [1], -1),
        lambda bandit: type(bandit)(explore=2),
        lambda bandit: type(bandit)(half_life=0),
    ],
)
def test_both_refuse_the_same_input(call):
    with pytest.raises((TypeError, ValueError)) as refusal:
        call(mlmdp.Bandit())
    with pytest.raises(refusal.type):
        call(reference.Bandit())


# Late feedback


def test_features_are_remembered_for_two_generations(pair, random):
    def offer(labels, padding):
        tags = [f"tag{i}" for i in range(padding)]
        return {label: {"size": random.normal(), "unused": tags} for label in labels}

    for label, features in offer(range(20), 0).items():
        pair.learn({}, label, features["size"], features)
    pair.choose({}, offer(range(20), 0))
    chosen = pair.choose({"first": 1}, offer(["a", "b"], 0)).action
    pair.choose({}, offer(["a", "b"], 0))
    pair.learn({"first": True}, chosen, 1.0)
    # Seventeen such actions fill a generation, and the end of the last offer finds no room.
    for old, start, stop in [(0, 100, 117), (1, 200, 209), (2, 300, 309), (3, 400, 434)]:
        large = offer(range(start, stop), 4000)
        for bandit in (pair.core, pair.reference):
            bandit.rank({}, large)
        pair.choose({}, [old, "new", start, stop - 1])


# Scaling numbers


def test_numbers_that_outgrow_their_scale(random):
    pair = new_pair(half_life=8)
    changes = [(0, 1), (0, 3), (0, 6), (0, 0.6), (0, 0.2), (0.9, 0.2), (30, 0.2)]
    for t in range(1050):
        centre, unit = changes[t // 150]
        context = {"x": centre + unit * random.normal(), "rare": 9 ** (t // 200) * (t % 9 == 0)}
        features = {"z": centre + unit * random.normal()}
        if t % 15 == 0:
            pair.choose(context, {"a": features, "b": {"z": centre}})
        pair.learn(context, "ab"[t % 2], random.normal(), features)


def test_numbers_that_are_constant_or_missing_at_first(pair, random):
    for t in range(400):
        context = {"constant": 5 + (t > 100) * (t % 3)} | {f"rare{i}": t == i for i in (195, 305)}
        context |= {"late": random.normal()} if t > 80 and t % 4 else {"early": random.normal()}
        context |= {"third": t % 3} if t > 2 else {}
        prices = [5] if t < 160 else [10.1] if t < 260 else [7, 60, 90, -50]
        features = {
            "price": 10 if t < 120 or t % 2 else random.choice(prices),
            "size": None if t < 90 or t % 7 == 0 else t % 5,
        }
        if t % 5 == 0 or t < 20 or 80 < t < 100:
            pair.choose(context, {"a": features, "b": {"price": 6}, "never played": None})
        pair.learn(context, "ab"[t % 3 == 0], random.normal(), features)


# Columns


def test_keys_and_categories_wait_for_admission(pair, random):
    for t in range(600):
        context = {"id": f"id{t // 2 if t > 20 else t}"} if t < 90 else {}
        context |= {"page": f"page{random.integers(40)}", "slow": f"text{t // 200}"}
        context |= {f"key{random.integers(8)}": f"value{t}"} if 30 < t < 60 else {}
        context |= {"seldom": "here"} if t in (500, 520, 530) else {}
        if t % 10 == 0:
            pair.choose(context, ["a", "b"])
        pair.learn(context, "ab"[t % 2], random.normal())


def test_too_many_names_waiting_for_admission_are_forgotten(pair):
    flood = [[f"tag{i}" for i in range(start, start + 3000)] for start in (0, 3000, 6000)]
    for t, tags in enumerate([["a", "b"], ["waits"], *flood, ["waits"], ["waits"]]):
        pair.learn({"tags": tags}, "a", t)
        pair.choose({"tags": ["waits"]}, ["a", "b"])


def test_columns_out_of_use_are_evicted(pair, random):
    """Categories fill their share of the columns, keys take the rest, and others must wait."""
    for t in range(2100):
        features = {"page": f"page{t // 4 if t < 520 else t // 8 % 3 + 200}", "size": t % 5}
        features |= {f"key{t // 2}": t % 2} if 520 < t < 550 else {}
        features |= {"waiting": random.normal()} if t > 600 else {}
        if t % 100 == 0 or t % 512 == 3:
            pair.choose({}, {"a": features, "b": {"page": "page3", "key262": 0}})
        pair.learn({}, "ab"[t % 2], random.normal(), features)


def test_a_flood_of_keys(pair, random):
    """It passes the limits on polynomial columns, on all columns and on keys."""
    numbers = [f"number{i}" for i in range(40)]
    for t in range(24):
        context = dict(zip(numbers, random.normal(size=40), strict=True))
        if t in (17, 21):
            context |= {f"flood{i}": "text" for i in range(600)}
        if t > 14:
            pair.choose(context, ["a", "b"])
        pair.learn(context, "a", random.normal())


@pytest.mark.slow
def test_a_flood_of_keys_is_evicted(random):
    pair = new_pair(half_life=2000)
    for t in range(12):
        context = {f"key{i}": "text" for i in range(600)} if t in (3, 4) else {}
        pair.learn(context | {"early": t}, "ab"[t % 2], random.normal())
    for _ in range(4):
        contexts = {"x": random.normal(size=512), "colour": random.choice(list("rgb"), 512)}
        pair.learn_batch(contexts, ["a", "b"] * 256, random.normal(size=512))
        pair.choose({"x": 1, "colour": "r", "key1": "text"}, ["a", "b"])
    keys = set(pair.reference._model.contexts.keys)
    assert {"x", "colour"} <= keys
    assert len(keys) < 10


def test_cross_terms_run_out(pair, random):
    """With so many terms, the later actions' slopes also take the cheaper evidence."""

    def values(keys):
        return {f"key{i}": f"text{random.integers(14)}" for i in random.permutation(keys)[:3]}

    for t in range(66):
        context, features = values(8), values(3)
        if t in (40, 65):
            pair.choose(context, {0: features, 15: values(3)})
        pair.learn(context, t % 20, random.normal(), features)
    terms = pair.reference._model.terms
    assert sum(product.is_cross_term for product in terms.products) == 640
    assert 19 * terms.allocated[0] * terms.allocated[1] ** 2 > 2e8


# Embeddings


def test_embeddings_are_refitted_until_they_are_final(pair, random):
    """Some vectors recur, or have another length or a missing entry. One coordinate is constant."""
    fits, mixing = set(), random.normal(size=(17, 17))
    for t in range(420):
        vector = [5.0, *random.normal(size=17) @ mixing, 1.0][: 17 + t % 3]
        vector[3] = None if t % 7 == 0 else vector[3]
        context = {"text": [5] * 18 if t % 10 == 9 else vector}
        if t % 20 == 0:
            reload(pair)
            pair.choose(context, ["a", "b"])
        pair.learn(context, "ab"[t % 2], t % 2 * vector[1] + random.normal())
        fits.add(pair.reference._model.contexts.keys["text"].embedding.fitted_on)
    assert {2, 4, 8, 256} < fits
    assert max(fits) == 256
    assert len(columns(pair, Kind.LEADING_COMPONENT, Kind.LATER_COMPONENT)) == 16


def test_short_vectors_have_keys_and_dot_products(pair, random):
    for t in range(20):
        context = {"wish": [*random.normal(size=3), None if t % 3 else 1], "short": [t % 2] * 3}
        offer = {
            label: {"kind": random.normal(size=length)} for label, length in enumerate([4, 8, 9])
        }
        play(pair, context, offer, lambda _: random.normal())
    keys = set(pair.reference._model.features.keys)
    assert keys == {"wish · kind", "kind", *(f"kind.{i}" for i in range(8))}


def test_five_embeddings_share_the_columns_and_cross_terms(pair, random):
    def values(keys):
        return {key: random.normal(size=17 + 3 * (key == "a")) for key in keys}

    contexts, features = ([values(keys) for _ in range(24)] for keys in ("abcde", "yz"))
    pair.learn_batch(contexts, [0, 1] * 12, random.normal(size=24), features=features)
    pair.explain(values("abcde"), {0: values("yz"), 1: None, 2: values("z")})
    model = pair.reference._model
    sizes = collections.Counter(column.key.name for column in model.terms.x[1:])
    assert sizes == {"a": 20, "b": 17, "c": 16, "d": 8}
    assert sum(product.is_cross_term for product in model.terms.products) == 320
    assert {"d · z", "e · z"} & set(model.features.keys) == {"d · z"}


# Tails and pairs


def test_tails_come_beyond_the_range_and_go_with_the_scale(pair, random):
    def batch(n, low, high):
        x = random.uniform(low, high, n)
        pair.learn_batch({"x": x}, np.arange(n) % 2, abs(x) + random.normal(size=n))

    def tails():
        reload(pair)
        for x in (-2, 0.5, 2):
            pair.choose({"x": x}, [0, 1])
        return [column.detail for column in columns(pair, Kind.TAIL)]

    batch(512, 0, 1)
    for n, low, high in [(63, -0.3, -0.1), (64, 1, 2), (380, 0.1, 0.9)]:  # 64 is an eighth of 512
        batch(n, low, high)
    for t in range(15):
        pair.learn({"x": 0.5 + 2 * (t > 4)}, t % 2, random.normal())
    assert tails() == [1]
    batch(510, -2, 1)
    assert tails() == [1, -1]
    batch(400, -1000, 1000)
    assert tails() == []


@pytest.mark.parametrize("half_life", [None, 40], ids=["stationary", "forgetting"])
def test_pairs_are_found_in_a_stream_and_go_with_a_scale(half_life, random):
    pair, found = new_pair(half_life), []
    for t in range(330):
        x, y, shade = *random.uniform(0.7, 1.3, 2) * random.choice([-1, 1], 2), t % 5 % 2
        context = {"x": x if t < 190 else 1000 + x, "y": y, "shade": ("dark", "light")[shade]}
        reward = x * y * (t % 3 - 1) + y * (shade - 0.5) + random.normal(0, 0.5)
        pair.learn(context, t % 3, reward, weight=(0.5, 1, 2, 0)[t % 4 if t < 40 else t % 2])
        if t % 15 == 0:
            reload(pair)
            pair.choose(context, range(3))
        found.append(set(columns(pair, Kind.PAIR)))
        if t == 189:
            assert "x y" in paired_keys(pair)
    assert found[189] - found[-1]


def test_pairs_are_found_in_a_batch_four_at_a_time(pair, random):
    """Fifteen products matter, and three rounds of the test have room for twelve."""
    x = random.choice([-1.0, 1.0], (500, 6))
    rewards = x.sum(axis=1) ** 2 + random.normal(size=500)
    pair.learn_batch(pd.DataFrame(x), np.arange(500) % 2, rewards)
    pair.explain(dict(enumerate(x[0])), range(3))
    assert len(paired_keys(pair)) == 12


def test_a_pair_is_evicted_with_its_category(pair, random):
    def batch(n_dark):
        y, is_dark = random.normal(size=512), np.arange(512) < n_dark
        rewards = 4 * y * is_dark + random.normal(size=512)
        pair.learn_batch({"y": y, "shade": np.where(is_dark, "dark", None)}, [0, 1] * 256, rewards)
        pair.choose({"y": 1, "shade": "dark"}, [0, 1])

    for n_dark in (50, 0, 0, 0, 0, 0):  # each batch halves the usage counts
        batch(n_dark)
    assert paired_keys(pair) == {"shade y"}
    for _ in range(2):  # the fifth embedding finds no room
        pair.learn(dict.fromkeys("abcde", range(17)), 0, 0.0)
    batch(0)
    assert paired_keys(pair) == set()


# Batches


@pytest.mark.parametrize("half_life", [None, 60], ids=["stationary", "forgetting"])
@pytest.mark.parametrize("first", ["stream", "batch"])
def test_batches_and_streams_in_turn(first, half_life, random):
    pair, labels = new_pair(half_life), ["a", "b", 3, None]

    def context():
        x, page = random.normal(), f"page{int(random.exponential(6))}"
        return {"x": x if x > -1 else None, "mixed": page if x > 0 else x * x, "id": str(x)}

    def features(label):
        return None if random.random() < 0.2 else {"price": len(str(label)) + random.integers(3)}

    def stream(n):
        for _ in range(n):
            offer = {label: features(label) for label in labels[:3]}
            play(pair, context(), offer, lambda label: (label == 3) + random.normal())

    def batch(n):
        actions = [labels[i] for i in random.integers(4, size=n)]
        rewards = [40, *random.normal(size=n - 1) + [label == 3 for label in actions[1:]]]
        pair.learn_batch(
            [context() for _ in range(n)],
            actions,
            rewards,
            random.uniform(size=n) ** 3,
            features=list(map(features, actions)),
            weights=[1, *random.integers(4, size=n - 1) / 2],
        )
        reload(pair)
        pair.explain(context(), [*labels, "new"])

    stream(12 if first == "stream" else 0)
    old = columns(pair, Kind.LINEAR)
    assert bool(old) == (first == "stream")
    for n in (110, 1, 2, 30):
        batch(n)
        assert set(old).isdisjoint(columns(pair, Kind.LINEAR))  # the first batch has rescaled them
        stream(4)
    if first == "batch":
        assert pair.reference._model.contexts.keys["x"].initial


def test_a_batch_shows_an_outlier_for_what_it_is(pair, random):
    for reward in (0, 0, 100, 0):
        pair.learn({"x": random.normal()}, "a", reward)
    pair.learn_batch({"x": random.normal(size=9)}, list("ababababa"), random.normal(size=9))
    pair.choose({"x": 1}, ["a", "b"])
    assert len(pair.reference._model.samples) == 9


@pytest.mark.filterwarnings("ignore:an action was chosen twice")
def test_a_batch_recalls_features_and_reads_tables(pair, random):
    def offer():
        return pd.DataFrame({"price": random.normal(size=3)}, index=list("abc"))

    frame = pd.DataFrame({"x": random.normal(size=12), "tags": [["u"], ["u", "v"], None] * 4})
    rows, by_row = frame.to_dict("records"), pd.DataFrame({"price": range(12)})
    for features in (None, offer(), by_row, None, {"a": {"price": 5}}):
        actions = [choice.action for choice in pair.choose_batch(rows[:8], offer())]
        pair.choose({}, offer())
        pair.learn_batch(frame, [*actions, *"abca"], random.normal(size=12), features=features)
        pair.choose(rows[0], list("abc"))


# Actions


def test_busy_actions_take_the_blocks_of_idle_ones(pair, random):
    for t in range(1100):
        label = t if t < 140 else 120 + min(random.geometric(0.08), 40) if t % 3 else t % 128
        if 600 <= t < 700:  # new actions with 1, 3, 5 ... 19 updates, on both sides of the bar
            label = 200 + int((t - 600) ** 0.5)
        context = {"x": random.normal() > 0}
        if t % 100 == 50 or t % 512 == 0:
            pair.choose(context, [0, 1, 121, 128, 129, 135, 139, 150, *range(200, 211)])
        pair.learn(context, label, label % 2 * context["x"] + random.normal(), {"z": t % 3})
    pair.explain({"x": True}, [0, 1, 121, 128, 200, "new"])
    assert {action.identifier for action in pair.reference._model.actions.with_block} > {128, 129}


@pytest.mark.parametrize(
    "half_life",
    [None, pytest.param(1000, marks=pytest.mark.slow)],
    ids=["stationary", "forgetting"],
)
def test_little_used_actions_are_evicted(half_life, random):
    pair = new_pair(half_life)
    for t in range(8704):
        # These few earn blocks in the pass after the first evictions, which causes a refit.
        label = 128 + t % 9 if t > 8000 and t % 10 == 0 else t
        pair.learn({}, label, random.normal() + t % 2, {"odd": t % 2})
    last = max(set(range(8000)) - set(pair.reference._model.actions.by_identifier))
    pair.choose({}, [*range(125, 165), *range(last - 20, last + 20)])
    assert last > 3000


# Rewards


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("when", [0, 5, 70])
def test_an_outlier_among_equal_rewards(when, sign, pair, random):
    """It is learned whole, and unlearned once other rewards show the range."""
    for t in range(when + 25):
        context = {"x": random.normal()}
        if t >= when:
            pair.choose(context, range(3))
        pair.learn(context, t % 3, sign * 8 if t == when else t > when + 5 and t % 2)


@pytest.mark.parametrize("half_life", [3, 20])
def test_the_range_of_the_rewards_is_forgotten(half_life, random):
    pair = new_pair(half_life)
    for t in range(340):
        if t % 5 == 0:
            pair.choose({}, range(3))
        pair.learn({}, t % 3, 50 * random.normal() if t < 20 else 200 + (t % 3) * random.random())


def test_rare_rewards_shrink_the_slopes(pair, random):
    """The rewards grow rarer, so the scale passes through each of its three pieces."""
    scales = []
    for t in range(700):
        context = {"x": random.normal()}
        if t % 35 == 0:
            reload(pair)
            pair.choose(context, [0, 1])
        pair.learn(context, t % 2, 5 + (t == 3))
        scales.append(pair.reference._model.penalties._slope_scale)
    assert scales[10] == 1 > scales[100] > 0.01
    assert scales[-1] == pytest.approx(0.1 / 700, rel=0.25)


def test_the_smallest_penalty(pair):
    """Without noise, the intercepts grow ever larger beside the estimated noise."""
    for t in range(1000):
        pair.learn({}, t % 2, t % 2)
    pair.choose({}, range(3))
    assert pair.reference._model.penalties.own[0] == pytest.approx(1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_tied_estimates_raise_no_false_alarm(seed):
    """Two actions mirror each other, and a third resembles only one of them."""
    pair, offer = new_pair(seed=seed), {"a": ["u"], "b": ["v"], "c": ["u", "w"], "d": ["v", "x"]}
    for t in range(12):
        for label, reward in zip("abcd", [1 + t % 3 / 7, 1 + t % 3 / 7, 0.9, 0.9], strict=True):
            pair.learn({}, label, reward + seed, offer[label])
        pair.choose({}, ["a", "b", "c"])


def random_stream(pair, rounds, random):
    """A stream whose keys, offers, rewards, delays and batches are themselves drawn at random."""

    def source():
        size, centre = 10 ** random.uniform(-3, 3), random.choice([0, 1000])
        start, change = random.integers(rounds, size=2) * (random.random(2) < [0.3, 1])
        missing, n = random.choice([0, 0, 0.3]), random.choice([2, 5, 40, 10_000])
        draw = [
            lambda t: centre + size * random.normal(),
            lambda t: size * random.standard_cauchy() * (1 if t < change else 30),
            lambda t: int(random.integers(n)),
            lambda t: random.random() < 1 / n,
            lambda t: t,
            lambda t: f"text{random.integers(n)}",
            lambda t: [f"tag{i}" for i in random.integers(n, size=2)],
            lambda t: random.normal() if random.random() < 0.7 else "none",
            lambda t: random.normal(size=4),
            lambda t: centre + size * random.normal(size=17),
        ][random.integers(10)]
        return lambda t: None if t < start or random.random() < missing else draw(t)

    def values(sources, t):
        return {f"key{i}": draw(t) for i, draw in enumerate(sources)}

    keys, action_keys = ([source() for _ in range(random.integers(most))] for most in (5, 3))
    labels, promptness = random.choice([2, 5, 300]), random.choice([1, 0.55])
    unit, offset = 10 ** random.uniform(-6, 6), random.choice([0, 0, -100])
    pay = [
        lambda a: random.random() < (1 + a % 3) / 5,
        lambda a: random.random() < 0.02,
        lambda a: a % 3 + random.normal(),
        lambda a: a % 3,
        lambda a: random.standard_cauchy(),
    ][random.integers(5)]
    period, spread, waiting = random.integers(2, 200), random.choice([0, 1]), []
    batch_from = random.choice([0, period // 2, period])

    def weights(n):
        return random.lognormal(0, spread, n)

    for t in range(rounds):
        context, offer = values(keys, t), random.integers(labels, size=4).tolist()
        if action_keys and random.random() < 0.8:
            offer = {label: values(action_keys, t) for label in offer}
        action = pair.choose(context, offer).action
        waiting.append((context, action, unit * (offset + pay(action))))
        if t % period >= batch_from:
            if t % period == period - 1:
                pair.learn_batch(*zip(*waiting, strict=True), weights=weights(len(waiting)))
                waiting.clear()
            continue
        while waiting and random.random() < promptness:
            pair.learn(*waiting.pop(random.integers(len(waiting))), weight=weights(1)[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:an action was chosen twice")
@pytest.mark.parametrize("seed", [1, 2, 4, 5, 6, 9])
def test_a_random_stream(seed):
    bandit = mlmdp.Bandit([None, 5, 150][seed % 3], seed)
    assert verify_on_stream(bandit, random_stream, 560, seed) is None


# The reference by itself


METHODS = sorted(
    {name for name in vars(mlmdp.Bandit) if name[0] != "_"} - {"explore", "memory", "save"}
)


@pytest.mark.parametrize("name", ["__init__", *METHODS])
def test_the_signatures_are_the_same(name):
    ours, theirs = (inspect.signature(getattr(home.Bandit, name)) for home in (mlmdp, reference))
    assert ours == theirs


def test_the_public_methods_agree(random):
    bandits = mlmdp.Bandit(seed=3), reference.Bandit(seed=3)
    for _ in range(30):
        context, reward = {"x": random.normal()}, random.normal()
        core, expected = (bandit.probabilities(context, range(4)) for bandit in bandits)
        assert core == pytest.approx(expected)
        assert bandits[0].rank(context, range(6), 5) == bandits[1].rank(context, range(6), 5)
        core, expected = (bandit.choose(context, range(4)) for bandit in bandits)
        assert core == pytest.approx(expected)
        for bandit in bandits:
            bandit.learn(context, core.action, reward)
    offers = [{a: {"price": random.normal()} for a in range(2 + i % 3)} for i in range(9)]
    frame, rewards = pd.DataFrame({"x": range(9)}), random.normal(size=9)
    for bandit in bandits:
        bandit.learn_batch(frame, [0, 1, 0] * 3, rewards, 0.5, features=offers)
        bandit.learn_batch(frame, [2, 1, 0] * 3, rewards, features=offers[1])  # fixed features
    for call in (
        lambda bandit: bandit.choose_batch(frame, offers),
        lambda bandit: bandit.choose_many({"x": 1}, range(5), 4),
        lambda bandit: bandit.choose_batch(frame, range(5)),
        lambda bandit: bandit.explain({"x": 1}, range(5)).reset_index(),
    ):
        core, expected = (np.array(call(bandit), float) for bandit in bandits)
        assert core == pytest.approx(expected)


def test_an_old_pickle_reads_its_long_lists_by_position(random):
    old = reference.Bandit(seed=0)
    for t in range(12):  # as an earlier release read a list
        old.learn({"list": dict(enumerate(random.normal(size=17)))}, t % 2, random.normal())
    del old._by_position, old.explore, old._history, old._model.screen
    expected = pickle.loads(pickle.dumps(old)).probabilities(
        {"list": dict(enumerate(range(17)))}, [0, 1]
    )
    assert pickle.loads(pickle.dumps(old)).probabilities({"list": range(17)}, [0, 1]) == expected
    assert pickle.loads(pickle.dumps(old)).probabilities({}, [0, 1]) != expected


def test_sparse_matrices_give_the_same_results(monkeypatch):
    monkeypatch.setattr(regression, "MAX_DENSE_SIZE", 0)
    assert verify_on_stream(mlmdp.Bandit(seed=0), STREAMS["changing offers"], 30) is None


def test_the_reference_borrows_only_the_checks_of_its_settings():
    borrowed = {
        f"{node.module}.{name.name}" if isinstance(node, ast.ImportFrom) else name.name
        for path in Path(regression.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, (ast.Import, ast.ImportFrom))
        for name in node.names
    }
    outside = {name for name in borrowed if not name.startswith("mlmdp.reference._bandit.")}
    assert {name for name in outside if name.startswith("mlmdp")} == {"mlmdp._support.checks"}


# verify


@pytest.mark.parametrize(
    ("module", "constant", "value", "what"),
    [
        (penalties, "POLYNOMIAL_VARIANCE", 0.031, "estimates"),
        (exploration, "UNIFORM_SHARE", 0.0011, "probabilities"),
    ],
)
def test_a_wrong_constant_is_found_and_named(module, constant, value, what, monkeypatch, cli):
    monkeypatch.setattr(module, constant, value)
    done = cli("verify", "--agent", "bandit")
    assert done.status == 1
    assert f"first difference in {what}[" in done.out


def test_a_constant_in_the_rewards_does_not_hide_a_difference():
    pair = new_pair()
    for t in range(20):
        pair.learn({}, t % 2, 1e6 + t % 3)
    pair.choose({}, [0, 1])
    pair.reference._model.offset += 1e-4
    with pytest.raises(Diverged, match="estimates"):
        pair.choose({}, [0, 1])


def test_other_random_numbers_are_found():
    env, other = mlmdp.envs.linear_bandit(), reference.Bandit(seed=1)
    assert mlmdp.verify(mlmdp.Bandit(seed=0), env, twin=other).what == "action"


def test_the_command_runs_the_standard_cases(cli):
    done = cli("verify", "--agent", "bandit", "--episodes", 20, "--seed", 4)
    assert (done.status, done.out.count(": ok")) == (0, 8)
    done = cli("verify", "--agent", "bandit", "--episodes", 20, "--set", "half_life=5")
    assert (done.status, done.out.count("{'half_life': 5}: ok")) == (0, 4)


def test_the_command_takes_a_task_or_a_table(cli, frame, tmp_path):
    frame.to_csv(tmp_path / "rows.csv", index=False)
    for task in (["linear-bandit"], [tmp_path / "rows.csv", "--label", "kind"]):
        done = cli("verify", *task, "--agent", "bandit", "--episodes", 30, "--set", "half_life=9")
        assert (done.status, done.out.count(": ok")) == (0, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["riverswim", "--agent", "bandit"], "a task of horizon 1"),
        (["--agent", "bandit", "--set", "alpha=1"], "unknown setting of bandit 'alpha'"),
        (["--agent", "bandit", "--episodes", 0], "episodes is 0"),
        (["--agent", "bandits"], "did you mean 'bandit'"),
    ],
)
def test_the_command_explains_a_mistake(arguments, message, cli):
    done = cli("verify", *arguments)
    assert done.status == 2
    assert message in done.err


def test_verify_obeys_masks_and_needs_no_seed():
    env = gym.make("Taxi-v4", max_episode_steps=1)
    assert mlmdp.verify(mlmdp.Bandit(), env, 20, masks=True) is None


def test_verify_needs_a_new_bandit_and_a_reference():
    env, learned, offered = mlmdp.envs.linear_bandit(), mlmdp.Bandit(), mlmdp.Bandit()
    learned.learn({}, 0, 1.0)
    offered.rank({}, {0: {"price": 1}})
    for bandit in (learned, offered):
        with pytest.raises(ValueError, match="verify a new one"):
            mlmdp.verify(bandit, env)
    with pytest.raises(TypeError, match="twin must be"):
        mlmdp.verify(mlmdp.Bandit(), env, twin=mlmdp.Bandit())
