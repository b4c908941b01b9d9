import json
import os
import signal
import subprocess
import sys
import time

import gymnasium as gym
import pytest
from helpers import figures, spawn

import mlmdp
from mlmdp._runs import checkpoint as _checkpoint
from mlmdp._runs import rollouts, run_identity
from mlmdp.features import PerAction

# The command, saving after every slice of its run.
EAGER = [
    sys.executable,
    "-c",
    "import sys, mlmdp._runs.checkpoint as c, mlmdp._cli as cli;"
    "c.Checkpoint._is_due = lambda self: True; sys.exit(cli.main())",
]


def start(command, *arguments):
    return subprocess.Popen(
        [*command, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )  # fmt: skip


def wait_for_a_save(process, path):
    before = path.stat().st_mtime_ns if path.exists() else None
    while process.poll() is None and (not path.exists() or path.stat().st_mtime_ns == before):
        time.sleep(0.005)


@pytest.mark.parametrize(
    "task",
    [
        ("linear", "--agent", "sup-lsvi-ucb", "--set", "alpha=1", "--episodes", 150_000),
        ("FrozenLake-v1", "--horizon", 20, "--episodes", 4000),
    ],
    ids=lambda task: task[0],
)
@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="these signals are those of POSIX")
def test_kills_and_signals_change_no_figure(task, cli, tmp_path):
    path = tmp_path / "run"
    arguments = "run", *task, "--json", "--checkpoint", path
    for number, status in [(signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)]:
        process = start(EAGER, *arguments)
        wait_for_a_save(process, path)
        process.send_signal(number)
        out, err = process.communicate(timeout=120)
        assert (process.returncode, out) == (status, "")
        assert "Traceback" not in err
    resumed = cli(*arguments).json()
    assert figures(resumed) == figures(cli("run", *task, "--json").json())
    assert cli(*arguments).json() == resumed
    assert mlmdp.load(path).stored == resumed["stored"]
    assert [file.name for file in tmp_path.iterdir()] == ["run"]


def table():
    rows = [[i % 7, i % 3] for i in range(3000)]
    return mlmdp.tables.LabelledTable(rows, [row[0] > 3 for row in rows])


@pytest.mark.parametrize(
    ("make", "episodes"),
    [
        (lambda: mlmdp.envs.trap(5000), None),
        (table, None),
        (lambda: mlmdp.envs.make("CartPole-v1", 20), 12),
    ],
)
def test_a_run_resumes_after_every_slice(make, episodes, tmp_path, monkeypatch):
    def go(**options):
        env = make()
        return mlmdp.run(mlmdp.make_agent("ladder", env, seed=1), env, episodes, 1, **options)

    update, stops = _checkpoint.Checkpoint.update, []

    def stop_now_and_then(self, seconds):
        if self._statistics.done >= (len(stops) + 1) * self._statistics.episodes / 4.5:
            stops.append(self._statistics.done)
            self._signal = signal.SIGINT
        update(self, seconds)

    expected = figures(go())
    monkeypatch.setattr(rollouts, "SLICE_SECONDS", 0)
    monkeypatch.setattr(_checkpoint.Checkpoint, "update", stop_now_and_then)
    for _ in range(4):
        with pytest.raises(KeyboardInterrupt):
            go(checkpoint=tmp_path / "run")
    assert figures(go(checkpoint=tmp_path / "run")) == expected


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (["riverswim"], "task"),
        (["linear", "--env-set", "eps_mis=0.1"], "task"),
        (["linear", "--seed", 1], "seed"),
        (["linear", "--episodes", 2000], "episodes"),
        (["linear", "--agent", "rlsvi"], "agent"),
        (["linear", "--set", "alpha=2"], "settings"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(other, cause, cli, tmp_path):
    path = tmp_path / "run"
    cli("run", "linear", "--checkpoint", path)
    before = path.read_bytes()
    done = cli("run", *other, "--checkpoint", path)
    assert done.status == 2
    assert cause in done.err
    assert path.read_bytes() == before


def test_a_file_that_is_no_checkpoint_is_kept(cli, tmp_path):
    (tmp_path / "notes").write_text("mine")
    cli("run", "linear", "--save", tmp_path / "agent")
    assert "not a saved" in cli("run", "linear", "--checkpoint", tmp_path / "notes").err
    assert "not a checkpoint" in cli("run", "linear", "--checkpoint", tmp_path / "agent").err
    assert (tmp_path / "notes").read_text() == "mine"


def test_ctrl_c_stops_the_loop_in_the_core():
    """The run would take years, so ending at all shows that the signal got through."""
    code = """
import mlmdp, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
env = mlmdp.envs.linear()
mlmdp.run(agent := mlmdp.make_agent("sup-lsvi-ucb", env), env, 1)
threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
mlmdp.run(agent, env, 10**15)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=300)
    assert b"KeyboardInterrupt" in done.stderr


def test_the_installed_command_prints_json_alone(tmp_path):
    out = spawn("run", "trap", "--json", "--checkpoint", tmp_path / "run").stdout
    assert json.loads(out)["episodes"] == 400_000


def test_only_on_another_platform_may_a_tasks_last_bits_differ(tmp_path, monkeypatch):
    def go(factor):
        task = mlmdp.envs.linear()
        env = mlmdp.envs.FiniteMDP(task.transitions, task.rewards * factor, 5, task.features)
        return mlmdp.run(
            mlmdp.make_agent("lsvi-ucb", env, 0), env, 9, 0, checkpoint=tmp_path / "run"
        )

    first = figures(go(1))
    with pytest.raises(ValueError, match="differs in task"):
        go(1 - 1e-16)
    monkeypatch.setattr(run_identity, "_PLATFORM", "another")
    assert figures(go(1 - 1e-16)) == pytest.approx(first)
    with pytest.raises(ValueError, match="differs in task"):
        go(1 - 1e-5)


def test_a_wrappers_setting_makes_another_task(tmp_path):
    def go(factor):
        env = gym.wrappers.TransformReward(gym.make("CartPole-v1"), lambda r: factor * r)
        return mlmdp.run(
            mlmdp.Uniform(PerAction(4, 2), 5, seed=0), env, 3, 0, checkpoint=tmp_path / "run"
        )

    assert go(2).mean_return == go(2).mean_return == 10
    with pytest.raises(ValueError, match="differs in task"):
        go(3)
