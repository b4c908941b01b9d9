"""The estimates of `evaluate`, on logs in which every policy's true value is known."""

import datetime
import enum
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import mlmdp
from mlmdp.tables import evaluate, predict, train
from mlmdp.tables._offpolicy.decisions import Decisions
from mlmdp.tables._offpolicy.doubly_robust import DoublyRobust
from mlmdp.tables._offpolicy.totals import Totals

pytestmark = pytest.mark.filterwarnings("error::mlmdp._support.notes.TableWarning")
NEW = pd.DataFrame({"age": [25, 70], "town": "north"})


def make_log(random, n=4000):
    """Tea pays 0.6 from the age of 50 and 0.2 below, and cola pays 0.4. Milk pays 0.1.

    The old mostly got tea, and the young cola, so the log's own means mislead.
    """
    age, town = random.uniform(20, 80, n).round(1), random.choice(["north", "south"], n)
    probabilities = np.where(age[:, None] >= 50, [0.6, 0.2, 0.2], [0.2, 0.6, 0.2])
    drink = (random.random((n, 1)) > probabilities.cumsum(axis=1)).sum(axis=1)
    mean = np.choose(drink, [np.where(age >= 50, 0.6, 0.2), 0.4, 0.1])
    return pd.DataFrame(
        {
            "age": age,
            "town": town,
            "drink": np.array(["tea", "cola", "milk"])[drink],
            "propensity": probabilities[np.arange(n), drink],
            "bought": (random.random(n) < mean).astype(int),
        }
    )


@pytest.fixture
def log(random):
    return make_log(random)


def covers(interval, value):
    return interval[0] <= value <= interval[1]


@pytest.mark.parametrize("known", [True, False])
def test_the_policy_and_every_baseline(log, known):
    report = (
        evaluate(log, "drink", "bought", "propensity")
        if known
        else evaluate(log.drop(columns="propensity"), "drink", "bought")
    )
    assert covers(report.interval, 0.49)
    assert np.ptp(report.interval) < 0.07
    truths = {"always tea": 0.4, "always cola": 0.4, "always milk": 0.1, "uniform play": 0.3}
    assert report.baselines == pytest.approx(
        truths | {"the log's own mean": log["bought"].mean()}, abs=0.035
    )
    assert all(covers(report.intervals[name], value) for name, value in truths.items())
    assert report.verdict.startswith("The learned policy beats the best baseline, ")
    assert report.effective_rows == pytest.approx(0.55 * report.rows, rel=0.1)
    assert any("estimated" in note and "depend on age" in note for note in report.notes) != known
    assert predict(report.agent, NEW).tolist() == ["cola", "tea"]


def test_scores_worked_by_hand():
    """Half of the rows have weight 2 and errors of ±1: scores of 5, 5, 7 and 3 by turns."""
    n = 10_000
    weights, errors = np.tile([[0.0], [0], [2], [2]], (n // 4, 2)), np.tile([1.0, -1], n // 2)
    ones, rows = np.ones(n), np.arange(n)
    estimator = DoublyRobust(Decisions(rows % 2, ones, Totals(5 + errors), None), ones)
    estimator.add(rows, ones, np.full((n, 2), 5.0), weights, errors, np.zeros((n, 2)))
    for instability, variance in ((0, 2), (1, 4)):
        found, half = estimator.values(instability), 1.9604 * (variance / n) ** 0.5
        assert (found.values[0], found.effective_rows[0]) == pytest.approx((5, n / 2))
        assert (5 - found.lows[0], found.highs[0] - 5) == pytest.approx((half, half), rel=1e-3)


def test_no_row_scores_a_policy_that_learned_from_it(random):
    """Here a policy could fit the noise of its own rows."""
    (x, fresh), actions = random.normal(size=(2, 600, 100)), random.integers(2, size=600)
    rewards = (2 * actions - 1) * x.sum(axis=1) / 10 + 2 * random.normal(size=600)
    report = evaluate(x, actions, rewards, np.full(600, 0.5))
    true_value = np.mean((2 * predict(report.agent, fresh) - 1) * fresh.sum(axis=1) / 10)
    with pytest.warns(UserWarning, match="too optimistic"):
        on_own_rows = evaluate(x, actions, rewards, np.full(600, 0.5), model=report.agent)
    assert covers(report.interval, true_value)
    assert on_own_rows.value > max(report.value, true_value) + 0.3


@pytest.mark.slow
def test_intervals_cover_and_noise_is_not_called_a_win(random):
    covered = wins = 0
    for _ in range(60):
        log = make_log(random, 1000)
        log["bought"] = (random.random(1000) < 0.1 + 0.4 * (log["age"] > 50)).astype(int)
        report = evaluate(log, "drink", "bought", "propensity")
        covered += covers(report.interval, 0.3)
        wins += report.verdict.startswith("The learned policy beats")
    assert (covered >= 55, wins) == (True, 0)


def test_estimates_follow_a_change_of_units(log):
    plain = evaluate(log, "drink", "bought", "propensity")
    moved = evaluate(log.assign(bought=log["bought"] * 1e6 - 3e9), "drink", "bought", "propensity")
    assert (np.r_[moved.value, moved.interval] + 3e9) / 1e6 == pytest.approx(
        np.r_[plain.value, plain.interval], abs=1e-6
    )


def test_the_seed_assigns_the_folds(log):
    first, again, other = (evaluate(log, "drink", "bought", "propensity", s) for s in (0, 0, 1))
    assert first == again != other


def test_a_policy_that_is_not_linear(random):
    x, actions = random.normal(size=(4000, 2)), random.integers(2, size=4000)
    assert evaluate(x, actions, actions == (x[:, 0] * x[:, 1] > 0)).value > 0.9


def test_one_best_action_is_not_beaten(log):
    report = evaluate(log.assign(bought=log["drink"] == "milk"), "drink", "bought", "propensity")
    assert "does not beat the best baseline, always milk" in report.verdict
    assert report.intervals["always milk"][0] > 0.99


def test_the_command(log, cli, tmp_path):
    log.to_csv(path := tmp_path / "log.csv")
    NEW.to_csv(tmp_path / "new.csv", index=False)
    command = (
        "evaluate",
        path,
        "--action",
        "drink",
        "--reward",
        "bought",
        "--propensity",
        "propensity",
    )
    report = evaluate(log, "drink", "bought", "propensity")
    done = cli(*command, "--save", tmp_path / "policy", "--plot", tmp_path / "plot.svg")
    assert done.out == f"{report}\n"
    assert "always milk" in (tmp_path / "plot.svg").read_text()
    assert cli("predict", tmp_path / "policy", tmp_path / "new.csv").out == "drink\ncola\ntea\n"
    found = cli(*command, "--json").json()
    assert (found["value"], found["baselines"]) == (report.value, report.baselines)
    assert "overwritten" in cli(*command, "--save", path).err
    assert "no policy is learned" in cli(*command, "--save", "a", "--model", "b").err
    assert "png" in cli(*command, "--plot", tmp_path / "plot.doc").err
    assert "predict" in cli("play", tmp_path / "policy", "linear").err


@pytest.mark.parametrize("kind", ["policy", "ladder", "bandit"])
def test_a_saved_model_is_evaluated_without_being_changed(kind, log, random, tmp_path):
    other = make_log(random).assign(bought=lambda f: (f["drink"] == "milk") * 1)
    if kind == "bandit":
        model = mlmdp.Bandit(seed=0)
        for row in other.to_dict("records"):
            model.learn({"age": row["age"], "town": row["town"]}, row["drink"], row["bought"])
    else:
        model = (train if kind == "ladder" else evaluate)(other, "drink", "bought", "propensity")
        model = getattr(model, "agent", model)
    model.save(tmp_path / "model")
    before = pickle.dumps(model)
    report = evaluate(log, "drink", "bought", "propensity", model=model)
    assert report.value == pytest.approx(report.baselines["always milk"], abs=0.01)
    assert report.verdict.startswith("The model does not beat the best baseline")
    assert report == evaluate(log, "drink", "bought", "propensity", model=tmp_path / "model")
    assert pickle.dumps(model) == before


def test_a_bandit_gets_a_files_cells_in_their_original_types(log, random, tmp_path):
    """Its codes were text, and its flags truth values."""
    bandit = mlmdp.Bandit(seed=0)
    for i in range(600):
        code, member, drink = str(i % 2), i % 4 < 2, ["tea", "cola", "milk"][i % 3]
        liked = "tea" if code == "1" else "cola" if member else "milk"
        bandit.learn({"code": code, "member": member}, drink, drink == liked)
    log = log.assign(code=(log["age"] >= 50) * 1, member=True)
    log.to_csv(tmp_path / "log.csv")
    report = evaluate(tmp_path / "log.csv", "drink", "bought", "propensity", model=bandit)
    assert covers(report.interval, 0.5)
    with pytest.warns(UserWarning, match="the log lacks member"):
        evaluate(log.drop(columns="member"), "drink", "bought", "propensity", model=bandit)


Size = enum.Enum("Size", "small large")
Colour = enum.Enum("Colour", {"RED": "red", "BLUE": "blue"}, type=str)


def matching_game(random, values, labels):
    """A bandit that has learned to answer each value with its label, and a uniform log."""
    bandit, (x, a) = mlmdp.Bandit(seed=0), random.integers(2, size=(2, 600))
    for i, j in zip(x[:200], a[:200], strict=True):
        bandit.learn({"x": values[i]}, labels[j], i == j)
    rows = [
        {"x": values[i], "a": labels[j], "r": int(i == j)}
        for i, j in zip(x[200:], a[200:], strict=True)
    ]
    return bandit, pd.DataFrame(rows)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (list(Size), "ab"),
        (list(Colour), "ab"),
        ([datetime.timedelta(hours=1), datetime.timedelta(days=2)], "ab"),
        ([datetime.time(1), datetime.time(12, 30)], "ab"),
        ([datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)], "ab"),
        ("uv", list(Size)),
        ("uv", list(Colour)),
        ("uv", [(1, "a"), (2.5, ("b", None))]),
        ("uv", [2**70, 1]),
        ("uv", [None, "b"]),
    ],
)
def test_a_bandit_knows_its_values_and_labels_in_a_log(values, labels, saved, random, tmp_path):
    bandit, log = matching_game(random, values, labels)
    if saved:
        log.to_csv(log := tmp_path / "log.csv", index=False)
    elif isinstance(labels[0], tuple):
        with pytest.raises(TypeError, match="a tuple that is one label as its text"):
            evaluate(log, "a", "r", model=bandit)
        log["a"] = log["a"].astype(str)
    assert evaluate(log, "a", "r", model=bandit, blank_action="control").value > 0.95


@pytest.mark.parametrize(
    ("values", "written"), [("uv", str.upper), ([1, 2], "{} kg".format), (["u", "v"], ord)]
)
def test_values_that_a_bandit_does_not_know_are_warned_of(values, written, random):
    bandit, log = matching_game(random, values, "ab")
    with pytest.warns(UserWarning, match="x: most values, such as '.+', are new to the bandit"):
        evaluate(log.assign(x=log["x"].map(written)), "a", "r", model=bandit)
    if values == "uv":  # ids are expected to be new
        evaluate(log.assign(x=[f"visitor{i}" for i in log.index]), "a", "r", model=bandit)


def test_a_model_finds_its_actions_as_another_format_writes_them(log, random):
    cuts = {"tea": 0.1, "cola": 0.2, "milk": 0.35}
    other = make_log(random).assign(drink=lambda f: f["drink"].map(cuts))
    agent = evaluate(other, "drink", "bought", "propensity").agent
    log["drink"] = [f"{cuts[drink]:.0%}" for drink in log["drink"]]
    assert covers(evaluate(log, "drink", "bought", "propensity", model=agent).interval, 0.49)


def test_a_model_that_does_not_fit_the_log(log, random):
    agent = evaluate(log, "drink", "bought", "propensity").agent
    with pytest.warns(UserWarning, match="never tried in such rows"):
        report = evaluate(
            make_log(random).query("drink != 'tea'").drop(columns="propensity"),
            "drink",
            "bought",
            model=agent,
        )
    assert report.verdict.startswith("The log cannot tell")
    with pytest.raises(ValueError, match="none of the log's"):
        evaluate(log.assign(drink=log["drink"] + "s"), "drink", "bought", "propensity", model=agent)
    with pytest.raises(ValueError, match="not trained on a table"):
        evaluate(log, "drink", "bought", "propensity", model=mlmdp.LinUCB(2))


@pytest.mark.parametrize("write", ["|".join, ", ".join, list, str, json.dumps])
def test_the_policy_takes_only_available_actions(write, random):
    stocked = random.random(3000) < 0.5
    offers = [["tea", "cola", "green tea"][: 2 + s] for s in stocked]
    log = pd.DataFrame({"stock": list(map(write, offers)), "x": random.normal(size=3000)})
    log["drink"] = [random.choice(offer) for offer in offers]
    log["paid"] = log["drink"].map({"tea": 0, "cola": 1, "green tea": 3}) + log["x"]
    report = evaluate(log, "drink", "paid", available="stock")
    assert covers(report.interval, 2)
    assert covers(report.intervals["uniform play"], (1 / 2 + 4 / 3) / 2)
    assert (
        "where their action is not available, these choose uniformly: 'always green tea'"
        in report.notes
    )
    later = log.assign(x=log["x"] + 1e-3, paid=log["paid"] + 1e-3)
    assert covers(evaluate(later, "drink", "paid", model=report.agent).interval, 2)
    with pytest.warns(UserWarning, match="lacks stock"):
        evaluate(later.drop(columns="stock"), "drink", "paid", model=report.agent)
    assert predict(report.agent, log).tolist() == np.where(stocked, "green tea", "cola").tolist()
    with pytest.warns(UserWarning, match="lacks stock"):
        assert set(predict(report.agent, log[["x"]])) == {"green tea"}
    with pytest.raises(ValueError, match=r"in row \d+ the action is 'green tea'"):
        evaluate(log.assign(stock="tea|cola"), "drink", "paid", available="stock")


@pytest.mark.parametrize(
    ("column", "cell"),
    [("stock", "soup"), ("stock", "milk"), ("propensity", 7), ("bought", 900), ("bought", "x")],
)
def test_row_numbers_count_the_rows_that_were_left_out(log, column, cell):
    log = log.assign(stock="tea|cola|milk").astype({"bought": object})
    log.loc[:9, "bought"] = np.nan
    log.loc[49, ["drink", column]] = "tea", cell
    with pytest.raises((ValueError, UserWarning), match=r"in row 50\b"):
        evaluate(log, "drink", "bought", "propensity", available="stock")


def test_the_row_number_where_none_of_a_models_actions_is_available(log):
    model = evaluate(log[log["drink"] != "milk"], "drink", "bought", drop="propensity").agent
    log = log.assign(stock="tea|cola|milk").astype({"bought": float})
    log.loc[:9, "bought"] = np.nan
    log.loc[49, ["drink", "stock"]] = "milk"
    with pytest.raises(ValueError, match="in row 50, which names none"):
        evaluate(log, "drink", "bought", "propensity", available="stock", model=model)


def test_a_half_life_counts_the_rows_that_are_left_out(random):
    log = pd.DataFrame({"x": random.normal(size=20_000), "a": random.choice(["u", "v"], 20_000)})
    log["r"] = 1.0 * (log["a"] == np.where(log.index < 16_000, "u", "v"))
    kept = log[::10]
    with pytest.warns(UserWarning, match="18,000 rows with no r"):
        report = evaluate(log.assign(r=kept["r"]), "a", "r", half_life=1000)
    assert report.value == pytest.approx(evaluate(kept, "a", "r", half_life=100).value)
    assert predict(report.agent, {"x": [0.0]}).tolist() == ["v"]


@pytest.mark.parametrize(
    ("column", "remedy"),
    [("drink", "--blank-action"), ("bought", "--blank-reward"), ("propensity", "fill")],
)
def test_blanks_that_leave_one_action_are_named_as_the_cause(log, column, remedy):
    log[column] = log[column].where(log["drink"] == "tea")
    with pytest.raises(
        ValueError, match=f"fewer than two .* with no {column} were left .*{remedy}"
    ):
        evaluate(log, "drink", "bought", "propensity")


def test_the_actions_features_may_be_a_sheet_of_the_logs_workbook(log, tmp_path):
    log, menu = log[:600], pd.DataFrame({"drink": ["tea", "cola", "milk"], "price": [2.5, 3, 1]})
    for name, actions in {"book.xlsx": menu, "twice.xlsx": pd.concat([menu, menu])}.items():
        with pd.ExcelWriter(tmp_path / name) as book:
            for title, frame in {"log": log, "best": menu[:1], "menu": actions}.items():
                if name == "book.xlsx" or title != "best":
                    frame.to_excel(book, sheet_name=title, index=False)
    path = tmp_path / "book.xlsx"
    report = evaluate(path, "drink", "bought", "propensity", action_features=path)
    expected = evaluate(log, "drink", "bought", "propensity", action_features=menu)
    assert report.interval == pytest.approx(expected.interval)
    assert "the actions' features: the sheet 'menu' was read" in report.notes
    with pytest.raises(ValueError, match="In 'menu', the actions' features have 2 rows"):
        evaluate(path, "drink", "bought", "propensity", action_features=tmp_path / "twice.xlsx")


def test_a_list_of_numbered_actions_is_not_a_decimal(random):
    log = pd.DataFrame({"stock": "1,0", "item": random.integers(2, size=400)})
    assert evaluate(log, "item", log["item"] == 0, available="stock").value == pytest.approx(1)


def test_features_of_the_actions_help_where_each_has_few_rows(random):
    items = pd.DataFrame({"item": [f"i{i}" for i in range(60)], "heat": random.normal(size=60)})
    cold, shown = random.normal(size=(2, 900)), random.integers(60, size=900)
    log = pd.DataFrame({"cold": cold[0], "item": items["item"][shown].to_numpy()})
    log["paid"] = cold[0] * items["heat"][shown].to_numpy() + 3 * cold[1]

    def true_value(**options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the effective sample size|the smallest")
            chosen = predict(evaluate(log, "item", "paid", **options).agent, log)
        return np.mean(items.set_index("item")["heat"][chosen].to_numpy() * cold[0])

    best = np.outer(cold[0], items["heat"]).max(axis=1).mean()
    assert true_value(action_features=items[::-1]) > 0.9 * best > true_value()
    with pytest.warns(UserWarning, match="no row for i0,"):
        true_value(action_features=items[1:])
    with pytest.raises(ValueError, match="2 rows for 'i0'"):
        true_value(action_features=pd.concat([items, items[:1]]))


def test_a_half_life_follows_the_last_rows(random):
    first = random.random(3000) < 0.5
    paid = random.random(3000) < np.where(first == (np.arange(3000) < 2000), 0.7, 0.2)
    log = pd.DataFrame({"x": random.normal(size=3000), "a": np.where(first, "A", "B"), "r": paid})
    with pytest.warns(UserWarning, match="--half-life"):
        assert set(predict(evaluate(log, "a", "r").agent, log)) == {"A"}
    report = evaluate(log, "a", "r", half_life=200)
    assert covers(report.interval, 0.685)
    assert report.effective_rows == pytest.approx(200 / np.log(2), rel=0.15)
    for agent in (report.agent, train(log, "a", "r", half_life=200)):
        assert np.mean(predict(agent, log) == "B") > 0.95


def test_blank_rewards_and_a_blank_action(log):
    plain = evaluate(log, "drink", "bought", "propensity")
    gaps = log.assign(bought=log["bought"].where(log["bought"] > 0))
    assert str(evaluate(gaps, "drink", "bought", "propensity", blank_reward=0)) == str(plain)
    blanks = log.assign(drink=log["drink"].replace("milk", None))
    assert str(evaluate(blanks, "drink", "bought", "propensity", blank_action="milk")) == str(plain)
    for table, flag in ((gaps, "--blank-reward 0"), (blanks, "--blank-action")):
        with pytest.warns(UserWarning) as caught:
            evaluate(table, "drink", "bought", "propensity")
        assert flag in str(caught[0].message)


def test_a_log_with_no_context(log):
    report = evaluate(log, "drink", "bought", "propensity", features=[])
    assert len(set(predict(report.agent, NEW))) == 1
    assert covers(report.interval, 0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reward": "drink"}, "different columns"),
        ({"reward": "town"}, "holds '(north|south)'"),
        ({"propensity": "age"}, r"in row 1: give probabilities"),
        ({"features": ["age", "bought"]}, "bought holds the reward"),
        ({"types": {"age": "text"}}, "unknown type"),
        ({"types": {"town": "number"}}, "holds no numbers"),
        ({"half_life": -1}, "half_life"),
        ({"blank_reward": np.nan}, "blank_reward"),
        ({"blank_action": " "}, "give a name"),
        ({"available": "town"}, "names none of the actions"),
        ({"reward": [1, 2]}, "a value for each"),
    ],
)
def test_bad_input(options, message, log):
    with pytest.raises(ValueError, match=message):
        evaluate(log, **{"action": "drink", "reward": "bought", **options})


def test_too_few_rows(log):
    with pytest.raises(ValueError, match="at least 10"):
        evaluate(log[:9], "drink", "bought")
