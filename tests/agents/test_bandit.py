"""Bandit's accepted and refused inputs, its saved files, reproducibility and bounded memory."""

import collections
import contextlib
import copy
import dataclasses
import datetime
import decimal
import enum
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from bandit_helpers import refused_files, state
from samples import serve

import mlmdp
from mlmdp import Bandit
from mlmdp._support import archive
from mlmdp_fast.bandit.parsing import flatten, identifier_of, label_of
from mlmdp_fast.common import kernels

OFFER = ["tea", "cola", "milk"]


@pytest.fixture
def bandit():
    serve(served := Bandit(seed=0), 150)
    return served


def test_the_probability_matches_the_frequency_of_the_choice(bandit):
    context, offer = {"age": 39, "device": "mobile"}, [*OFFER, "new"]
    probabilities = bandit.probabilities(context, offer)
    choices = [bandit.choose(context, offer) for _ in range(40_000)]
    assert list(probabilities) == offer and sum(probabilities.values()) == pytest.approx(
        1, abs=1e-12
    )
    assert all(choice.probability == probabilities[choice.action] for choice in choices)
    counts = collections.Counter(choice.action for choice in choices)
    for label, probability in probabilities.items():
        assert abs(counts[label] - 40_000 * probability) < 4 * (40_000 * probability) ** 0.5


def test_no_probability_is_zero():
    bandit = Bandit(seed=0)
    assert bandit.probabilities({}, range(4)) == pytest.approx(dict.fromkeys(range(4), 0.25))
    for _ in range(3000):
        bandit.learn({}, "good", 1e9), bandit.learn({}, "bad", 0)
    assert bandit.probabilities({}, ["good", "bad"])["bad"] == pytest.approx(
        0.0005 + 1 / 3100, 1e-3
    )
    assert bandit.choose({}, ["bad"]) == ("bad", 1)


def test_only_learn_trains_and_only_choose_draws(bandit):
    duplicate, context = copy.deepcopy(bandit), {"age": 1e4, "new": "key"}
    probabilities = bandit.probabilities(context, OFFER)
    bandit.rank(context, ["other", "labels"])
    assert [bandit.choose(context, OFFER) for _ in range(50)] == [
        duplicate.choose(context, OFFER) for _ in range(50)
    ]
    assert bandit.probabilities(context, OFFER) == probabilities


def test_rank(bandit):
    ranked = bandit.rank({"age": 70}, OFFER)
    assert sorted(ranked) == sorted(OFFER)
    assert [bandit.rank({"age": 70}, OFFER, k) for k in (0, 2, 9)] == [[], ranked[:2], ranked]
    assert Bandit().rank({}, OFFER) == OFFER


Row = collections.namedtuple("Row", ["age", "device"])
Record = dataclasses.make_dataclass("Record", ["age", "device"])
Device = enum.Enum("Device", ["mobile"])
FRAME = pd.DataFrame({"age": [33], "device": ["mobile"]}, index=[7])


@pytest.mark.parametrize(
    "context",
    [
        {"device": np.str_("mobile"), "age": np.float32(33), "a": None, "b": np.nan, "c": ""},
        {"age": decimal.Decimal(33), "device": b"mobile", "a": pd.NA, "b": pd.NaT, "c": []},
        {"age": np.array(33), "device": Device.mobile, "a": np.datetime64("NaT", "s"), "b": {}},
        {"age": 33, "device": "mobile", "a": decimal.Decimal("NaN"), "b": decimal.Decimal("sNaN")},
        FRAME,
        FRAME.iloc[0],
        FRAME.to_records(index=False)[0],
        Row(33, "mobile"),
        Record(33, "mobile"),
    ],
)
def test_a_context_in_any_form(context):
    assert flatten(context, "context") == {"age": 33, "device": "mobile"}


@pytest.mark.parametrize("make", [collections.namedtuple, dataclasses.make_dataclass])
def test_the_fields_of_a_named_tuple_or_dataclass_may_have_any_names(make):
    size = enum.IntEnum("Size", ["small"]).small
    cart = make("Cart", ["items", "keys", "columns"])(3, "a", size)
    assert flatten(cart, "context") == {"items": 3, "keys": "a", "columns": "small"}


def test_large_ids_stay_apart():
    assert len(Bandit().rank({}, [decimal.Decimal(2**60 + n) for n in (1, 2)] + [2**60 + 1])) == 2


def test_the_largest_inputs_are_bounded_and_can_be_saved():
    bandit = Bandit(seed=0)
    bandit.learn([f"tag{i}" for i in range(4096)], "a", 1)
    bandit.choose({}, {label: dict.fromkeys("abcdefghi", 1) for label in range(20_000)})
    assert sum(map(len, bandit._export()[0]["words"]["offered"])) == 2**17 // 10
    assert state(copy.copy(bandit)) == state(bandit)


def test_nested_values_lists_and_dates():
    day = datetime.datetime(1970, 1, 2)
    context = {
        "user": {"tags": ["b", "a", "b"], 5: (1.5, None, 2)}, "ids": {7, 3.0},
        "dates": [day, day.date(), pd.Timestamp(day, tz="Etc/GMT-1"), np.datetime64(day)],
        "spans": [datetime.timedelta(minutes=1), pd.Timedelta("1min"), datetime.time(0, 1)],
        "year": np.timedelta64(12, "M"),
    }  # fmt: skip
    assert flatten(context, "context") == {
        "user.tags": ("a", "b"), "user.5.0": 1.5, "user.5.2": 2, "ids": ("3", "7"),
        "dates.0": 86400, "dates.1": 86400, "dates.2": 82800, "dates.3": 86400,
        "spans.0": 60, "spans.1": 60, "spans.2": 60, "year": 365.2425 * 86400,
    }  # fmt: skip
    long, other = (flatten({"x" * 999: "y" * 999 + end}, "context") for end in "ab")
    assert long != other and len(repr(long)) < 100


def test_an_offer_in_any_form(bandit):
    probabilities = bandit.probabilities({}, OFFER)
    forms = [tuple(OFFER), np.array(OFFER), pd.Series(OFFER), iter(OFFER), OFFER * 2, set(OFFER)]
    for offer in [*forms, dict.fromkeys(OFFER), dict.fromkeys(OFFER).keys()]:
        assert bandit.probabilities({}, offer) == pytest.approx(probabilities)
    priced = {"tea": {"price": 9}, "new": {"price": 1}}
    frame = pd.DataFrame.from_dict(priced, "index")
    for form in (frame, pd.concat([frame, 2 * frame])):
        assert bandit.probabilities({}, form) == bandit.probabilities({}, priced)


@pytest.mark.parametrize(
    ("offered", "learned"),
    [
        (1, np.int8(1)), (1, 1.0), (True, 1), (2**70, 2**70), (0.5, np.float32(0.5)), ("", ""),
        (None, None), ((1, "a"), (1.0, np.str_("a"))), ("x" * 999, "x" * 999),
        (Device.mobile, Device.mobile), (np.timedelta64(3, "s"), datetime.timedelta(seconds=3)),
        (np.timedelta64(3 * 10**9, "ns"), pd.Timedelta("3s")),
    ],
)  # fmt: skip
def test_equal_labels_are_one_action(offered, learned, tmp_path):
    bandit = Bandit(seed=0)
    for _ in range(5):
        bandit.learn({}, learned, 1), bandit.learn({}, "1", 0)
    bandit.save(tmp_path / "saved")
    assert mlmdp.load(tmp_path / "saved").rank({}, ["1", "new", offered])[0] is offered


@pytest.mark.parametrize(
    ("label", "identifier"),
    [(None, "\0"), ((1, "é"), "\0[1, '\\xe9']"), (-(2**70), "\0-400000000000000000")],
    ids=["none", "tuple", "huge"],
)
def test_a_label_is_saved_under_the_same_identifier_by_every_build(label, identifier):
    assert identifier_of(label) == identifier
    assert label_of(identifier) == label


def test_features_are_remembered_as_they_were_offered(bandit):
    duplicate, offer = copy.deepcopy(bandit), {"new": {"price": 7}}
    bandit.rank({}, offer)
    offer["new"]["price"] = 0
    bandit.learn({}, "new", 1)
    duplicate.learn({}, "new", 1, {"price": 7})
    assert state(bandit)[1] == state(duplicate)[1]
    assert bandit.probabilities({}, ["new", "tea"]) == duplicate.probabilities(
        {}, {"new": {"price": 7}, "tea": None}
    )


def test_feedback_that_may_be_for_either_of_two_choices_gets_a_warning(bandit):
    for prices, warns in [([1, 1], contextlib.nullcontext()), ([1, 2], pytest.warns(match="give"))]:
        for price in prices:
            bandit.choose({}, {"new": {"price": price}})
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            bandit.learn({}, "new", 1)
            with warns:
                bandit.learn({}, "new", 1)


LOOP = {}
LOOP["again"] = LOOP


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda b: b.choose({}, []), ValueError, "offer is empty"),
        (lambda b: b.probabilities({}, {}), ValueError, "offer is empty"),
        (lambda b: b.choose({}, "tea"), TypeError, "list of labels"),
        (lambda b: b.choose({}, 3), TypeError, "list of labels"),
        (lambda b: b.choose({}, range(10**12)), ValueError, "shortlist"),
        (lambda b: b.choose({}, [{"price": 2}]), TypeError, "give features in an offer"),
        (lambda b: b.choose({}, ["tea", np.nan]), ValueError, "action is nan"),
        (lambda b: b.choose({}, {"a": {"x": 1}, "b": {"x": np.inf}}), ValueError, r"'b'\]\['x"),
        (lambda b: b.learn({}, "tea", 1, 0.25), TypeError, "needs no probability"),
        (lambda b: b.choose(pd.concat([FRAME, FRAME]), OFFER), ValueError, "give one row"),
        (lambda b: b.rank({}, {"a": {"x": 1}}, -1), ValueError, "k is -1"),
        (lambda b: b.learn({"new": 1, "x": 10**400}, "a", 1), ValueError, "None if it is missing"),
        (lambda b: b.learn({"new": 1, "x": object()}, "a", 1), TypeError, r"context\['x'\]"),
        (lambda b: b.learn({"x": 1j}, "a", 1), TypeError, "complex"),
        (lambda b: b.learn(LOOP, "a", 1), ValueError, "nested"),
        (lambda b: b.learn({"x": range(10**12)}, "a", 1), ValueError, "4,096 values"),
        (lambda b: b.learn({"new": 1}, "a", np.nan, {"x": 1}), ValueError, "reward is nan"),
        (lambda b: b.learn({"new": 1}, "a", None), TypeError, "reward"),
        (lambda b: b.learn({"new": 1}, "a", "1"), TypeError, "reward"),
        (lambda b: b.learn({"new": 1}, "a", np.timedelta64(3, "s")), TypeError, "reward"),
        (lambda b: b.learn({}, ["a"], 1), TypeError, "action is a list"),
        (lambda b: b.probabilities({}, [bytearray(b"a")]), TypeError, "action is a bytearray"),
        (lambda b: b.learn({}, copy.copy(b).choose({}, OFFER), 1), TypeError, "choice.action"),
        (lambda b: b.learn({"new": 1}, "a", 1, {"x": -np.inf}), ValueError, "features"),
        (lambda b: b.learn({}, "a", 1, weight=-1), ValueError, "weight"),
        (lambda b: b.learn({}, "a", 1, weight=np.nan), ValueError, "weight"),
        (lambda b: b.choose_many({}, {"a": {"x": 1}}, 2), ValueError, "smaller k"),
        (lambda b: b.choose_many({}, OFFER, 1.5), TypeError, "k "),
        (lambda b: b.choose_batch([{}, {"x": np.inf}], OFFER), ValueError, r"contexts\[1\]"),
        (lambda b: b.choose_batch({"age": 3}, OFFER), TypeError, "give a column"),
        (lambda b: b.explain({}, []), ValueError, "offer is empty"),
        (lambda b: b.learn({"v": [0.5] * 30 + [np.inf]}, "a", 1), ValueError, r"context\['v"),
        (lambda b: Bandit(explore=5), ValueError, "explore"),
        (lambda b: Bandit(half_life=0), ValueError, "half_life"),
        (lambda b: Bandit(half_life=np.timedelta64(7, "D")), TypeError, "half_life must be a"),
        (lambda b: Bandit(seed="a"), TypeError, "seed"),
    ],
)
def test_bad_input_changes_nothing(call, error, message, bandit):
    before = state(bandit)
    with pytest.raises(error, match=message):
        call(bandit)
    assert state(bandit) == before


@pytest.mark.parametrize(("half_life", "rounds"), [(None, 600), (1, 150), (100, 600)])
def test_any_stream_gives_valid_probabilities(half_life, rounds, random):
    values = [0, 1, 1e100, -1e100, 5e-324, 1e-200, "a", "b", ["a", "c"], None, True, 0.3]
    rewards, bandit = [0, 1, 1e100, -1e100, 1e-300], Bandit(half_life, 0)

    def random_values():
        return {key: values[random.integers(12)] for key in random.integers(3, size=2)}

    for _ in range(rounds):
        context, offer = (
            random_values(),
            {label: random_values() for label in random.integers(20, size=4)},
        )
        probabilities = list(bandit.probabilities(context, offer).values())
        assert min(probabilities) > 0 and sum(probabilities) == pytest.approx(1)
        bandit.learn(context, bandit.choose(context, offer).action, rewards[random.integers(5)])
    assert state(copy.copy(bandit)) == state(bandit)


@pytest.mark.parametrize("rounds", [0, 5, 70, 600])
@pytest.mark.parametrize("half_life", [None, 100])
def test_a_copy_goes_on_with_the_same_bits(rounds, half_life, tmp_path):
    bandit = Bandit(half_life, 3)
    serve(bandit, rounds)
    waiting = bandit.choose({"age": 5}, {"late": {"price": 4}}).action
    bandit.rank({}, {"late": {"price": 1}})
    bandit.save(tmp_path / "saved")
    copies = [mlmdp.load(tmp_path / "saved"), pickle.loads(pickle.dumps(bandit)), copy.copy(bandit)]
    runs = []
    for one in [bandit, *copies]:
        one.learn({"age": 5}, waiting, 1)
        runs.append((serve(one, 550, seed=1), state(one), one.memory, repr(one)))
    assert all(run == runs[0] for run in runs)


@pytest.mark.filterwarnings("ignore:the bandit has no room")
def test_an_inconsistent_file_is_refused_or_harmless(bandit, random, tmp_path):
    assert refused_files(bandit, lambda loaded: serve(loaded, 6), random, tmp_path / "odd") > 200
    header, arrays = bandit._export()
    archive.write(tmp_path / "odd", header | {"settings": {"later": 1}}, arrays)
    with pytest.raises(ValueError, match="newer release"):
        mlmdp.load(tmp_path / "odd")


def test_a_command_for_other_agents_says_so(bandit, cli, tmp_path):
    bandit.save(path := tmp_path / "saved")
    done = cli("play", path, "riverswim")
    assert done.status == 2 and "a Bandit" in done.err


def test_every_kernel_gives_the_same_bits(use_kernel):
    runs = []
    for name in kernels.available():
        use_kernel(name)
        runs.append(serve(Bandit(seed=0), 300))
    assert all(run == runs[0] for run in runs)


def test_a_seed_gives_the_same_run_in_any_process():
    code = (
        "import mlmdp\nb = mlmdp.Bandit(seed=0)\nfor t in range(100):\n"
        " x = {key: t * ord(key) % 7 for key in set('abcde')} | {'tags': set('uvwxyz'[t % 6:])}\n"
        " print(c := b.choose(x, set('pqrs')))\n b.learn(x, c.action, t * ord(c.action) % 3)"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": n}
        )
        for n in "12"
    )
    assert first == second


@pytest.mark.parametrize("rounds", [150, pytest.param(1000, marks=pytest.mark.slow)])
def test_threads_lose_no_update(rounds):
    bandit, before = Bandit(half_life=200, seed=0), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(5) as pool:
            jobs = [pool.submit(serve, bandit, rounds, seed) for seed in range(4)]
            copies = pool.submit(lambda: [serve(copy.copy(bandit), 1) for _ in range(30)])
            assert all(0 < probability <= 1 for job in jobs for _, probability in job.result())
            copies.result()
    finally:
        sys.setswitchinterval(before)
    assert bandit._core._engine.seen == 4 * rounds


def test_endless_names_take_bounded_memory():
    bandit, sizes = Bandit(seed=0), []
    for t in range(1, 20_001):
        context = {"visitor": f"v{t}", f"saw{t}": "it"}
        offer = {f"{t}.{a}": {"tags": [f"t{t}.{a}"]} for a in range(3)}
        bandit.choose(context, offer)  # whose feedback never comes
        bandit.learn(context, next(iter(offer)), t % 2)
        if t % 1000 == 0:
            header = bandit._export()[0]["words"]
            sizes.append([bandit.memory, *map(len, header["offered"]), len(header["roster"])])
    assert (np.max(sizes, axis=0) <= [1e8, 22_000, 22_000, 8192]).all()
