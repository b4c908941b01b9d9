"""`weight`, for rows that stand for many decisions."""

import contextlib

import numpy as np
import pandas as pd
import pytest

from mlmdp.tables import evaluate, predict

pytestmark = pytest.mark.filterwarnings("error::mlmdp._support.notes.TableWarning")
KEYS = ["device", "offer", "p"]


def decisions(random, n=12_000):
    """Each device has its own best offer, which earns 0.15 against 0.1 and is the rarer one."""
    mobile, best = random.random(n) < 0.7, random.random(n) < 0.25
    return pd.DataFrame(
        {
            "device": np.where(mobile, "mobile", "desktop"),
            "day": random.integers(20, size=n),
            "offer": np.where(mobile == best, "a", "b"),
            "p": np.where(best, 0.25, 0.75),
            "y": (random.random(n) < 0.1 + 0.05 * best).astype(int),
        }
    )


def summed(log, statistic, *keys):
    groups = log.groupby([*KEYS, *keys])["y"]
    return groups.agg(earned=statistic, n="size").reset_index().drop(columns="y", errors="ignore")


@pytest.mark.parametrize("propensity", ["p", None])
@pytest.mark.parametrize(
    ("statistic", "keys", "reading"),
    [
        ("first", ["y"], "each of which earned"),
        ("first", ["day", "y"], "each of which earned"),
        ("mean", [], "their mean"),
        ("sum", [], "their total"),
        ("sum", ["day"], "their total"),
    ],
)
def test_totals_give_what_their_decisions_give(statistic, keys, reading, propensity, random):
    log = decisions(random)
    table = summed(log, statistic, *keys).rename(columns={"earned": "clicks"})
    whole = evaluate(log, "offer", "y", propensity, features=["device"])
    report = evaluate(table, "offer", "clicks", propensity, weight="n", features=["device"])
    assert any(reading in note for note in report.notes)
    assert report.value == pytest.approx(whole.value, abs=0.001)
    assert 0.7 < np.ptp(report.interval) / np.ptp(whole.interval) < 1.43  # by the instability
    for name, interval in whole.intervals.items():
        assert report.intervals[name] == pytest.approx(interval, abs=0.001)
    assert str(report).startswith(f"12,000 decisions ({len(table)} rows), of which ")
    assert " a decision (" in report.verdict
    assert predict(report.agent, {"device": ["mobile", "desktop"]}).tolist() == ["a", "b"]


@pytest.mark.parametrize("role", ["action", "reward", "propensity", "weight"])
def test_a_column_that_is_passed_by_itself_is_no_feature(role, random):
    table = summed(decisions(random), "sum", "day").rename(columns={"earned": "clicks"})
    names = {"action": "offer", "reward": "clicks", "propensity": "p", "weight": "n"}
    report = evaluate(table, **names | {role: table[names[role]]})
    assert report.columns[names[role]] == f"the {role}"
    assert report.value == evaluate(table, **names).value


def test_other_values_under_a_columns_name_leave_it_a_feature(random):
    log = decisions(random).drop(columns="y")
    report = evaluate(log, "offer", log["day"] + random.normal(0, 20, len(log)), "p")
    assert report.columns["day"].startswith("numbers")


@pytest.mark.parametrize(
    "text",
    [
        "arm;n;click_rate\nA;10.000;0,03\nB;12.000;0,04\n",
        'arm,n,click_rate\nA,"10,000",0.03\nB,"12,000",0.04\n',
    ],
)
def test_the_other_columns_show_which_mark_a_count_has_for_thousands(text, tmp_path):
    (path := tmp_path / "ab.csv").write_text(text)
    assert evaluate(path, "arm", "click_rate", weight="n").decisions == 22_000


def test_an_ab_test_of_two_rows(cli, tmp_path):
    """The textbook interval of 300 in 10,000 is 0.0268 to 0.0335. A row of no visitors is idle."""
    (path := tmp_path / "ab.csv").write_text("arm,visitors,rate\nA,10000,3%\nB,10000,4%\nC,0,\n")
    done = cli("evaluate", path, "--action", "arm", "--reward", "rate", "--weight", "visitors",
               "--json")  # fmt: skip
    found = done.json()
    assert found["intervals"]["always A"] == pytest.approx([0.0268, 0.0335], abs=2e-4)
    assert (found["rows"], found["decisions"], "warning" in done.err) == (2, 20_000, False)
    assert "does not beat the best constant action, always B" in found["logging_verdict"]


def test_ratings_with_counts_are_not_taken_for_totals():
    """The counts grow with the rating, and each rating is below its count."""
    table = pd.DataFrame({"offer": np.repeat(["a", "b"], 5), "stars": np.tile(range(1, 6), 2)})
    report = evaluate(table, "offer", "stars", weight=100 * table["stars"])
    assert report.baselines["the log's own mean"] == pytest.approx(55 / 15)


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_amounts_by_day_are_clusters(statistic, random):
    log = decisions(random)
    log["y"] *= random.gamma(2, 20, len(log))
    table = summed(log, statistic, "day").drop(columns="day")
    report = evaluate(table, "offer", "earned", "p", weight="n")
    assert report.baselines["the log's own mean"] == pytest.approx(log["y"].mean())
    whole = evaluate(log, "offer", "y", "p", drop="day")
    assert 0.7 < np.ptp(report.intervals["always a"]) / np.ptp(whole.intervals["always a"]) < 2
    with pytest.raises(ValueError, match=r"how the rewards vary within a row.* only 4"):
        evaluate(summed(log, statistic), "offer", "earned", "p", weight="n")


def test_overdispersed_rates_widen_the_interval(random):
    table = pd.DataFrame({"offer": ["a", "b"] * 50, "n": 1000})
    widths = [
        np.ptp(evaluate(table, "offer", random.binomial(1000, p), weight="n").intervals["always a"])
        for p in (np.full(100, 0.3), random.uniform(0.2, 0.4, 100))
    ]
    deviations = np.sqrt([0.21 / 1000, 0.21 / 1000 + 0.2**2 / 12])
    assert widths == pytest.approx(2 * 1.96 * deviations / np.sqrt(50), rel=0.25)


@pytest.mark.parametrize(("name", "price"), [("y", 30), ("revenue", 29.9)])
def test_whole_amounts_are_not_taken_for_counts(name, price, random):
    """One visitor in 100 buys. Either the common divisor or the name shows that it is money."""
    table = pd.DataFrame({"day": np.arange(60) // 2, "offer": ["a", "b"] * 30, "n": 10_000})
    table[name] = (price * random.binomial(table["n"], 0.01)).round()
    width = np.ptp(evaluate(table, "offer", name, weight="n").intervals["always a"])
    assert width == pytest.approx(2 * 2.05 * price * np.sqrt(0.0099 / 300_000), rel=0.4)
    with pytest.raises(ValueError, match="how the rewards vary within a row"):
        evaluate(table[:4], "offer", name, weight="n")


def test_counts_that_nothing_supports_are_warned_of():
    table = {"offer": list("abab"), "n": [10_000] * 4, "y": [2871, 3305, 3410, 2950]}
    with pytest.raises(ValueError, match="differ by more than chance"):
        evaluate(table, "offer", "y", weight="n")
    with pytest.warns(UserWarning, match="put the word successes or amount in its name"):
        evaluate(pd.DataFrame(table)[:2], "offer", "y", weight="n")


@pytest.mark.parametrize("name", ["clicks", "y"])  # only the first says what the numbers are
@pytest.mark.parametrize("clicks", [[300, 300], [300, 300, 310, 290]])
def test_a_tie_is_not_a_frequency_table(name, clicks):
    table = {"offer": ["a", "b"] * (len(clicks) // 2), name: clicks}
    with pytest.warns(match="cannot confirm") if name == "y" else contextlib.nullcontext():
        report = evaluate(table, "offer", name, weight=10_000 + np.arange(len(clicks)))
    assert report.baselines["the log's own mean"] == pytest.approx(0.03, rel=0.001)


def test_other_outcomes_among_the_totals_are_warned_of(random):
    log = decisions(random)
    log["paid"] = log["y"] * random.gamma(4, 5, len(log))
    table = log.groupby([*KEYS, "day"], as_index=False).agg(
        n=("y", "size"), clicks=("y", "sum"), ctr=("y", "mean"), revenue=("paid", "sum")
    )
    table["mean_age"] = random.normal(40, 1, len(table))
    with pytest.warns(UserWarning, match="."):
        notes = evaluate(table, "offer", "clicks", "p", weight="n").notes
    assert {note.split()[-1] for note in notes if "like an outcome" in note} == {"ctr", "revenue"}


def test_a_reading_that_is_unclear_is_warned_of(random):
    table = pd.DataFrame({"offer": ["a", "b"] * 50, "n": 50, "spend": random.uniform(20, 30, 100)})
    with pytest.warns(UserWarning, match="taken to be their mean. If it is their total, divide"):
        assert evaluate(table, "offer", "spend", weight="n").value > 20
    table = table.rename(columns={"spend": "total_spend"})
    assert evaluate(table, "offer", "total_spend", weight="n").value < 1


@pytest.mark.parametrize("scale", [0.0013, 1500])
def test_sample_weights_add_no_precision(scale, random):
    """Whole weights are not counts either, if the rewards could not be those of so many."""
    log = decisions(random, 3000).drop(columns="day")
    weights = np.where(log["device"] == "mobile", 1, 3) * scale
    report = evaluate(log, "offer", "y", "p", weight=weights)
    own, mean = "the log's own mean", np.average(log["y"], weights=weights)
    error = np.sqrt(np.sum((weights * (log["y"] - mean)) ** 2)) / weights.sum()
    assert report.baselines[own] == pytest.approx(mean)
    assert np.ptp(report.intervals[own]) == pytest.approx(2 * 1.96 * error, rel=0.05)


def test_a_model_from_one_frequency_table_is_judged_on_another(random):
    first, second = (summed(decisions(random), "first", "y") for _ in range(2))
    model = evaluate(first, "offer", "earned", "p", weight="n").agent
    low, high = evaluate(second, "offer", "earned", "p", weight="n", model=model).interval
    assert low < 0.15 < high
    with pytest.warns(UserWarning, match="trained on rows of this log"):
        evaluate(first, "offer", "earned", "p", weight="n", model=model)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([9, -1, 9, 9], "holds -1 in row 2"),
        ([9, 9, "many", 9], "holds 'many' in row 3"),
        ([0, 0, 0, 0], "no weight above 0"),
        ([2, 2, 2, 1], "has 7 usable decisions"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        evaluate({"a": list("uuvv"), "r": [0, 1, 0, 1], "n": weights}, "a", "r", weight="n")
