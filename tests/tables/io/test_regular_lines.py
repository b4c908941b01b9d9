"""Lines that are split many at a time give what Python's parser gives, one by one."""

import random

import pytest

from mlmdp.tables._io import column_builder, packed, regular_lines, source
from mlmdp.tables._io.table import read_table

CELLS = [
    "", " ", " 7 ", "007", "NA", "1,5", "é", "e\u0301", "\u00a0", "\x01", "\v", "\x85", "#", "a\nb",
    "\n\n", '"', 'a "b" ,c', ";", "x" * 8, "x" * 300, "\U0001f600",
]  # fmt: skip
ROWS = "".join(f"{i},t{i % 3},p\n" for i in range(40))


def outcome(path):
    try:
        table = read_table(path, ["y"], keep_empty=True)
    except ValueError as error:
        return str(error)
    return table.notes, [(c.name, [*c.values], [*c.codes], c.padded) for c in table.columns]


@pytest.fixture
def compare(tmp_path, monkeypatch):
    """Check that a text reads alike in both ways, and give the number of rows split in bulk."""
    split = regular_lines.Splitter.split

    def check(text):
        (path := tmp_path / "t.csv").write_bytes(text.encode())
        found = []
        monkeypatch.setattr(regular_lines.Splitter, "split", lambda *_: None)
        expected = outcome(path)
        monkeypatch.setattr(
            regular_lines.Splitter, "split", lambda *x: found.append(split(*x)) or found[-1]
        )
        assert outcome(path) == expected, text
        return sum(len(rows) for rows, *_ in filter(None, found))

    return check


@pytest.mark.parametrize(
    "line",
    [
        "1,t,p",
        '"1","t, ""u""",p',
        '1,"t\n\nu",p',
        "\n1,t,p",
        " 1 , é,",
        f"1,{'t' * 999},p",
        "#,t,p",
    ],
)
def test_regular_lines_are_split_in_bulk(line, compare):
    assert compare(f"a,b,y\n{ROWS}{line}\n{ROWS}") == 51


@pytest.mark.parametrize(
    "line",
    ["1,t", "1,t,p,q", "1,t,p,", ",,", ' ,"",\t', "\u00a0,,", " ", '1,5" by 6",p', '1,"t"u,p',
     '1,"t,p', '1, "t",p', ' 1,"t ",p', pytest.param(f"1,{'t' * 70_000},p", id="long")],
)  # fmt: skip
def test_irregular_lines_are_left_to_pythons_parser(line, compare):
    assert compare(f"a,b,y\n{ROWS}{line}\n{ROWS}") <= 10


def test_a_row_that_a_chunk_cuts_in_two_does_not_slow_the_others(compare, monkeypatch):
    monkeypatch.setattr(source, "_CHUNK_BYTES", 499)
    assert compare("a,b,y\n" + '1,"t\nu\nv",p\n' * 500) > 440


def test_columns_aligned_with_spaces(compare):
    rows = ROWS.replace(",", "  \t").replace("\n", " \n  ")
    assert compare(f"a b y\n{rows}") == 10
    for line in ("1 t\vu p", '1 "t u" p', "1 t\u00a0u p"):
        assert compare(f"a b y\n{rows}{line}\n") == 0


def test_an_error_names_its_line_after_rows_in_bulk(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_CHUNK_BYTES", 199)
    start = f'a,b,y\n{ROWS * 2}\n1,"t\nu",p\n{ROWS * 2}'
    for line, message in (("1,t", "line 165 has 2 cells"), ('1,"t"u,p', "line 165 cannot be read")):
        (tmp_path / "t.csv").write_text(f"{start}{line}\n{ROWS}")
        assert message in outcome(tmp_path / "t.csv")


def odd_text(draw):
    delimiter, quote_all = draw.choice(",,;\t| "), draw.random() < 0.2

    def cell():
        text = draw.choice(CELLS) if draw.random() < 0.03 else str(draw.randrange(99) / 4)
        is_quoted = quote_all or any(sign in text for sign in f'"\n{delimiter}')
        return '"' + text.replace('"', '""') + '"' if is_quoted else text

    rows = [["a", "b", "y"], *([cell(), cell(), cell()] for _ in range(120))]
    text = "".join(delimiter.join(row) + "\n" for row in rows)
    for at in draw.choices(range(len(text)), k=draw.choice([0, 0, 1, 2])):
        text = text[:at] + draw.choice(['"', " ", "\n", "\r", delimiter]) + text[at:]
    return text


def test_odd_texts_read_alike(compare, monkeypatch):
    draw, n_rows = random.Random(0), 0
    monkeypatch.setattr(column_builder, "BLOCK_ROWS", 50)
    for _ in range(150):
        monkeypatch.setattr(source, "_CHUNK_BYTES", draw.choice([101, 499, 2**20]))
        monkeypatch.setattr(packed, "_SHARE_BOUNDS", draw.choice([(16, 16), (999, 999)]))
        n_rows += compare(odd_text(draw))
    assert n_rows > 5000


@pytest.mark.parametrize("share", [4, 999])
@pytest.mark.parametrize("odd", [[], [" a\t", "e\u0301"], ["\u3000a", "\u200ba"], ["\x01", " a"]])
@pytest.mark.parametrize("first", ["b", pytest.param("b" * 999, id="long")])
def test_a_joined_text_is_collected_as_its_cells_are(first, odd, share, monkeypatch):
    monkeypatch.setattr(packed, "_SHARE_BOUNDS", (share, share))
    one_by_one, joined = packed.CellCollector(), packed.CellCollector()
    batches = [[first, "a", first], [""], ["a", *odd], list("cdefa"), [*odd, "g"]]
    for batch in batches:
        one_by_one.add(batch)
        joined.add(packed.SEPARATOR.join(batch))
    values, codes = joined.finish()
    assert [values[code] for code in codes] == [packed.clean_cell(c) for b in batches for c in b]
    assert (codes == one_by_one.finish()[1]).all()
    assert joined.padded() == one_by_one.padded()
