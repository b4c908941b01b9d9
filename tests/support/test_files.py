"""Writing files: who can read them meanwhile, and which names fail, and when."""

import os
import stat

import pytest

import mlmdp
from mlmdp._support import files

pytestmark = pytest.mark.skipif(os.name != "posix", reason="modes and links are those of POSIX")


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.mark.parametrize("before", [0o600, 0o640, 0o666])
def test_no_one_reads_the_new_file_who_could_not_read_the_old(before, tmp_path):
    (path := tmp_path / "mine").write_text("old")
    path.chmod(before)
    with files.replacing(path) as file:
        assert mode(file.name) == 0o600
        file.write(b"new")
    assert (mode(path), path.read_text()) == (before, "new")


def test_a_new_file_has_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    mlmdp.LinUCB(2).save(tmp_path / "agent")
    assert mode(tmp_path / "agent") == mode(tmp_path / "usual")


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="only root can change an owner")
@pytest.mark.parametrize("allowed", [True, False])
def test_the_owner_and_group_stay_or_the_group_gains_nothing(allowed, tmp_path, monkeypatch):
    (path := tmp_path / "theirs").touch(0o640)
    os.chown(path, 1234, 1234)
    if not allowed:
        monkeypatch.delattr(os, "chown")
    mlmdp.LinUCB(2).save(path)
    found = path.stat().st_uid, path.stat().st_gid, mode(path)
    assert found == ((1234, 1234, 0o640) if allowed else (0, os.getegid(), 0o600))


@pytest.mark.parametrize("name", ["a" * 255, "語" * 80, "🙂" * 63], ids=len)
def test_every_legal_name(name, cli, tmp_path):
    for _ in range(2):
        assert cli("run", "linear", "--episodes", 5, "--checkpoint", tmp_path / name).status == 0
    assert os.listdir(tmp_path) == [name]


def test_another_programs_partial_files_are_kept(tmp_path):
    (theirs := tmp_path / ".agent.0123abcd.partial").touch()
    files.write_text(tmp_path / "agent", [])
    assert theirs.exists()


@pytest.mark.parametrize("flag", ["--save", "--checkpoint", "--plot"])
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("astray", "links to"),
        ("circle", "circle"),
        ("a" * 256, "too long"),
        ("file/below", "folder does not exist"),
        ("absent/", "folder"),
    ],
    ids=lambda text: text[:10],
)
def test_what_cannot_be_written_fails_before_the_run(flag, name, message, cli, tmp_path):
    (tmp_path / "astray").symlink_to(tmp_path / "absent" / "agent")
    (tmp_path / "circle").symlink_to(tmp_path / "circle")
    (tmp_path / "file").touch()
    done = cli("run", "linear", "--episodes", 10**15, flag, f"{tmp_path}/{name}")
    assert (done.status, message in done.err) == (2, True)
    assert sorted(os.listdir(tmp_path)) == ["astray", "circle", "file"]


def test_compare_checks_its_files_before_it_runs(tmp_path):
    (tmp_path / "summary.csv").symlink_to(tmp_path / "absent" / "summary.csv")
    with pytest.raises(FileNotFoundError, match="links to"):
        mlmdp.compare("linear", ["uniform"], episodes=10**15, out=tmp_path)


def test_a_link_stays_a_link(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "agent")
    mlmdp.LinUCB(2).save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert mlmdp.load(tmp_path / "agent").features.d == 2
