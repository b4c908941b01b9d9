"""An id stays exact from the file to the output."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pytest
from table_files import read, written, xlsx

import mlmdp
from mlmdp.tables import LabelledTable, evaluate, predict
from mlmdp.tables._io import packed

LONG = 1234567890123456789


def decimals(ids, places=0):
    values = [None if x is None else Decimal(x) for x in ids]
    return pyarrow.table({"id": pyarrow.array(values, pyarrow.decimal128(38, places))})


def parquet(table):
    return written(lambda file: pyarrow.parquet.write_table(table, file))


FORMS = {
    "dictionary": lambda ids: {"id": ids},
    "nullable pandas": lambda ids: pd.DataFrame({"id": pd.array(ids, "Int64")}),
    "polars": lambda ids: polars.DataFrame({"id": ids}),
    "arrow decimals": decimals,
    "polars decimals": lambda ids: polars.from_arrow(decimals(ids)),
    "parquet": lambda ids: parquet(pyarrow.table({"id": ids})),
    "parquet decimals": lambda ids: parquet(decimals(ids)),
    "json lines": lambda ids: "\n".join(json.dumps({"id": x, "y": 1}) for x in ids),
}


@pytest.mark.parametrize("first", [1000, LONG])
@pytest.mark.parametrize("form", FORMS)
def test_whole_numbers_with_gaps_stay_whole(form, first, save, monkeypatch):
    monkeypatch.setattr(packed, "_SHARE_BOUNDS", (64, 64))
    ids = [None if i % 50 == 7 else first + i for i in range(300)]
    data = FORMS[form](ids)
    assert repr(read(save(data) if isinstance(data, (str, bytes)) else data)["id"]) == repr(ids)


def test_other_ways_to_give_long_ids(save):
    assert read([[LONG, 0.5], [None, 1.5]])["column1"] == [LONG, None]
    assert LabelledTable([[0.5], [1.5], [2.5]], [LONG, LONG + 1, None]).labels == [LONG, LONG + 1]
    with_fractions = [f"{LONG}.25", f"{LONG}.75", "1.25"]
    expected = [*with_fractions[:2], 1.25]
    assert read(save('{"id": 1.1234567890123456781}'))["id"] == ["1.1234567890123456781"]
    assert read(save("\n".join(f'{{"id": {x}}}' for x in with_fractions)))["id"] == expected
    assert read(save(xlsx(data=[["id"], [str(LONG)], [2**53 - 1]])))["id"] == [str(LONG), 2**53 - 1]


@pytest.mark.parametrize("kind", [tuple, np.array, pd.Series, polars.Series, pyarrow.array])
def test_labels_in_any_kind_of_sequence(kind):
    assert LabelledTable([[0.5], [1.5]], kind([LONG, LONG + 1])).labels == [LONG, LONG + 1]


def model_of(labels):
    """It predicts labels[i] where the shop is LONG + i."""
    picks = np.arange(200) % len(labels)
    env = LabelledTable({"shop": (LONG + picks).tolist()}, [labels[i] for i in picks])
    agent = mlmdp.make_agent("ladder", env, 0)
    mlmdp.run(agent, env, seed=0)
    return agent


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "labels", [[LONG, LONG + 1], [2**63 + 1, -1], ["1.1", "1.10"], ["7", "007"]]
)
def test_ids_as_features_and_as_actions(labels):
    assert predict(model_of(labels), {"shop": [LONG, LONG + 1]}).tolist() == labels


@pytest.mark.parametrize(
    ("labels", "other"), [([LONG, 5], LONG + 1), (["1.1", "5"], "1.10"), (["7", "5"], "007")]
)
def test_an_action_that_is_not_on_offer_is_not_chosen_for_a_like_one(labels, other):
    rows = {"shop": [LONG] * 2, "offer": [f"{other}|5", f"{labels[0]}|5"]}
    assert predict(model_of(labels), rows, available="offer").tolist() == labels[::-1]


def test_a_number_in_another_spelling_is_matched_with_a_warning():
    with pytest.warns(UserWarning, match="'9.90' for '9.9'"):
        found = predict(model_of(["9.9", "5"]), {"shop": [LONG], "o": ["9.90|5"]}, available="o")
    assert found.tolist() == ["9.9"]


def test_an_actions_features_are_not_those_of_a_like_id(random):
    log = {"a": random.choice([LONG, LONG + 1], 200), "r": random.random(200)}
    with pytest.warns(UserWarning, match=f"no row for {LONG + 1}"):
        evaluate(log, "a", "r", action_features={"a": [LONG, LONG + 2], "price": [1.5, 2.5]})


def test_ids_that_came_as_floats_are_warned_of():
    with pytest.warns(UserWarning, match="lost its last digits"):
        LabelledTable([[0.5], [1.5]], np.array([LONG, LONG + 5000], float))


def test_keep_copies_them(cli, save, tmp_path):
    model_of(["a", "b"]).save(model := tmp_path / "model")
    path = save(parquet(decimals([LONG, LONG + 1]).rename_columns(["shop"])))
    assert (
        cli("predict", model, path, "--keep", "shop").out == f"shop,label\n{LONG},a\n{LONG + 1},b\n"
    )
    assert cli("predict", model, path, "--keep", "shop", "--json").json()[1]["shop"] == LONG + 1


@pytest.mark.parametrize(
    "form", [parquet, lambda table: written(polars.from_arrow(table).write_parquet)]
)
def test_keep_copies_decimals_with_their_places(form, cli, save, tmp_path):
    ids = ["1.10", "100.00", "0.00", f"{10**17}.00", f"{LONG}.00", f"{LONG}.25"]
    model_of(["a", "b"]).save(model := tmp_path / "model")
    table = decimals(ids, 2).append_column("shop", pyarrow.array([LONG] * len(ids)))
    command = "predict", model, save(form(table)), "--keep", "id"
    assert cli(*command).out.split()[1:] == [f"{x},a" for x in ids]
    assert [Decimal(str(row["id"])) for row in cli(*command, "--json").json()] == list(
        map(Decimal, ids)
    )
    assert list(map(str, read(polars.from_arrow(table))["id"])) == ids
