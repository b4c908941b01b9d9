"""One policy, given in each of the ways that `evaluate` takes, has one value."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeClassifier

from mlmdp import Bandit
from mlmdp.tables import evaluate, predict

pytestmark = [
    pytest.mark.filterwarnings("error::mlmdp._support.notes.TableWarning"),
    pytest.mark.filterwarnings("ignore:the effective sample size"),
]
DRINKS = ["cola", "milk", "tea"]


@pytest.fixture
def log(random):
    """Tea pays 1 from the age of 50, and cola below it."""
    age, drink = random.integers(20, 80, 300), random.choice(DRINKS, 300)
    paid = drink == np.where(age >= 50, "tea", "cola")
    return pd.DataFrame({"age": age, "drink": drink, "paid": paid * 1, "p": 1 / 3})


def judged(log, **options):
    return evaluate(log, "drink", "paid", "p", **options)


def best(row):
    return "tea" if row["age"] >= 50 else "cola"


def mostly_best(row):
    return {best(row): 0.75, "milk": 0.25}


def test_a_policys_actions_in_every_form(log):
    actions = [best(row) for row in log.to_dict("records")]
    expected = judged(log, model=best).value
    assert expected == pytest.approx(1, abs=0.08)
    for inputs in (log[["age"]], log[["age"]].to_numpy()):
        assert judged(log, model=DecisionTreeClassifier().fit(inputs, actions)).value == expected
    assert judged(log, policy=actions).value == expected
    report = judged(log.assign(new=actions), policy="new")
    assert (report.value, report.columns["new"]) == (expected, "the policy")


def test_a_policys_probabilities_in_every_form(log, tmp_path):
    mappings = [mostly_best(row) for row in log.to_dict("records")]
    frame = pd.DataFrame(mappings).fillna(0)[DRINKS[::-1]]
    wide, names = log.join(frame.add_prefix("new_")), [f"new_{x}" for x in frame]
    log.assign(new=mappings).to_csv(tmp_path / "log.csv", index=False)
    expected = judged(log, model=mostly_best).value
    assert expected == pytest.approx(0.75, abs=0.08)
    for table, policy in [
        (log, mappings),
        (log, frame),
        (log, frame[DRINKS].to_numpy()),
        (log.assign(new=mappings), "new"),
        (tmp_path / "log.csv", "new"),
        (wide, names),
        (wide, dict(zip(frame, names, strict=True))),
    ]:
        assert judged(table, policy=policy).value == pytest.approx(expected)
    report = judged(log, policy=[x.get(a, 0) for x, a in zip(mappings, log["drink"], strict=True)])
    assert "policy was read as the policy's probability of the logged action" in report.notes
    assert report.interval[0] < 0.75 < report.interval[1]


def test_numbers_that_are_all_labels_are_actions(log):
    log["drink"] = log["drink"].map({"cola": 0, "tea": 1, "milk": 2})
    assert judged(log, policy=(log["age"] >= 50) * 1).value == pytest.approx(1, abs=0.08)


def test_a_function_gets_typed_cells_without_the_answers(log, tmp_path):
    log = log.assign(member=True, seen=[["a", "b"]] * 300, zip="01234", score=0.5)
    log.to_csv(tmp_path / "log.csv", index=False)
    rows = []
    for table in (log, tmp_path / "log.csv"):
        judged(table, model=lambda row: rows.append(row) or "tea", types={"zip": "category"})
    first = {"age": int(log["age"][0]), "member": True, "seen": ["a", "b"], "zip": "01234"}
    assert repr(rows[0]) == repr(rows[300]) == repr(first | {"score": 0.5})


def saved(log, path):
    if path.suffix == ".jsonl":
        log.to_json(path, orient="records", lines=True)
    else:
        (log.to_csv if path.suffix == ".csv" else log.to_parquet)(path, index=False)
    return path


@pytest.mark.parametrize("name", ["log.csv", "log.jsonl", "log.parquet"])
def test_a_function_gets_a_files_text_and_mappings_as_from_the_frame(name, log, tmp_path):
    log["zip"] = np.where(log["age"] >= 50, "01234", "90210")
    log["user"] = [{"n": i, "home": {"zip": "007"}} for i in range(300)]
    log["a.b"], log["basket"] = 1, [[{"id": "cup", "n": 2}]] * 300
    if name != "log.csv":
        log["code"], log["country"], log["word"] = "12", "NA", "true"
    rows = []
    for table in (log, saved(log, tmp_path / name)):
        judged(table, model=lambda row: rows.append(row) or "tea")
    assert rows[:300] == rows[300:]


@pytest.mark.parametrize("name", ["log.csv", "log.jsonl"])
def test_a_bandit_finds_its_keys_in_a_column_of_contexts(name, log, tmp_path):
    bandit, ages = Bandit(seed=0), np.linspace(30, 70, 200)
    drinks = np.resize(DRINKS, 200)
    bandit.learn_batch({"age": ages}, drinks, drinks == np.where(ages >= 50, "tea", "cola"))
    served = log.drop(columns="age").assign(context=log[["age"]].to_dict("records"))
    report = judged(path := saved(served, tmp_path / name), model=bandit)
    assert report.value == pytest.approx(judged(log, model=bandit).value, abs=0.05)
    assert "the bandit's keys were found under context" in report.notes
    assert predict(bandit, path).tolist() == predict(bandit, log).tolist()


def test_an_index_in_another_order_is_not_matched_in_silence(log):
    actions, shuffled = log.apply(best, axis=1), log[::-1]
    for role, given in [("policy", actions), ("policy", actions.to_frame()), ("weight", log["p"])]:
        with pytest.raises(ValueError, match=f"{role} has the table's index in another order"):
            judged(shuffled, **{role: given})
    expected = judged(shuffled, model=best).value
    assert judged(shuffled, policy=actions.loc[shuffled.index]).value == expected
    with pytest.warns(UserWarning, match="propensity has the table's index in another order"):
        evaluate(shuffled, "drink", "paid", log["p"], model=best)


@pytest.mark.parametrize("propensity", ["p", None])
def test_one_column_of_probabilities_for_two_actions(propensity, log):
    log = log[log["drink"] != "milk"].assign(p=0.5)
    of_tea = np.where(log["age"] >= 50, 0.9, 0.1)

    def value(**column):
        return evaluate(log.assign(**column), "drink", "paid", propensity, policy=[*column]).value

    assert value(p_tea=of_tea) == pytest.approx(0.9, abs=0.05)
    assert value(p_tea=of_tea) == pytest.approx(value(colaShare=1 - of_tea))
    logged = np.where(log["drink"] == "tea", of_tea, 1 - of_tea)
    assert value(steam=logged) == pytest.approx(0.9, abs=0.1)
    for wrong in (of_tea, 0.9):
        with pytest.warns(UserWarning, match="does not fit the log.* as in p_"):
            value(new=wrong)


def test_the_same_probabilities_in_every_row(log):
    report = judged(log, policy={"tea": 0.25, "cola": 0.75})
    tea, cola = (report.baselines[f"always {x}"] for x in ("tea", "cola"))
    assert report.value == pytest.approx(0.25 * tea + 0.75 * cola)


def test_actions_that_are_not_available_or_not_in_the_log(log):
    log["stock"] = np.where((log.index % 2 == 0) & (log["drink"] != "tea"), "cola|milk", "")
    with pytest.warns(UserWarning, match="not available in"):
        report = evaluate(log, "drink", "paid", model=lambda row: "tea", available="stock")
    assert report.value == pytest.approx(report.baselines["always tea"])
    with pytest.warns(UserWarning, match="never tried"):
        report = judged(log, model=lambda row: "tea" if row["age"] >= 50 else "soup")
    assert report.verdict.startswith("The log cannot tell")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": lambda row: row["paid"]}, r"KeyError\('paid'\) in row 1,"),
        ({"model": lambda row: None}, "gives nothing in row 1,"),
        ({"model": lambda row: "soup"}, "none of the log's"),
        ({"model": lambda row: {"tea": 0.5}}, "add up to 1"),
        ({"model": lambda row: {"tea": 2, "cola": -1}}, "at least 0"),
        ({"model": lambda row: {"tea": "yes"}}, "to its probability"),
        ({"model": LinearRegression().fit([[0], [7]], [0, 1])}, "not a score"),
        ({"model": LinearRegression().fit(np.eye(2), [0, 1])}, "2 columns without names"),
        ({"model": LinearRegression().fit(pd.DataFrame({"x": [0, 1]}), [0, 1])}, "fitted to x"),
        ({"policy": "age"}, "in row 1: give in every row"),
        ({"policy": np.full((300, 2), 0.5)}, "name each column after its action"),
        ({"policy": "tea"}, "already a baseline"),
        ({"policy": {"tea": 0.5, "cola": 0.2}}, "add up to 1"),
        ({"policy": [Bandit(seed=0).choose({}, DRINKS)] * 300}, "give its `.action`"),
        ({"model": lambda row: Bandit(seed=0).choose({}, DRINKS)}, "give its `.action`"),
        ({"policy": ["tea"] * 7}, "one for each of the 300 rows"),
    ],
)
def test_a_bad_policy_is_refused(options, message, log):
    with pytest.raises(ValueError, match=message):
        judged(log, **options)
