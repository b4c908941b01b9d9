"""Cells that are easily misread: outliers, errors, percentages, durations and dates."""

import datetime

import numpy as np
import pandas as pd
import polars
import pytest
from helpers import lines
from table_files import written

import mlmdp
from mlmdp.tables import LabelledTable, evaluate, predict
from mlmdp.tables._io import times
from mlmdp_fast.bandit.robust_scaler import centre_and_scale

strict = pytest.mark.filterwarnings("error::mlmdp._support.notes.TableWarning")


def table_of(cells, name="x", **options):
    return LabelledTable(
        {name: cells, "z": np.arange(len(cells)) / 7}, np.arange(len(cells)) % 2, **options
    )


def scaling(cells):
    encoding = table_of(cells)._extras["table"]["parts"][0]
    return encoding["mean"], encoding["scale"]


@pytest.mark.parametrize("count", [1, 20, 300])
@pytest.mark.parametrize("outlier", [999, -999, 999_999_999, 1e250])
def test_outliers_do_not_change_a_columns_scale(outlier, count, random):
    ages = random.integers(18, 80, 1000).astype(float)
    ages[5 : 5 + count] = outlier
    with pytest.warns(UserWarning, match=r"x: \S+ in row 6 (is an outlier|and \d+ more)"):
        found = scaling(ages)
    rest = ages[ages != outlier]
    assert found == pytest.approx((rest.mean(), rest.std()))


def test_outliers_of_every_size_and_beside_two_values(random):
    x = np.r_[random.normal(size=900), np.geomspace(9, 1e12, 60)]
    assert scaling(x)[1] < 8
    with pytest.warns(UserWarning, match="row 401"):
        assert scaling([0, 1] * 200 + [9999]) == (0.5, 0.5)
    with pytest.warns(UserWarning, match="999 in row 4 and 49 more"):
        assert scaling([1, 2, 3, 999] * 50)[0] == 2


@strict
@pytest.mark.parametrize(
    "draw",
    [
        lambda random: random.lognormal(size=2000),
        lambda random: random.exponential(50, 2000) * (random.random(2000) < 0.03),
        lambda random: random.random(2000) < 0.002,
        lambda random: random.choice([0.3, 0.1 + 0.2, 0.6], 2000, p=[0.5, 0.4, 0.1]),
    ],
    ids=["long tail", "mostly zero", "rare flag", "rounding"],
)
def test_an_ordinary_column_has_no_outliers(draw, random):
    x = draw(random)
    assert scaling(x) == pytest.approx((x.mean(), x.std()))


def test_a_table_with_an_outlier_is_learned_and_its_row_is_named_as_in_the_file(random):
    age = random.integers(18, 80, 2000)
    table = pd.DataFrame({"age": age, "plan": np.where(age > 45, "gold", "basic")})
    table.loc[1, "plan"], table.loc[5, "age"] = None, 999_999_999
    with pytest.warns(UserWarning, match="age: 999999999 in row 6 is an outlier"):
        env = LabelledTable(table, "plan")
    assert mlmdp.run(mlmdp.make_agent("ladder", env, 0), env, seed=0).final_return > 0.97


def test_the_robust_scale_is_the_upper_quartile_of_the_distances_from_the_median(random):
    for n in range(1, 60):
        x = np.sort(random.integers(-5, 6, n) ** 3.0)
        distances = np.sort(abs(x - (median := x[(n - 1) // 2]))[x != median])
        quartile = distances[3 * (len(distances) - 1) // 4] if len(distances) else 0
        assert centre_and_scale(x) == (median, quartile)


@pytest.mark.parametrize("name", ["uv_index", "heat idx", "Key", "Unnamed: 3", "orders_per_id"])
def test_a_name_does_not_make_a_quantity_a_category(name):
    assert table_of(np.arange(90) % 11, name).columns[name].startswith("numbers")


@pytest.mark.parametrize(
    "error", ["#N/A", "#NAME?", "#NULL!", "#SPILL!", "Err:502", "#WERT!", "#¡VALOR!", "#####"]
)
@pytest.mark.filterwarnings("ignore:the effective sample size")
def test_a_spreadsheets_error_is_missing(error):
    x = [error if i % 4 == 0 else i / 8 for i in range(40)]
    assert "missing values marked" in table_of(x).columns["x"]
    assert table_of([error, "#tag"] * 20).columns["x"] == "categories: (missing), #tag"
    log = {"a": ["tea", "", error, "cola"] * 30, "r": np.arange(120) % 7}
    with pytest.warns(UserWarning, match="30 rows with no a were left out"):
        assert evaluate(log, "a", "r", blank_action="none").rows == 90


@pytest.mark.parametrize(
    "loss", ["-10%", "(10%)", "(10)%", "( 10 % )", "10%-", "$(0.10)", "($0.10)"]
)
def test_a_negative_percentage(loss):
    report = evaluate({"a": list("abba") * 50, "r": ["30%", loss] * 100}, "a", "r")
    assert report.baselines["the log's own mean"] == pytest.approx(0.1)


def test_a_column_with_and_without_percent_signs_is_warned_of():
    with pytest.warns(UserWarning, match="both '20%' and '0.1'"):
        table_of(["0.1", "0.3"] * 20 + ["20%"])


HOURS = [0.5, 7, 30, 130] * 10
DURATIONS = {
    "pandas": lambda save: pd.DataFrame({"x": pd.to_timedelta(HOURS, "h")}),
    "its text": lambda save: save(lines(DURATIONS["pandas"](save).assign(one=1))),
    "polars": lambda save: polars.DataFrame({"x": [datetime.timedelta(hours=x) for x in HOURS]}),
    "NumPy's": lambda save: {"x": list(DURATIONS["pandas"](save)["x"].to_numpy())},
    "parquet": lambda save: save(written(DURATIONS["pandas"](save).to_parquet)),
    "ISO": lambda save: save(DURATIONS["pandas"](save).to_json(date_format="iso")),
    "a spreadsheet's text": lambda save: {"x": [f"{int(x)}:{x % 1 * 60:02.0f}:00" for x in HOURS]},
}


@strict
@pytest.mark.parametrize("form", DURATIONS)
def test_a_duration_is_its_seconds(form, save):
    labels = ["long" if x > 24 else "short" for x in HOURS]
    env = LabelledTable(DURATIONS[form](save), labels)
    assert (
        env._fingerprint() == LabelledTable({"x": np.multiply(HOURS, 3600)}, labels)._fingerprint()
    )
    mlmdp.run(agent := mlmdp.make_agent("ladder", env, 0), env, 200, 0)
    assert predict(agent, {"x": ["0:30:00", "130:00:00"]}).tolist() == ["short", "long"]


def test_durations_in_another_unit_or_in_doubt_are_named():
    env = table_of(["87:15", "2:30"] * 20)
    assert env._extras["table"]["parts"][0]["mean"] == pytest.approx(3600 * (87.25 + 2.5) / 2)
    with pytest.warns(UserWarning, match="durations either here or in training"):
        predict(mlmdp.make_agent("ladder", env), {"x": [314_100_000], "z": [1]})
    with pytest.raises(ValueError, match="'1:30', which may be hours and minutes"):
        evaluate({"a": list("ab") * 20, "r": ["1:30", "2:45"] * 20}, "a", "r")


def test_spellings_of_durations():
    spellings = "-1 days +23:00:00", "-1 day, 23:00:00", "-1:00:00", "-PT1H", "P-1DT23H0M0S"
    assert set(map(times.to_seconds, spellings)) == {-3600}
    assert np.isnan([times.to_seconds(x) for x in ("P", "PT", "P1", "1:3", "days")]).all()
    assert table_of(["09:30:00", "17:00:00"] * 9).columns["x"] == "left out as a timestamp"


@pytest.fixture
def seasons(random):
    """A bandit for which "A" is best in the first half of the year, and a log of other days."""
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(366, size=900), unit="D")
    actions = random.choice(["A", "B"], 900)
    log = pd.DataFrame({"day": days, "a": actions, "r": (actions == "A") == (days.month <= 6)})
    bandit = mlmdp.Bandit(seed=0)
    for day, action, reward in log[:400].itertuples(index=False):
        bandit.learn({"day": day}, action, reward)

    def value(form, rows=slice(None)):
        part = log[400:].loc[rows]
        return evaluate(
            part.assign(day=part["day"].dt.strftime(form)), "a", "r", model=bandit
        ).value

    return value, log["day"].dt.day <= 12


@strict
@pytest.mark.parametrize("form", ["%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%d-%m-%Y %H:%M"])
def test_the_column_decides_whether_the_day_comes_first(form, seasons):
    value, _ = seasons
    assert value(form) == value("%Y-%m-%d") > 0.85


def test_dates_that_json_wrote_as_milliseconds_are_warned_of():
    bandit, seconds = mlmdp.Bandit(seed=0), 1.7e9 + 86400 * np.arange(60)
    for i, moment in enumerate(pd.to_datetime(seconds, unit="s")):
        bandit.learn({"signup": moment}, "AB"[i % 2], i % 3)
    log = {"signup": np.tile(1000 * seconds, 9), "a": list("AB") * 270, "r": [0, 1, 1] * 180}
    with pytest.warns(UserWarning, match=r"signup is about 1.7\d*e\+12 here"):
        evaluate(log, "a", "r", model=bandit)


def test_dates_that_leave_the_order_open_or_contradict_each_other(seasons):
    value, early = seasons
    for form, first in [("%d.%m.%Y", "day"), ("%m/%d/%Y", "month")]:
        with pytest.warns(UserWarning, match=f"taken to begin with the {first}"):
            assert value(form, early) == value("%Y-%m-%d", early)
    with pytest.raises(ValueError, match=r"both '13/04/2024'.* '04/13/2024'"):
        times.day_comes_first("day", ["13/04/2024", "04/13/2024"], [])


def test_our_own_apostrophe_before_a_label_is_understood(random):
    log = {"a": random.choice(["=a", "b"], 400), "r": random.random(400)}
    assert predict(evaluate(log, "a", "r").agent, {"o": ["'=a"]}, available="o").tolist() == ["=a"]
