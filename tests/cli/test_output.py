"""A command loses no output, and destroys no file that it was not meant to replace."""

import os
import subprocess
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import COMMAND, lines

import mlmdp

posix = pytest.mark.skipif(os.name != "posix", reason="these names and limits are those of POSIX")


@pytest.fixture
def folder(cli, tmp_path, monkeypatch):
    """The working folder, with a table, a model of it and a user's other files."""
    monkeypatch.chdir(tmp_path)
    x = np.arange(1200)
    table = pd.DataFrame({"x": x / 7, "a": x % 2, "r": x % 3})
    (tmp_path / "t.csv").write_text(lines(table))
    (tmp_path / "notes").write_text("my notes\n")
    table.to_parquet(tmp_path / "other.parquet")
    cli("run", "t.csv", "--label", "a", "--linear", "--save", "model")
    return tmp_path


@posix
@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "link"])
def test_output_to_a_descriptor_keeps_what_is_behind_it(name, folder, cli):
    (folder / "link").symlink_to("/dev/stdout")
    with open("notes", "ab") as file:
        command = [*COMMAND, "predict", "model", "t.csv", "--out", name]
        subprocess.run(command, stdout=file, check=True)
    assert (folder / "notes").read_text() == "my notes\n" + cli("predict", "model", "t.csv").out


@posix
@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("arguments", [["predict", "model", "t.csv"], ["run", "--help"]])
def test_output_that_is_cut_short_is_an_error(arguments, unbuffered, folder):
    done = subprocess.run(
        ["sh", "-c", 'ulimit -f 1; exec "$@" > out', "sh", *COMMAND, *arguments],
        env=os.environ | {"PYTHONUNBUFFERED": unbuffered, "PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 2
    assert done.stderr.startswith("mlmdp: error: standard output: File too large")


def test_output_is_the_same_in_a_pipe_and_in_a_file(folder, cli):
    cli("predict", "model", "t.csv", "--out", "out.csv")
    done = subprocess.run([*COMMAND, "predict", "model", "t.csv"], capture_output=True, check=True)
    assert done.stdout == (folder / "out.csv").read_bytes()


@pytest.mark.parametrize(
    "command",
    [
        "run linear --episodes 5 --save notes",
        "run linear --episodes 5 --plot notes",
        "evaluate t.csv --action a --reward r --save other.parquet",
        "replay t.csv --action a --reward r --save notes",
        "play model CartPole-v1 --gif notes",
        "predict model t.csv --out other.parquet",
        "predict model t.csv --out second.model",
    ],
)
def test_a_file_of_another_kind_is_not_replaced(command, folder, cli):
    mlmdp.LinUCB(2).save("second.model")
    before = (path := folder / command.split()[-1]).read_bytes()
    done = cli(*command.split())
    assert (done.status, "would be overwritten" in done.err) == (2, True)
    assert path.read_bytes() == before


@pytest.mark.parametrize("picture", ["p.png", "p.svg", "p.pdf", "p.jpg"])
def test_an_empty_file_or_one_of_the_same_kind_is_replaced(picture, folder, cli):
    (folder / "empty").touch()
    for _ in range(2):
        assert (
            cli("run", "linear", "--episodes", 5, "--save", "empty", "--plot", picture).status == 0
        )
    assert cli("predict", "model", "t.csv", "--out", "notes").status == 0


def test_an_input_is_known_under_another_name(folder, cli):
    os.link("t.csv", "same.csv")
    assert "named twice" in cli("predict", "model", "t.csv", "--out", "same.csv").err


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_scores_are_not_all_held_at_once(flags, folder, cli):
    log = pd.DataFrame({"a": np.arange(2000) % 40, "r": np.arange(2000) % 7 / 7})
    mlmdp.tables.evaluate(log, "a", "r").agent.save("policy")
    (folder / "new.csv").write_text("x\n" + "1\n" * 6000)
    tracemalloc.start()
    try:
        assert cli("predict", "policy", "new.csv", "--scores", "--out", "out", *flags).status == 0
        assert tracemalloc.get_traced_memory()[1] < 0.6 * os.path.getsize("out")
    finally:
        tracemalloc.stop()
