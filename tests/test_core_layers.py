"""The core's imports run down its layers. lint-imports holds Python's, but cannot read Cython."""

import re

import pytest
from helpers import ROOT

CORE = ROOT / "mlmdp_fast"
# Lowest first. A module may import from its own entry and from earlier rows.
LAYERS = [
    ["common"],
    ["inputs"],
    ["lsvi.sample_store"],
    ["lsvi.plan", "lsvi.rescaling", "lsvi.tabular_model"],
    ["lsvi.rule", "lsvi.noise_ratio"],
    ["lsvi.rules", "lsvi.incremental"],
    ["lsvi.engine", "fitted_q", "bandit"],
    ["offline"],
    ["runtime"],
]
# The three learners share nothing but what is below all of them.
SEPARATE = {"lsvi", "fitted_q", "bandit"}
IMPORT = re.compile(r"^\s*(?:from\s+([\w.]+)\s+c?import\s+\(?\s*(\w+)|c?import\s+([\w.]+))", re.M)


def place(module):
    for row, entries in enumerate(LAYERS):
        for entry in entries:
            if f"{module}.".startswith(f"mlmdp_fast.{entry}."):
                return row, entry
    raise LookupError(f"{module} is in no layer: add it to LAYERS")


def forbidden_imports(module, source):
    row, entry = place(module)
    for package, name, plain in IMPORT.findall(source):
        imported = plain or f"{package}.{name}"
        if imported.startswith(("mlmdp.", ".")) or imported == "mlmdp":
            yield imported
        elif imported.startswith("mlmdp_fast."):
            its_row, its_entry = place(imported)
            learners = {entry.split(".")[0], its_entry.split(".")[0]} & SEPARATE
            if its_entry != entry and (its_row >= row or len(learners) > 1):
                yield imported


def test_no_import_climbs():
    paths = [path for path in CORE.rglob("*.p[xy][dix]") if path.stem != "__init__"]
    found = [
        (path.name, imported)
        for path in paths
        for imported in forbidden_imports(
            ".".join(path.relative_to(ROOT).with_suffix("").parts), path.read_text("utf-8")
        )
    ]
    assert paths
    assert found == []


@pytest.mark.parametrize(
    ("module", "line", "allowed"),
    [
        ("bandit.core", "from mlmdp_fast.common.ridge cimport Ridge", True),
        ("lsvi.rules.ladder", "from mlmdp_fast.lsvi.rule cimport Rule", True),
        ("common.ridge", "from mlmdp_fast.lsvi.rule cimport Rule", False),
        ("common.ridge", "    import mlmdp_fast.runtime.agent", False),
        ("lsvi.rule", "from mlmdp_fast.lsvi.rules.ladder cimport (\n    Ladder)", False),
        ("lsvi.rules.ladder", "from mlmdp_fast.lsvi cimport engine", False),
        ("fitted_q.learner", "from mlmdp_fast.lsvi.plan cimport Plan", False),
        ("runtime.agent", "from mlmdp import features", False),
        ("lsvi.plan", "from .engine cimport Engine", False),
    ],
)
def test_which_imports_are_allowed(module, line, allowed):
    assert (not list(forbidden_imports(f"mlmdp_fast.{module}", line))) == allowed
