"""`Bandit.choose_batch` and `Bandit.learn_batch`, against loops and on every kind of table."""

import copy
import datetime

import numpy as np
import pandas as pd
import pytest
from bandit_helpers import estimates, state

from mlmdp import Bandit

pytestmark = pytest.mark.filterwarnings("error")
MENU = {"tea": {"price": 2, "hot": True}, "cola": {"price": 3}, "milk": {"price": 1, "of": "cow"}}


def make_log(random, n):
    """Contexts, uniform actions and rewards. Tea is best over 40, and cola below."""
    age = random.integers(18, 70, n)
    frame = pd.DataFrame({"age": age, "device": random.choice(["mobile", "desktop"], n)})
    frame["spend"] = np.where(random.random(n) < 0.2, np.nan, random.lognormal(size=n))
    frame["tags"] = [["jazz", "chess", "golf"][:k] for k in random.integers(4, size=n)]
    actions = random.choice(list(MENU), n)
    return (
        frame,
        actions,
        random.random(n) < 0.2 + 0.6 * (actions == np.where(age > 40, "tea", "cola")),
    )


def fitted(*log, half_life=None, **options):
    (bandit := Bandit(half_life, 0)).learn_batch(*log, **options)
    return bandit


@pytest.mark.parametrize("n_rows", [1, 3, 200])
@pytest.mark.parametrize("n_actions", [3, 150])
@pytest.mark.parametrize("described", [False, True])
def test_choose_batch_is_a_loop_of_choose(n_rows, n_actions, described, random):
    offer = {
        a: {"price": a % 7, "kind": "xyz"[a % 3]} if described else None for a in range(n_actions)
    }
    frame, _, rewards = make_log(random, 600)
    bandit = fitted(
        frame, random.integers(n_actions, size=600), rewards, features=offer if described else None
    )
    offer["new"], frame = {"price": 3} if described else None, frame[:n_rows]
    looped, rows = copy.copy(bandit), frame.to_dict("records")
    actions, probabilities = zip(*bandit.choose_batch(frame, offer), strict=True)
    expected = [looped.choose(row, offer) for row in rows]
    assert list(actions) == [choice.action for choice in expected]
    assert probabilities == pytest.approx([choice.probability for choice in expected], 1e-6)


@pytest.mark.parametrize("choose_batch", [False, True])
@pytest.mark.parametrize("learn_batch", [False, True])
def test_late_feedback_has_the_features_of_its_choice(choose_batch, learn_batch, random):
    frame, _, rewards = make_log(random, 80)
    frame["spend"] = np.arange(80.0)
    bandit, told, rows = Bandit(seed=0), Bandit(seed=0), frame.to_dict("records")
    choices = (
        bandit.choose_batch(frame, MENU)
        if choose_batch
        else [bandit.choose(row, MENU) for row in rows]
    )
    actions = [choice.action for choice in choices]
    bandit.rank({}, {label: {"price": 50} for label in MENU})
    if learn_batch:
        bandit.learn_batch(frame, actions, rewards)
        told.learn_batch(frame, actions, rewards, features=MENU)
    else:
        for row, action, reward in zip(rows, actions, rewards, strict=True):
            bandit.learn(row, action, reward), told.learn(row, action, reward, MENU[action])
    offer = MENU | {"new": {"price": 2.5}}
    np.testing.assert_allclose(estimates(bandit, rows, offer), estimates(told, rows, offer), 1e-9)


def varied_rows(random, n=90):
    def row(k, u):
        day = datetime.datetime(2024, 1, 1) + datetime.timedelta(hours=int(1000 * u))
        values = {
            "count": k, "share": u, "member": k > 1, "town": "abcd"[k], "day": day,
            "date": day.date(), "zoned": day.replace(tzinfo=datetime.timezone.utc),
            "wait": datetime.timedelta(minutes=k), "tags": list("xyz"[:k]), "point": [u, 1.0 * k],
            "home": {"rooms": k, "kind": "pq"[k % 2]}, "vector": random.normal(size=20).tolist(),
        }  # fmt: skip
        return {key: None if random.random() < 0.1 else value for key, value in values.items()}

    return [row(int(random.integers(4)), random.random()) for _ in range(n)]


def typed_frame(rows):
    frame = pd.DataFrame(rows, index=range(len(rows), 0, -1))
    frame["zoned"] = frame["zoned"].dt.tz_convert("Etc/GMT-9")
    return frame.astype(
        {"count": "Int8", "share": "Float64", "member": "boolean", "town": "category"}
    )


def arrow(rows):
    return pytest.importorskip("pyarrow").Table.from_pylist(rows)


def pandas_on_arrow(rows):
    try:
        return arrow(rows).to_pandas(types_mapper=pd.ArrowDtype)
    except NotImplementedError:
        pytest.skip("this pandas cannot hold Arrow's structs")


TABLES = {
    "pandas": pd.DataFrame,
    "objects": lambda rows: pd.DataFrame(rows, dtype=object),
    "nullable": lambda rows: pd.DataFrame(rows).convert_dtypes(),
    "typed": typed_frame,
    "pandas on Arrow": pandas_on_arrow,
    "pandas from Arrow": lambda rows: arrow(rows).to_pandas(),
    "Arrow": arrow,
    "polars": lambda rows: pytest.importorskip("polars").DataFrame(rows),
    "columns": lambda rows: {key: [row[key] for row in rows] for key in rows[0]},
    "records": lambda rows: pd.DataFrame(rows).to_records(index=False),
    "records in nanoseconds": lambda rows: pd.DataFrame(rows).to_records(
        index=False, column_dtypes={"day": "M8[ns]", "wait": "m8[ns]"}
    ),
    "iterator": iter,
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_in_any_form_is_its_rows(name, random):
    rows = varied_rows(random)
    feedback = random.integers(3, size=90), random.normal(size=90)
    found, expected = fitted(TABLES[name](rows), *feedback), fitted(rows, *feedback)
    assert state(found) == state(expected)
    assert found.choose_batch(TABLES[name](rows), range(3)) == expected.choose_batch(rows, range(3))


COLUMNS = {
    "pandas": lambda values: pd.Series(values, index=range(len(values), 0, -1)),
    "categorical": pd.Categorical,
    "nullable": pd.array,
    "NumPy": np.array,
    "Arrow": lambda values: pytest.importorskip("pyarrow").chunked_array([values]),
    "polars": lambda values: pytest.importorskip("polars").Series(values),
}


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("labels", [["a", "b"], [7, 3], [True, False]])
def test_feedback_in_any_form(name, labels):
    columns = [labels * 3, [True, False, True, True, False, False], [0.5, 0.25, 0.1] * 2]
    found = fitted([{}] * 6, *map(COLUMNS[name], columns))
    assert state(found) == state(fitted([{}] * 6, *columns))


@pytest.mark.parametrize("missing", [pd.Series(["a", None] * 3), pd.Categorical(["a", None] * 3)])
def test_a_missing_action_is_refused_or_is_the_label_none(missing):
    if missing[1] is None:  # before pandas 3
        assert fitted([{}] * 6, missing, [0, 1] * 3).rank({}, ["a", None]) == [None, "a"]
    else:
        with pytest.raises(ValueError, match="row 2"):
            fitted([{}] * 6, missing, [0, 1] * 3)


def test_features_in_any_form(random):
    log = make_log(random, 60)
    each = [MENU[action] for action in log[1]]
    expected = estimates(fitted(*log, features=MENU), [{"age": 30}], [*MENU])
    assert (estimates(fitted(*log), [{"age": 30}], [*MENU]) != expected).all()
    for form in (each, pd.DataFrame(each), pd.DataFrame.from_dict(MENU, "index"), pd.Series(each)):
        assert (estimates(fitted(*log, features=form), [{"age": 30}], [*MENU]) == expected).all()


def test_features_that_change_may_have_the_actions_as_their_index(random):
    log, each = make_log(random, 60), pd.DataFrame({"price": random.random(60)})
    found = state(fitted(*log, features=each.set_index(log[1])))
    assert found == state(fitted(*log, features=each)) != state(fitted(*log))


@pytest.mark.parametrize("propensity", [1, 0.5, np.float32(0.5)])
def test_one_propensity_stands_for_all_rows(propensity):
    log = [{}] * 6, ["a", "b"] * 3, [0, 1, 1, 1, 0, 0]
    assert state(fitted(*log, propensity)) == state(fitted(*log, [float(propensity)] * 6))


def test_the_order_of_the_rows_does_not_matter(random):
    n, labels = 20_000, np.array(list("abc"))
    frame = pd.DataFrame(
        {"spend": random.lognormal(3, 1, n), "town": random.zipf(1.5, n).astype(str)}
    )
    best, actions = labels[np.digitize(frame.spend, [12, 35])], random.choice(labels, n)
    rewards, rows = (
        random.random(n) < np.where(actions == best, 0.3, 0.1),
        frame[:300].to_dict("records"),
    )
    found = [
        estimates(fitted(frame.iloc[order], actions[order], rewards[order]), rows, labels)
        for order in (
            np.arange(n),
            np.argsort(frame.spend),
            np.argsort(rewards),
            np.argsort(actions),
        )
    ]
    np.testing.assert_allclose(found[1:], [found[0]] * 3, atol=1e-6)
    assert np.mean(labels[found[0].argmax(1)] == best[:300]) > 0.75


@pytest.mark.parametrize("size", [1, 7, 300])
def test_small_batches_teach_as_much_as_one(size, random):
    frame, actions, rewards = make_log(random, 900)
    rows, bandit = frame.to_dict("records"), Bandit(seed=0)
    for i in range(0, 900, size):
        bandit.learn_batch(rows[i : i + size], actions[i : i + size], rewards[i : i + size])
    whole = estimates(fitted(frame, actions, rewards), rows, list(MENU))
    assert abs(estimates(bandit, rows, list(MENU)) - whole).mean() < 0.07
    assert sum(bandit._data_summary().action_weights) == pytest.approx(900)


@pytest.mark.parametrize(("half_life", "best"), [(None, "a"), (200, "b")])
def test_with_a_half_life_the_last_rows_count_most(half_life, best):
    actions, rewards = ["a", "b"] * 1500, [1, 0] * 1200 + [0, 1] * 300
    bandit, looped = fitted([{}] * 3000, actions, rewards, half_life=half_life), Bandit(half_life)
    for action, reward in zip(actions, rewards, strict=True):
        looped.learn({}, action, reward)
    assert bandit.rank({}, ["a", "b"], 1) == [best]
    np.testing.assert_allclose(
        *(estimates(one, [{}], ["a", "b"]) for one in (bandit, looped)), atol=0.06
    )


def test_propensities_undo_targeting_by_something_that_was_not_logged(random):
    n = 50_000
    keen = random.random(n) < 0.3
    is_a = random.random(n) < np.where(keen, 0.9, 0.1)
    rewards = random.random(n) < np.where(keen, 0.2, 0.04) + 0.03 * ~is_a
    log = {"device": random.choice(["m", "d"], n)}, np.where(is_a, "a", "b"), rewards
    assert fitted(*log).probabilities({"device": "m"}, ["a", "b"])["a"] > 0.99
    found = fitted(*log, np.where(is_a == keen, 0.9, 0.1)).explain({"device": "m"}, ["a", "b"])
    assert found.estimate.tolist() == pytest.approx([0.088, 0.118], abs=0.012)
    assert found.probability["b"] > 0.95


def test_propensities_make_the_bandit_no_surer_and_let_no_row_decide(random):
    log = [{}] * 800, ["a", "b"] * 400, [1, *(random.random(799) < 0.2)]
    plain, even, odd = (
        fitted(*log, p).explain({}, ["a", "b"]) for p in (None, [0.01] * 800, [1e-9] + [0.5] * 799)
    )
    np.testing.assert_allclose(even, plain)
    assert odd.estimate["a"] == pytest.approx(plain.estimate["a"], abs=0.06)


@pytest.mark.parametrize("contexts", [[], {}, pd.DataFrame(), pd.DataFrame({"age": []})])
def test_an_empty_batch(contexts, random):
    before = state(bandit := fitted(*make_log(random, 20)))
    bandit.learn_batch(contexts, [], [], [], features=MENU, weights=[])
    assert bandit.choose_batch(contexts, list(MENU)) == []
    assert state(bandit) == before


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"contexts": None}, TypeError, "data frame or a list"),
        ({"contexts": {"age": 3}}, TypeError, "give a column"),
        ({"contexts": {"x": [1, 2], "y": [1]}}, ValueError, "has 1 values"),
        ({"contexts": pd.DataFrame({"x": [1, np.inf]})}, ValueError, "row 2"),
        ({"contexts": pd.DataFrame([[1, 2]] * 2, columns=["x", "x"])}, ValueError, "rename"),
        ({"contexts": [{"x": 1}, {"x": object()}]}, TypeError, r"contexts\[1\]"),
        ({"actions": "ab"}, TypeError, "give a sequence"),
        ({"actions": ["a"]}, ValueError, "1 actions for 2 rows"),
        ({"actions": ["a", ["b"]]}, TypeError, "row 2, .*action is a list"),
        ({"actions": ["a", np.nan]}, ValueError, "row 2, .*action is nan"),
        ({"actions": pd.DataFrame({"a": [1, 2], "b": [3, 4]})}, TypeError, "one column"),
        ({"actions": {"a", "b"}}, TypeError, "give a sequence"),
        ({"actions": Bandit().choose_many({}, MENU, 2)}, TypeError, "choice.action"),
        ({"rewards": [1, np.nan]}, ValueError, "nan in row 2"),
        ({"rewards": [1, None]}, (TypeError, ValueError), "rewards"),
        ({"rewards": pd.array([1, None])}, (TypeError, ValueError), "rewards"),
        ({"rewards": ["1", "0"]}, (TypeError, ValueError), "rewards"),
        ({"rewards": [[1], [0]]}, ValueError, "one number for each"),
        ({"propensities": [0.5, 0]}, ValueError, "0 in row 2"),
        ({"propensities": [50, 50]}, ValueError, "50 in row 1"),
        ({"weights": [1, -1]}, ValueError, "-1 in row 2"),
        ({"features": {"price": [1, 2]}}, ValueError, "none of the actions"),
        ({"features": [{"x": 1}, {"x": np.inf}]}, ValueError, r"features\[1\]"),
        ({"features": [{"x": 1}]}, ValueError, "1 features for 2 rows"),
        ({"features": pd.DataFrame({"x": [1, 2, 3]})}, ValueError, "to_dict"),
    ],
)
def test_a_bad_batch_changes_nothing(change, error, message):
    good = {"contexts": [{"new": 1}] * 2, "actions": ["a", "b"], "rewards": [1, 0]}
    before = state(bandit := fitted([{"age": 1}, {"age": 2}], ["a", "c"], [0, 1]))
    with pytest.raises(error, match=message):
        bandit.learn_batch(**good | change)
    assert state(bandit) == before


def test_propensities_count_in_small_batches_and_after_saving(random):
    """Keen visitors mostly got action 1, which is worse by 0.1 for everyone."""
    keen = random.random(4000) < 0.5
    shown = random.random(4000) < np.where(keen, 0.9, 0.1)
    log = [{}] * 4000, shown, 0.6 * keen - 0.1 * shown, np.where(shown == keen, 0.9, 0.1)
    bandit = Bandit(seed=0)
    for start in range(0, 4000, 4):
        bandit = copy.copy(bandit) if start % 400 == 0 else bandit
        bandit.learn_batch(*(column[start : start + 4] for column in log))
    assert estimates(bandit, [{}], [0, 1]).ravel() == pytest.approx([0.3, 0.2], abs=0.04)
    assert bandit._weight_sums[1][0] == shown.sum()


def test_each_row_may_have_its_own_offer(random):
    frame, _, rewards = make_log(random, 60)
    offers = [{label: {"price": random.random()} for label in "abc"[i % 2 :]} for i in range(60)]
    bandit, looped = Bandit(seed=0), Bandit(seed=0)
    for _ in range(2):
        choices = bandit.choose_batch(frame, pd.Series(offers))
        assert choices == list(map(looped.choose, frame.to_dict("records"), offers))
        actions = [choice.action for choice in choices]
        bandit.learn_batch(frame, actions, rewards, 0.5, features=offers)
        own = [offer[action] for offer, action in zip(offers, actions, strict=True)]
        looped.learn_batch(frame, actions, rewards, [0.5] * 60, features=own)
    with pytest.raises(ValueError, match="2 offers for 60 rows"):
        bandit.choose_batch(frame, offers[:2])


def test_a_column_in_another_order_than_its_frame_is_refused(random):
    frame, actions, rewards = make_log(random, 20)
    with pytest.raises(ValueError, match=r"rewards\.loc\[contexts\.index\]"):
        fitted(frame.sort_values("age"), actions, pd.Series(rewards))


def test_the_share_of_uniform_choices_can_be_changed():
    bandit = fitted([{}] * 2000, [0, 1] * 1000, [0, 1] * 1000)
    bandit.explore = 0.5
    assert copy.copy(bandit).probabilities({}, [0, 1])[0] == pytest.approx(0.25, abs=0.002)
    with pytest.raises(ValueError, match="explore is 2"):
        bandit.explore = 2
    bandit.explore = 0
    assert repr(bandit) == "Bandit(seed=0)"
