"""A save removes what killed ones left, and disturbs neither a live one nor a reader."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import mlmdp
from mlmdp._support import files

WRITER = """
import sys
from mlmdp._support import files
with files.replacing(sys.argv[1]) as file:
    print("writing", flush=True)
    sys.stdin.read()
"""


def test_the_next_save_removes_only_a_dead_writers_file(tmp_path):
    path = tmp_path / "agent"
    command = [sys.executable, "-c", WRITER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline().strip() == b"writing"
        (partial,) = tmp_path.iterdir()
        os.utime(partial, (1e9, 1e9))  # on Windows, a file that was just written is left alone
        mlmdp.Bandit().save(path)
        assert partial.exists()
        writer.kill()
        writer.wait()
    mlmdp.Bandit().save(tmp_path / "other")
    assert sorted(os.listdir(tmp_path)) == ["agent", "other"]


def test_writers_of_one_file_do_not_disturb_each_other(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: files.write_text(tmp_path / "f", [str(i % 10) * 999]), range(200)))
    assert len(set((tmp_path / "f").read_text())) == 1
    assert os.listdir(tmp_path) == ["f"]


def test_a_save_outlasts_a_reader(tmp_path):
    (path := tmp_path / "f").write_text("old")
    with open(path) as reader:
        threading.Timer(0.2, reader.close).start()
        files.write_text(path, ["new"])
    assert path.read_text() == "new"
