"""The planted faults and the ablations quote the source, and must follow it when it changes."""

import pytest
from helpers import ROOT
from planted_faults import read_faults

LISTS = [*sorted((ROOT / "tests" / "faults").glob("*.txt")), *ROOT.glob("bench/*ablations.txt")]


@pytest.mark.parametrize("path", LISTS, ids=lambda path: path.name)
def test_each_fault_has_one_place_in_the_source(path):
    faults = read_faults(path)
    lost = [
        (file, before + right + after)
        for file, _, before, right, after, _ in faults
        if (ROOT / file).read_text("utf-8").count(before + right + after) != 1
    ]
    assert faults
    assert lost == []
