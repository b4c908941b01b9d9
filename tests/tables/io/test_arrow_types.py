"""Arrow's and Parquet's types give the cells that the same values give in a pandas frame."""

import subprocess
import sys
import uuid

import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pytest
from table_files import read, written

from mlmdp.tables import LabelledTable

TYPED = pd.DataFrame(
    {
        "month": pd.PeriodIndex(["2024-01", None, "2024-03"], freq="M"),
        "band": pd.arrays.IntervalArray.from_breaks([0, 10, 20, 30]),
        "took": pd.to_timedelta(["30h", None, "5min"]),
        "when": pd.to_datetime(["2024-01-01 10:00", None, "2024-01-02 11:00"], utc=True),
    }
)


def test_the_types_of_pandas(save):
    expected = read(TYPED)
    assert (expected["month"][0], expected["band"][0]) == ("2024-01", "(0, 10]")
    assert read(pyarrow.Table.from_pandas(TYPED)) == expected
    # A new process, since writing the file has told this one's Arrow about the types.
    program = """
import sys
from mlmdp.tables._io.table import read_table
print([column.values[0] for column in read_table(sys.argv[1]).columns])
"""
    command = [sys.executable, "-c", program, save(written(TYPED.to_parquet))]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == str([cells[0] for cells in expected.values()])


@pytest.mark.skipif(not hasattr(pyarrow, "json_"), reason="this PyArrow lacks these types")
def test_the_canonical_extension_types(save):
    key = uuid.UUID(int=2**100 + 32)
    table = pyarrow.table(
        {
            "key": pyarrow.array([key.bytes, None], pyarrow.uuid()),
            "flag": pyarrow.array([2, 0], pyarrow.int8()).cast(pyarrow.bool8()),
            "text": pyarrow.array(["[1]", "{}"], pyarrow.json_()),
            "time": pyarrow.array([3600 * 10**9 + 1, None], pyarrow.time64("ns")),
        }
    )
    expected = {"key": [str(key), None], "flag": [True, False], "text": ["[1]", "{}"]}
    expected["time"] = ["01:00:00", None]
    path = save(written(lambda file: pyarrow.parquet.write_table(table, file)))
    assert read(table) == read(path) == expected


@pytest.mark.parametrize("kind", [polars.Categorical, polars.Enum(["20", "10"])])
def test_the_categories_of_polars(kind, save):
    frame = polars.DataFrame({"c": polars.Series(["10", None, "20"] * 9, dtype=kind)})
    forms = [frame, frame.to_arrow(), save(written(frame.write_parquet))]
    if hasattr(pyarrow, "string_view"):
        forms.append(pyarrow.table(frame))
    for data in forms:
        assert LabelledTable(data, list("abc") * 9).columns["c"] == "categories: 10, (missing), 20"
