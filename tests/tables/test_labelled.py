"""Labelled tables, and what becomes of their columns and labels."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import figures, lines

import mlmdp
from mlmdp.tables import LabelledTable, predict


def test_decisions_are_reported_and_can_be_overruled(frame, cli, tmp_path):
    path = tmp_path / "t.csv"
    path.write_text(lines(frame), "utf-8")
    done = cli("run", path, "--label", "kind", "--json")
    for note in (
        "an id: id",
        "timestamp: when",
        "marked: tilt",
        "categories: colour",
        "7 features",
    ):
        assert note in done.err
    assert done.json()["episodes"] == 120
    assert done.json()["final_return"] > 0.8
    assert figures(
        cli("run", path, "--label", "last", "--json", "--episodes", 999).json()
    ) == figures(done.json())
    assert "2 features" in cli("run", path, "--label", "kind", "--drop", "tilt,colour").err
    assert "121 rows" in cli("run", path, "--label", "last", "--no-header").err
    assert "overwritten" in cli("run", path, "--label", "last", "--save", path).err
    path.write_text(lines(frame, header=False), "utf-8")
    assert "119 rows" in cli("run", path, "--label", "last", "--header").err


def test_one_pass_in_an_order_that_the_seed_sets():
    env = LabelledTable(np.arange(2500.0)[:, None] / 7, np.arange(2500) % 2)

    def one_pass(seed):
        return [env.reset(seed=None if i else seed)[0][1] for i in range(2500)]

    assert len(set(one_pass(0))) == 2500
    assert one_pass(0) == one_pass(0) != one_pass(1)


def test_arrays_keep_the_type_of_their_labels():
    from sklearn.datasets import load_digits

    x, y = load_digits(return_X_y=True)
    env = LabelledTable(x, y)
    agent = mlmdp.make_agent("ladder", env, seed=0)
    assert mlmdp.run(agent, env, seed=0).mean_return > 0.8
    assert predict(agent, x).dtype.kind == "i"
    assert (predict(agent, x) == y).mean() > 0.9


@pytest.mark.parametrize(
    ("name", "label", "rows", "actions"),
    [
        ("agaricus-lepiota.data", "first", 8124, 2),
        ("magic04.data", "last", 19020, 2),
        ("letter-recognition.data", "Letter", 20000, 26),
        ("letter-recognition.data", "first", 20000, 26),
    ],
)
def test_public_tables(name, label, rows, actions):
    if not (folder := os.environ.get("MLMDP_TABLES")):
        pytest.skip("the public tables are not part of the project: set MLMDP_TABLES")
    env = LabelledTable(Path(folder, name), label)
    assert (env._length, len(env.labels)) == (rows, actions)


def test_a_label_that_is_passed_by_itself_is_no_feature():
    frame = pd.DataFrame({"x": [0.5, 1.5, 4.0] * 10, "kind": ["a", "b"] * 15})
    assert LabelledTable(frame, frame["kind"]).columns["kind"] == "the label"


def test_numbered_columns_truth_values_and_unseen_categories():
    truth = np.arange(200) % 2 == 0
    frame = pd.DataFrame({1: truth, 2: np.where(truth, "y", "n"), 3: list("ab") * 50 + ["c"] * 100})
    env = LabelledTable(frame, label=2)
    agent = mlmdp.make_agent("ladder", env, seed=0)
    mlmdp.run(agent, env, seed=0)
    with pytest.warns(UserWarning, match="'new'"):
        assert predict(agent, pd.DataFrame({1: [1, 0], 3: "new"})).tolist() == ["y", "n"]


def test_a_table_that_is_not_linear_is_learned_unless_the_flag_says_so(cli, tmp_path, random):
    x = random.normal(size=(3000, 2)).round(3)
    table = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": x[:, 0] * x[:, 1] > 0})
    table.to_csv(tmp_path / "t.csv", index=False)
    command = "run", tmp_path / "t.csv", "--label", "y", "--json", "--checkpoint", tmp_path / "run"
    assert cli(*command, "--save", tmp_path / "model").json()["final_return"] > 0.9
    assert np.mean(predict(tmp_path / "model", table) == table["y"].astype(str)) > 0.9
    assert "another run" in cli(*command, "--linear").err
    assert cli(*command[:-2], "--linear").json()["final_return"] < 0.7
    env = LabelledTable(table, "y")
    assert mlmdp.verify(mlmdp.make_agent("ladder", env, 0, levels=2), env, 30) is None
    assert mlmdp.make_agent("lin-ucb", env).features.p == 3


def description(name, cells, **options):
    table = pd.DataFrame({name: cells, "x": np.arange(60) / 7})
    return LabelledTable(table, np.arange(60) % 2, **options).columns[name].partition(":")[0]


STEPS = np.arange(60)


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("lifetime_value", 2e7 + 1e5 * STEPS**2, "numbers, standardised"),
        ("time_spent", STEPS**2, "numbers, standardised"),
        ("price_index", 100 + STEPS**2, "numbers, standardised"),
        ("candidate_score", 1.7e9 + STEPS**2, "numbers, standardised"),
        ("age", 20 + STEPS, "numbers, standardised"),
        ("created_at", 1.7e9 + STEPS**2, "left out as a timestamp"),
        ("date", 20240101 + STEPS % 28, "left out as a timestamp"),
        ("user_id", 100 + STEPS**2, "left out as an id"),
        ("shop_id", STEPS % 7, "categories"),
        ("n", 1 + STEPS, "left out as a row number"),
        ("Row No.", 5001 + STEPS, "left out as a row number"),
        ("zip", pd.Categorical(10_000 + STEPS % 5), "categories"),
    ],
)
def test_no_column_is_left_out_for_its_name_alone(name, cells, expected):
    assert description(name, cells) == expected


def test_types_and_lists_overrule():
    assert description("zip", STEPS % 5, types={"zip": "category"}) == "categories"
    assert description("user_id", STEPS**2, types={"user_id": "number"}) == "numbers, standardised"
    assert description("user_id", STEPS**2, features=["user_id"]) == "numbers, standardised"
    assert description("size", STEPS**2, features=["x"]) == "not among the features"


def test_flags_take_a_whole_name_first_and_verbose_lists_every_column(cli, random, tmp_path):
    names = ["Herbs, vitamins", "Herbs", *(f"c{i}" for i in range(9))]
    table = pd.DataFrame(random.integers(4, size=(40, 11)), columns=names).assign(y=STEPS[:40] % 2)
    table.to_csv(tmp_path / "t.csv", index=False)
    command = "run", tmp_path / "t.csv", "--label", "y"
    assert "dropped: Herbs, vitamins, c0\n" in cli(*command, "--drop", "Herbs, vitamins,c0").err
    assert "3 features" in cli(*command, "--features", "Herbs,c1").err
    assert "categories: c8" in cli(*command, "--type", "c8=category").err
    assert "c8" not in cli(*command).err
    assert all(f"column {name}: numbers" in cli(*command, "--verbose").err for name in names[::5])


@pytest.mark.parametrize("saved", [True, False])
@pytest.mark.parametrize(
    ("cells", "labels", "note"),
    [
        (
            ["yes", "yes", "Yes", "no", "No", "no", "NA"],
            ["yes", "no"],
            "'yes' = 'Yes', 'no' = 'No'",
        ),
        (["tea", " tea", "cola ", "cola"], ["tea", "cola"], "'tea' = ' tea', 'cola' = 'cola '"),
        (["EU", "NA", "None"], ["EU", "NA", "None"], None),
        (["5%", "10%", "none"], ["5%", "10%", "none"], None),
        (["5", "10", "NA"], ["5", "10"], None),
        (["tea ", "cola "], ["tea", "cola"], None),
    ],
)
def test_spellings_of_a_label_are_one_action(cells, labels, note, saved, tmp_path):
    table = pd.DataFrame({"x": STEPS[: 5 * len(cells)] / 7, "y": cells * 5})
    (tmp_path / "t.csv").write_text(lines(table))
    env = LabelledTable(tmp_path / "t.csv" if saved else table, "y")
    assert env.labels == labels
    assert [note in n for n in env.notes if "one action" in n] == [True] * bool(note)


def test_categories_that_look_alike_are_noted():
    env = LabelledTable({"town": ["Bern", "BERN", "Oslo"] * 20}, STEPS % 2)
    assert "town: values that look alike are kept apart: 'Bern' and 'BERN'" in env.notes


@pytest.mark.parametrize("other", ["cola.", "\uff43\uff4f\uff4c\uff41"])
def test_labels_that_look_alike_are_warned_of(other):
    with pytest.warns(UserWarning, match=f"different actions \\('cola' and '{other}'"):
        LabelledTable({"x": STEPS / 7}, ["cola", "tea", other] * 20)


def test_case_can_be_kept_apart():
    table = {"x": STEPS / 7, "y": ["a", "A"] * 30}
    assert LabelledTable(table, "y", types={"y": "category"}).labels == ["a", "A"]


@pytest.mark.filterwarnings("error")
def test_a_label_that_looks_like_a_quantity():
    x = STEPS[:, None] / 7
    for labels in (STEPS % 20 * 1.25, 18 + STEPS % 40):
        with pytest.warns(UserWarning, match="looks like a quantity"):
            LabelledTable(x, labels)
    assert len(LabelledTable(x, STEPS % 26).labels) == 26


def test_the_summary_shows_the_majority_label(cli, tmp_path):
    table = pd.DataFrame({"x": STEPS / 7, "y": ["no", "no", "yes", "no"] * 15})
    (tmp_path / "t.csv").write_text(lines(table))
    done = cli("run", tmp_path / "t.csv", "--label", "y")
    assert "uniform play          0.5\n  majority label        0.75 (always no)\n" in done.out
