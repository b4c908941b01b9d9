"""What the learned policy makes of lists, dates, wide tables and features that change."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mlmdp
from mlmdp._support import archive
from mlmdp.tables import LabelledTable, evaluate, predict

pytestmark = [
    pytest.mark.filterwarnings("error::mlmdp._support.notes.TableWarning"),
    pytest.mark.filterwarnings("ignore:the effective sample size"),
]
N = 600


def matching_log(random, likes_tea, **columns):
    """A uniform log in which the liked drink pays 1, and the other 0."""
    drink = random.choice(["tea", "cola"], len(likes_tea))
    paid = ((drink == "tea") == likes_tea) * 1
    return pd.DataFrame(columns | {"drink": drink, "paid": paid, "p": 0.5})


def judged(log, **options):
    return evaluate(log, "drink", "paid", "p", **options)


def accuracy(agent, rows, likes_tea):
    return np.mean((predict(agent, rows) == "tea") == likes_tea)


@pytest.mark.parametrize("write", [str, json.dumps, lambda x: str(np.array(x)), tuple])
def test_tags_are_the_same_in_a_frame_and_in_text(write, random, tmp_path):
    shelves = ["hot drinks", "toys", "children's books", "tools"]
    seen = [random.choice(shelves, random.integers(3), False).tolist() for _ in range(N)]
    likes_tea = np.array(["hot drinks" in tags for tags in seen])
    log = matching_log(random, likes_tea, seen=seen)
    log.assign(seen=list(map(write, seen))).to_csv(path := tmp_path / "log.csv", index=False)
    report = judged(path)
    assert report.interval == judged(log).interval
    assert "tags: seen" in report.notes
    assert accuracy(report.agent, log, likes_tea) == accuracy(report.agent, path, likes_tea) == 1
    assert LabelledTable(path, "drink").columns["seen"].startswith("categories")


@pytest.mark.parametrize(("length", "write"), [(3, list), (3, np.array), (40, np.array)])
def test_lists_of_numbers_are_used(length, write, random, tmp_path):
    x = (random.normal(size=(N, 3)) @ np.eye(3, length)).round(3)
    log = matching_log(random, x[:, 0] > 0, taste=list(map(write, x)))
    log.to_csv(path := tmp_path / "log.csv", index=False)
    report = judged(path)
    assert report.columns["taste"] == f"lists of numbers: {length} in each"
    assert report.value == pytest.approx(judged(log).value)
    assert accuracy(report.agent, log, x[:, 0] > 0) > 0.95
    with pytest.warns(UserWarning, match="the table lacks taste"):
        assert len(set(predict(report.agent, log[["p"]]))) == 1


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (lambda i: f"[{i}.5 2. ... 3.]", "cut short"),
        (lambda i: [0.5] * (i % 3 + 1), "differ in length"),
        (lambda i: [f"order{i}"], "never recur"),
        (lambda i: [{"id": "cup", "n": i % 2}], "lists of records"),
    ],
)
def test_lists_that_cannot_be_used_are_named(write, reason, random):
    log = matching_log(random, np.ones(100, bool), x=list(map(write, range(100))))
    assert reason in judged(log).columns["x"]


def test_dates_are_used_but_not_the_time_of_the_decision(random):
    days = random.integers(1000, size=N)
    joined = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    log = matching_log(random, days > 500, signup_date=joined, timestamp=joined[::-1])
    log["visit"], log["bought_on"] = joined.sort_values(), joined.where(log["paid"] == 1)
    report = judged(log)
    assert "dates, as seconds: signup_date" in report.notes
    assert "left out as a timestamp: timestamp, visit" in report.notes
    assert report.columns["bought_on"] == "left out as filled in after the reward"
    milliseconds = (joined - pd.Timestamp(0)) // pd.Timedelta(1, "ms")
    serials = (joined - pd.Timestamp("1899-12-30")).days  # as a spreadsheet numbers them
    for dates in (joined.strftime("%d.%m.%Y"), joined.strftime("%Y%m%d"), milliseconds, serials):
        assert accuracy(report.agent, {"signup_date": dates}, days > 500) > 0.95
    assert judged(log, features=["visit"]).columns["visit"] == "dates, as seconds"


def test_numbers_beyond_the_models_room_are_used_together(random):
    taste = random.normal(size=300)
    x = random.normal(size=(300, 270)) + np.outer(taste, np.arange(270) >= 256)
    log = matching_log(random, taste > 0, **{f"x{i}": x[:, i] for i in range(270)})
    with pytest.warns(UserWarning, match="principal components"):
        report = judged(log)
    assert report.value > 0.7


def priced_log(random, n=N):
    """Two of three drinks are on offer, at new prices in each row. The cheaper sells more."""
    offers = [
        {str(x): {"price": round(random.uniform(1, 9), 2)} for x in drinks}
        for drinks in (random.choice(["tea", "cola", "milk"], 2, False) for _ in range(n))
    ]
    drinks = [str(random.choice(list(offer))) for offer in offers]
    paid = [10 - offer[x]["price"] for offer, x in zip(offers, drinks, strict=True)]
    return pd.DataFrame({"offer": offers, "drink": drinks, "paid": paid, "p": 0.5})


def cheapest(log):
    return [min(offer, key=lambda x: offer[x]["price"]) for offer in log["offer"]]


def best_value(log):
    return np.mean([10 - min(x["price"] for x in offer.values()) for offer in log["offer"]])


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_offers_give_features_and_availability(suffix, random, tmp_path):
    log, new, path = priced_log(random), priced_log(random, 100), tmp_path / f"log.{suffix}"
    if suffix == "csv":
        log.to_csv(path, index=False)
    else:
        log.to_json(path, orient="records", lines=True)
    report = judged(path)
    assert report.value == pytest.approx(best_value(log), abs=0.02)
    assert report.value == pytest.approx(judged(log, available="offer").value)
    assert report.columns["offer.tea.price"] == "features of the actions, in the offers"
    assert np.mean(predict(report.agent, new) == cheapest(new)) > 0.97
    assert predict(report.agent, {"offer": {"milk": {"price": 9}}}).tolist() == ["milk"]
    assert judged(path, drop="offer").value < best_value(log) - 1
    own = judged(path, model=lambda row: min(row["offer"], key=lambda x: row["offer"][x]["price"]))
    assert own.value == pytest.approx(best_value(log), abs=0.02)


def test_an_action_that_the_offers_spell_otherwise_is_warned_of(random):
    log = priced_log(random, 100)
    with pytest.warns(UserWarning) as caught:
        judged(log.assign(drink=log["drink"].replace("tea", "chai")))
    assert any("no offer has chai" in str(warning.message) for warning in caught)


def test_mappings_that_lack_the_logged_action_are_no_offers(random):
    log = priced_log(random).assign(drink=random.choice(["tea", "cola", "milk"], N), p=1 / 3)
    assert judged(log).columns["offer.tea.price"].startswith("numbers")


def test_wide_columns_are_features_of_the_actions(random):
    """Each of the drinks has too few rows to show the effect of its own price."""
    drinks, prices = [f"d{i}" for i in range(12)], random.uniform(1, 9, (2, 150, 12))
    names = [f"price_{x}" if i % 2 else f"{x} price" for i, x in enumerate(drinks)]
    log, new = (pd.DataFrame(x, columns=names) for x in prices)
    shown = np.arange(150) % 12
    log = log.assign(drink=np.array(drinks)[shown], paid=-prices[0][range(150), shown], p=1 / 12)
    agent = judged(log).agent
    assert np.mean(predict(agent, new) == np.array(drinks)[prices[1].argmin(axis=1)]) > 0.95


@pytest.fixture
def thrifty(random):
    """A bandit that knows a price, which varies, and a size, which does not."""
    bandit, sizes = mlmdp.Bandit(seed=0), {"tea": 0, "cola": 0, "milk": 1}
    for row in priced_log(random, 300).itertuples():
        features = row.offer[row.drink] | {"size": sizes[row.drink]}
        bandit.learn({}, row.drink, row.paid + 3 * features["size"], features)
    return bandit


def test_a_bandit_is_judged_on_each_rows_offer(thrifty, random):
    log = priced_log(random)
    report, truth = judged(log, model=thrifty), 0.0
    for offer in log["offer"]:
        whole = {x: offer[x] | {"size": int(x == "milk")} for x in offer}
        chances = thrifty.probabilities({}, whole)
        truth += sum(chances[x] * (10 - offer[x]["price"]) for x in offer) / N
    assert report.value == pytest.approx(truth, abs=0.01)
    assert (
        "the table lacks the actions' size, so the bandit uses those last offered" in report.notes
    )
    with pytest.warns(UserWarning, match="price, size, so .* they seem to vary"):
        judged(log.assign(offer=log["offer"].map(list)), model=thrifty, available="offer")


def test_predict_takes_a_bandit(thrifty, cli, tmp_path):
    thrifty.save(model := tmp_path / "bandit")
    offers = [
        {"tea": {"price": 2}, "cola": {"price": 5}},
        {"tea": {"price": 8}, "new": {"price": 1}},
    ]
    pd.DataFrame({"id": [7, 8], "offer": offers}).to_csv(rows := tmp_path / "new.csv", index=False)
    assert cli("predict", model, rows, "--keep", "id").out == "id,action\n7,tea\n8,new\n"
    first = cli("predict", model, rows, "--scores", "--json").json()[0]
    assert first["score_tea"] == pytest.approx(8, abs=0.2)
    assert first["score_milk"] is None


def test_predict_ranks_as_the_bandit_does(random):
    bandit, rows = mlmdp.Bandit(seed=0), pd.DataFrame({"x": random.normal(size=200)})
    for x, action in zip(rows["x"], random.integers(3, size=200), strict=True):
        bandit.learn({"x": x}, action, x * (action - 1))
    before = pickle.dumps(bandit)
    assert predict(bandit, rows).tolist() == np.where(rows["x"] > 0, 2, 0).tolist()
    assert predict(bandit, {"x": [2, -2], "in": ["0|1", "1|2"]}, available="in").tolist() == [1, 1]
    assert pickle.dumps(bandit) == before


def test_a_policy_is_saved_whole_and_loads_without_pandas(random, tmp_path):
    log, path = priced_log(random, 200), tmp_path / "policy"
    (agent := judged(log).agent).save(path)
    for copy in (path, pickle.loads(pickle.dumps(agent))):
        assert predict(copy, log).tolist() == predict(agent, log).tolist()
    code = f"import sys, mlmdp; mlmdp.load({str(path)!r}); sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    header, arrays = archive.read(path)
    for damage in ({"model": None}, {"model": {}}, {"extras": {"table": {}}}):
        archive.write(path, header | damage, arrays)
        with pytest.raises(ValueError, match="is damaged"):
            mlmdp.load(path)


def test_offers_as_lists_of_records_and_with_a_new_action(random, tmp_path):
    log = priced_log(random, 200)
    records = [[{**own, "id": x} for x, own in offer.items()] for offer in log["offer"]]
    log.assign(offer=records).to_csv(tmp_path / "log.csv", index=False)
    expected = judged(log).value
    for table in (log.assign(offer=records), tmp_path / "log.csv"):
        assert (report := judged(table)).value == pytest.approx(expected)
    offer = [{"id": "soup", "price": 1}, {"id": "tea", "price": 8}, {"id": "cola", "price": 2}]
    with pytest.warns(UserWarning, match="offers soup, which the model's log never had"):
        assert predict(report.agent, [{"offer": offer}]).tolist() == ["cola"]
