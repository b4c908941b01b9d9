"""`predict`: one answer for each row, in the user's own labels."""

import csv
import io
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import lines, spawn

import mlmdp
from mlmdp._support.csv_output import csv_lines
from mlmdp.tables import evaluate, predict


@pytest.fixture
def model(cli, random, tmp_path):
    """It says "-10%" over the age of 40, and "none" below."""
    age = random.uniform(18, 80, 300).round()
    table = {"age": age, "town": random.choice(["Bern", "Oslo"], 300)}
    table["offer"] = np.where(age > 40, "-10%", "none")
    (tmp_path / "old.csv").write_text(lines(pd.DataFrame(table)))
    cli("run", tmp_path / "old.csv", "--label", "offer", "--save", tmp_path / "model")
    return tmp_path / "model"


@pytest.fixture
def ask(model, cli, tmp_path):
    def call(text, *flags):
        (tmp_path / "new.csv").write_text(text)
        return cli("predict", model, tmp_path / "new.csv", *flags)

    return call


@pytest.mark.parametrize(
    "text",
    [
        "age,town\n20,Bern\n,\n75,Oslo\n",
        "age;town\r\n20;Bern\r\n ; \r\n\r\n75;Oslo\r\n\r\n",
        "20,Bern\n,\n75,Oslo",
        "age,town\n20,Bern\n#N/A,Oslo\n75,Oslo\n",
        '{"age": 20, "town": "Bern"}\n{}\n{"town": "Oslo", "age": 75}\n',
    ],
)
def test_an_empty_row_gets_an_answer_and_a_note(text, ask):
    done = ask(text)
    assert done.out.split()[1::2] == ["none", "'-10%"]
    assert len(done.out.split()) == 4
    assert "age: 1 of 3 values are missing" in done.err
    assert "filled in with the mean" in done.err


@pytest.mark.parametrize("text", [",\n20,Bern\n,\n", "age,town\n,\n20,Bern\n,\n"])
def test_empty_rows_at_either_end(text, ask):
    assert ask(text).out.split()[1:] == ["'-10%", "none", "'-10%"]


def test_filling_in_reaches_pythons_users(model):
    with pytest.warns(UserWarning, match="age: 1 of 2 values are missing"):
        assert len(predict(model, {"age": [20, None], "town": ["Bern", "Oslo"]})) == 2


def test_one_row_from_python(model):
    row = {"age": 75, "town": "Oslo"}
    assert [predict(model, x).tolist() for x in (row, [row], pd.Series(row))] == [["-10%"]] * 3


def trained(text, cli, tmp_path):
    (tmp_path / "old").write_text(text)
    cli("run", tmp_path / "old", "--label", "y", "--save", tmp_path / "model")


@pytest.mark.parametrize("pair", [("20%", "70%", "0.2", "0.7"), ("0.2", "0.7", "20%", "70%")])
def test_percentages_mean_the_same_in_either_spelling(pair, ask, cli, tmp_path):
    trained("rate,y\n" + "{},low\n{},high\n".format(*pair) * 40, cli, tmp_path)
    same, other = (ask("rate\n{}\n{}\n".format(*cells)) for cells in (pair, pair[2:]))
    assert same.out == other.out == "y\nlow\nhigh\n"
    assert (same.err, "20% was taken to be 0.2" in other.err) == ("", True)


def test_a_model_remembers_its_decimal_commas(ask, cli, tmp_path):
    trained("x;y\n" + "7.000,50;high\n2.000,50;low\n" * 40, cli, tmp_path)
    assert "--decimal ," in ask("x\n7.000\n").err
    assert ask("x\n7.000\n", "--decimal", ",").out == "y\nhigh\n"


def test_json_may_leave_out_a_key_that_was_at_times_missing(ask, cli, tmp_path):
    trained("x,town,y\n" + "1.5,Bern,p\n2.5,,q\n" * 40, cli, tmp_path)
    assert ask('{"x": 2.5}').out == "y\nq\n"
    assert "lacks x" in ask('{"town": "Bern"}').err
    assert "lacks town" in ask("x\n2.5\n").err


def test_an_output_name_of_another_format_is_warned_of(ask, tmp_path):
    command = "age,town\n20,Bern\n", "--out", tmp_path / "out.json"
    assert "holds CSV text" in ask(*command).err
    assert ask(*command, "--json").err == ""


def test_ids_scores_and_json(ask):
    text = "id,offer,age,town\n007,=old,20,Bern\n1e5,,75,Oslo\n"
    assert ask(text).out == "offer\nnone\n'-10%\n"
    assert ask(text, "--keep", "id,offer").out == (
        "id,offer,predicted_offer\n007,'=old,none\n1e5,,'-10%\n"
    )
    young, old = ask(text, "--keep", "id", "--scores", "--json").json()
    assert [young["id"], young["offer"], old["id"], old["offer"]] == ["007", "none", "1e5", "-10%"]
    assert young["score_none"] > 0.7 > young["score_-10%"]
    assert "unknown kept column" in ask(text, "--keep", "name").err


def test_only_available_actions_are_predicted(ask):
    text = "age,town,stock\n75,Bern,none\n75,Bern,none|-10%\n"
    found = ask(text, "--available", "stock", "--scores", "--json").json()
    assert [row["offer"] for row in found] == ["none", "-10%"]
    assert found[0]["score_-10%"] is None
    assert "in row 3" in ask(f"{text}20,Bern,tea\n", "--available", "stock").err


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("75,Bern,{}", "last"),
        ("{},75,Bern", "first"),
        ("75,Bern,none,{}", "column4"),
        ("75,{},Bern,none", "column2"),
    ],
)
@pytest.mark.parametrize("flags", [(), ("--no-header",)])
def test_without_names_the_available_column_is_not_a_feature(ask, text, column, flags):
    rows = "".join(text.format(offer) + "\n" for offer in ("none|-10%", "none|none|none"))
    found = ask(rows, "--available", column, "--json", *flags)
    assert [row["offer"] for row in found.json()] == ["-10%", "none"]
    assert "warning" not in found.err


@pytest.mark.parametrize(
    "values", [pd.to_datetime(["2024-01-01", "2024-02-01"]), np.float32([0.2, 0.7])]
)
@pytest.mark.filterwarnings("error::mlmdp._support.notes.TableWarning")
def test_a_category_is_the_same_in_a_frame_and_in_its_text(values, random, tmp_path):
    x, a = random.integers(2, size=(2, 400))
    frame = pd.DataFrame({"x": values[x], "a": values[a], "r": x == a})
    frame.to_csv(path := tmp_path / "log.csv", index=False)
    for one, other in [(frame, path), (path, frame)]:
        policy = evaluate(one, "a", "r", types={"x": "category"}).agent
        assert predict(policy, other).tolist() == predict(policy, one).tolist()
        with pytest.warns(UserWarning, match="trained on rows of this log"):
            assert evaluate(other, "a", "r", model=policy).value > 0.95


def test_a_file_on_standard_input_is_not_overwritten(model, cli, monkeypatch, tmp_path):
    path = tmp_path / "old.csv"
    before = path.read_bytes()
    for arguments in [
        ("predict", model, "-", "--out"),
        ("run", "-", "--label", "offer", "--save"),
        ("evaluate", "-", "--action", "offer", "--reward", "age", "--save"),
    ]:
        with open(path) as file:
            monkeypatch.setattr(sys, "stdin", file)
            assert "is standard input, and would be overwritten" in cli(*arguments, path).err
    assert path.read_bytes() == before


def test_a_control_arm_is_always_available(random):
    log = pd.DataFrame({"a": random.choice(["tea", "cola", ""], 600), "stock": "tea|cola"})
    report = evaluate(log, "a", log["a"] == "", available="stock", blank_action="control")
    assert predict(report.agent, {"stock": ["tea"]}).tolist() == ["control"]
    with pytest.raises(TypeError, match=r"`\.agent` of a report"):
        predict(report, log)
    with pytest.raises(ValueError, match="knows no actions yet"):
        predict(mlmdp.Bandit(), log)


def test_predict_uses_the_saved_encoding_and_the_users_labels(frame, cli, tmp_path):
    old, new, model = tmp_path / "old.csv", tmp_path / "new.csv", tmp_path / "model"
    old.write_text(lines(frame), "utf-8")
    cli("run", old, "--label", "kind", "--save", model)
    new.write_text("Colour;TILT;size\nred;;2900,5\nmauve;0,1;600\n", "utf-8")
    done = cli("predict", model, new)
    assert done.out == "kind\ngrößer\n'=small\n"
    assert "'mauve'" in done.err
    assert spawn("predict", model, new, PYTHONIOENCODING="ascii").stdout == done.out
    new.write_text("1,2025-01-01,2900,0.5,red\n")
    assert cli("predict", model, new, "--out", tmp_path / "out.csv").status == 0
    assert (tmp_path / "out.csv").read_text("utf-8") == "kind\ngrößer\n"
    new.write_text("colour,tilt\nred,1\n")
    assert "lacks size" in cli("predict", model, new).err
    assert (predict(model, frame) == frame["kind"]).mean() > 0.9
    cli("run", "linear", "--save", model)
    assert "not trained on a table" in cli("predict", model, old).err


def test_text_never_becomes_a_formula():
    cells = ["=1+1", "+A1", "-A1", "@x", " =1", "\t=1", "a;=1", "-3", -3, "plain"]
    text = "".join(csv_lines(["=name"], [[cell] for cell in cells]))
    assert [row[0] for row in csv.reader(io.StringIO(text))] == [
        "'=name", "'=1+1", "'+A1", "'-A1", "'@x", "' =1", "'\t=1", "a;=1", "-3", "-3", "plain",
    ]  # fmt: skip
    assert '"a;=1"' in text
