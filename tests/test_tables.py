import csv
import io

import numpy as np
import pandas as pd
import pytest
from support import ROOT, figures, spawn

import mlmdp
from mlmdp._support.csv_output import csv_text
from mlmdp.tables import LabelledTable, _cells, _sheet, _text, predict


@pytest.fixture
def frame(random):
    n = 120
    size, colour = random.uniform(500, 3000, n).round(2), random.choice(["red", "grün", "a, b"], n)
    return pd.DataFrame(
        {
            "id": np.arange(n) * 3 + 1000,
            "when": pd.date_range("2024-01-01", periods=n).strftime("%Y-%m-%d"),
            "size": size,
            "tilt": np.where(np.arange(n) % 9 == 4, np.nan, random.normal(size=n).round(3)),
            "colour": colour,
            "kind": np.where(size > 1700, "größer", "=small"),
        }
    )


def lines(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def grouped(frame, marks):
    return frame.assign(
        size=[f"{x:,.2f}".translate(str.maketrans(",.", marks)) for x in frame["size"]]
    )


SAVED = {
    "utf-8 mark": lambda f: lines(f).encode("utf-8-sig"),
    "utf-16": lambda f: lines(f, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: lines(f).encode("utf-16-be"),
    "utf-32": lambda f: lines(f).encode("utf-32"),
    "windows": lambda f: lines(f).replace("\n", "\r\n").encode(),
    "old mac": lambda f: lines(f).replace("\n", "\r").encode(),
    "decimal commas": lambda f: lines(f, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda f: lines(f, decimal=",").encode(),
    "thousands": lambda f: lines(grouped(f, ",.")).encode(),
    "points for thousands": lambda f: lines(grouped(f, ".,"), sep=";", decimal=",").encode(),
    "declared": lambda f: ("sep=|\n" + lines(f, sep="|")).encode(),
    "padding": lambda f: lines(f, sep=";").replace(";", "  ; ").replace("\n", " \n").encode(),
    "padded quotes": lambda f: (
        lines(f, sep=";", quoting=csv.QUOTE_ALL).replace(";", " ; ").encode()
    ),
    "empty rows": lambda f: ("\n" + lines(f).replace("\n", "\n,,,,,\n\n")).encode(),
    "title": lambda f: ("Sales, by size\n\n" + lines(f)).encode(),
    "padded title": lambda f: ("Sales,,,,,\n" + lines(f)).encode(),
    "last delimiter": lambda f: lines(f).replace("\n", ",\n").encode(),
    "missing marks": lambda f: lines(f, na_rep="#N/A").encode(),
    "joined files": lambda f: (lines(f[:50]) + lines(f[50:])).encode(),
    "no header": lambda f: lines(f.assign(id=range(len(f))), header=False).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_however_it_was_saved(way, frame, tmp_path):
    (tmp_path / "t.csv").write_bytes(SAVED[way](frame))
    read = LabelledTable(tmp_path / "t.csv", "last")
    assert read._fingerprint() == LabelledTable(frame, "kind")._fingerprint()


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


@pytest.mark.parametrize(
    ("cell", "value"),
    [("1.5-", -1.5), ("(2)", -2), ("\u22123", -3), ("\uff11\uff12", 12), ("$1,200.50", 1200.5),
     ("1\u00a0234", 1234), ("5%", 5), ("1e-3", 0.001)],
)  # fmt: skip
def test_numbers_as_people_write_them(cell, value):
    assert _cells.to_number(cell, ".") == value


def test_one_pass_in_an_order_that_the_seed_sets():
    env = LabelledTable(np.arange(2500.0)[:, None] / 7, np.arange(2500) % 2)

    def one_pass(seed):
        return [env.reset(seed=None if i else seed)[0][1] for i in range(2500)]

    assert len(set(one_pass(0))) == 2500
    assert one_pass(0) == one_pass(0) != one_pass(1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a,y\n1,é\n2,è\n".encode("cp1252"), "line 2.*--encoding"),
        (b"a,b,y\n1,2,p\n3,4,q\n5,6\n7,8,p\n", "line 4 has 2 cells"),
        (b'a,y\n1,p\n2,"q\n3,p\n', "line 3.*quotation"),
        (b"a;y\n1,234;p\n2,345;q\n", "--decimal"),
        (b"a;y\n1,5;p\n2.5;q\n", "one decimal mark"),
        (b"a,y\n1,p\n2,p\n", "1 distinct"),
        (b"a,y,y\n1,p,p\n2,q,q\n", "several columns"),
        (b"a,Y2\n1,p\n2,q\n", "unknown label column"),
        (b"a,y\n1,p\n1,q\n", "no column is left"),
        (b"", "empty"),
        (b"PK\x03\x04", "workbook"),
        (b"a,y\n1,p\x00\n2,q\n3,p\n", "binary"),
    ],
)
def test_a_message_names_the_cause(data, message, tmp_path):
    (tmp_path / "t.csv").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        LabelledTable(tmp_path / "t.csv", "y")


def test_options_settle_what_a_file_leaves_open(tmp_path):
    (tmp_path / "t.csv").write_bytes("a;y\n1,234;é\n3,234;NA\n".encode("cp1252"))
    env = LabelledTable(tmp_path / "t.csv", "y", encoding="cp1252", decimal=",")
    assert env.labels == ["é", "NA"]
    assert env._extras["table"]["parts"][0]["mean"] == pytest.approx(2.234)


@pytest.mark.parametrize(
    ("module", "limit"),
    [
        (_text, "MOST_BYTES"),
        (_sheet, "MOST_ROWS"),
        (_sheet, "MOST_COLUMNS"),
        (_sheet, "MOST_CELLS"),
    ],
)
def test_limits(module, limit, frame, tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text(lines(frame), "utf-8")
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(ValueError, match="limit"):
        LabelledTable(tmp_path / "t.csv", "kind")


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


def test_arrays_keep_the_type_of_their_labels():
    from sklearn.datasets import load_digits

    x, y = load_digits(return_X_y=True)
    env = LabelledTable(x, y)
    agent = mlmdp.make_agent("ladder", env, seed=0)
    assert mlmdp.run(agent, env, seed=0).mean_return > 0.8
    assert predict(agent, x).dtype.kind == "i"
    assert (predict(agent, x) == y).mean() > 0.9


def test_text_never_becomes_a_formula():
    cells = ["=1+1", "+A1", "-A1", "@x", " =1", "\t=1", "a;=1", "-3", -3, "plain"]
    text = csv_text(["=name"], [[cell] for cell in cells])
    assert [row[0] for row in csv.reader(io.StringIO(text))] == [
        "'=name", "'=1+1", "'+A1", "'-A1", "'@x", "' =1", "'\t=1", "a;=1", "-3", "-3", "plain",
    ]  # fmt: skip
    assert '"a;=1"' in text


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
    if not (path := ROOT.parent / "shared" / "data" / name).exists():
        pytest.skip(f"{name} is not beside the checkout")
    env = LabelledTable(path, label)
    assert (env._length, len(env.labels)) == (rows, actions)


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
