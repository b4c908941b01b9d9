"""The planted faults and the ablations quote the source, and must follow it when it changes."""

import itertools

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


def test_no_two_faults_overlap():
    """They are all planted in one copy."""
    places = sorted(
        (file, (ROOT / file).read_text("utf-8").index(before + right + after) + len(before), right)
        for path in LISTS
        if path.parent.name == "faults"
        for file, _, before, right, after, _ in read_faults(path)
    )
    for (file, start, right), (other, next_start, _) in itertools.pairwise(places):
        assert file != other or start + len(right) <= next_start, (file, right)
