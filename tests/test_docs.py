"""The manual's examples and scripts run, its links lead somewhere, and it lists every name."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex

import pytest
from helpers import ABSENT, ROOT

import mlmdp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=name(p), marks=[pytest.mark.slow] * (p.stem in ("README", "fitted-q")))
        for p in PAGES
        if EXAMPLE.search(p.read_text("utf-8"))
    ],
)
def test_examples(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in EXAMPLE.findall(page.read_text("utf-8")):
        if language == "python":
            if any(re.search(rf"\b{package}\b", code) for package in ABSENT):
                continue
            exec(code, names)
            continue
        for command in re.findall(r"\bmlmdp (.*)", code):
            done = cli(*shlex.split(command, comments=True))
            assert done.status == 0, done.err


# What each script is meant to show, as a condition on its variables.
SCRIPTS = {
    "customer_journeys": lambda v: (
        v["customers"]["contact"].tolist() == ["newsletter", "discount"]
        and v["report"].verdict.startswith("The learned policy beats")
    ),
    "evaluate_log": lambda v: v["customers"]["offer"].tolist() == ["no coupon", "coupon"],
    "misspecification_study": lambda v: v["regrets"] == sorted(v["regrets"]),
    "own_features": lambda v: v["profits"]["ladder"] > v["profits"]["uniform"] + 200,
    "recommend_articles": lambda v: v["rate"] > 1.5 * v["uniform_rate"],
    "serve_with_workers": lambda v: (
        [v["learner"].bandit.rank({"age": age}, v["MENU"])[0] for age in (25, 70)]
        == ["cola", "tea"]
    ),
    "train_and_deploy": lambda v: min(v["returns"]) > -200,
}
STUDY = ROOT / "docs" / "examples" / "sepsis_study.py"


@pytest.mark.parametrize(
    "script", sorted(set(ROOT.glob("docs/examples/*.py")) - {STUDY}), ids=lambda p: p.stem
)
def test_scripts(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert SCRIPTS[script.stem](runpy.run_path(str(script), run_name="__main__"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot leave exploration")
def test_the_study_of_sepsis(tmp_path, monkeypatch):
    pytest.importorskip("icu_sepsis")
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(STUDY))
    report, study = script["main"](20, 1, jobs=1)
    assert 0 < report.loss < 0.1
    assert len(study.summary) == len(script["AGENTS"])
    assert (study.summary[["regret", "seconds", "memory"]] > 0).all(axis=None)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8").lower(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def test_the_api_reference_lists_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    modules = [mlmdp, mlmdp.adapters, mlmdp.envs, mlmdp.features, mlmdp.offline, mlmdp.tables]
    names = {f"{module.__name__}.{key}" for module in modules for key in module.__all__}
    names -= {"mlmdp.reference", *(module.__name__ for module in modules)}
    assert names - set(re.findall(r"^::: (\S+)", pages, re.MULTILINE)) == set()


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(mlmdp.__path__, "mlmdp.")]
    names = [n for n in names if not any(f"_{package}" in n for package in ("rlberry", *ABSENT))]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)
