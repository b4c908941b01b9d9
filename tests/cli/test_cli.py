import subprocess
import sys

import gymnasium as gym
import pytest
from helpers import ROOT, figures, spawn

import mlmdp


def test_json_holds_the_attributes_of_the_result(cli):
    printed = cli("run", "riverswim", "--episodes", "2e2", "--seed", 3, "--json").json()
    assert list(printed) == [
        "episodes", "steps", "mean_return", "final_return", "regret", "stored", "seconds", "kernel",
    ]  # fmt: skip
    env = mlmdp.envs.riverswim()
    result = mlmdp.run(mlmdp.make_agent("ladder", env, seed=3), env, episodes=200, seed=3)
    assert figures(printed) == {key: getattr(result, key) for key in figures(printed)}
    assert result.final_return == pytest.approx(result.curve.mean_return[160:].mean())


def test_what_an_environment_prints_stays_out_of_the_json(cli, monkeypatch):
    def chatty():
        print("hello")
        return gym.make("CartPole-v1").unwrapped

    monkeypatch.setitem(
        gym.registry, "Chatty-v0", gym.envs.registration.EnvSpec("Chatty-v0", chatty)
    )
    done = cli("run", "Chatty-v0", "--horizon", 5, "--episodes", 2, "--json")
    assert done.json()["regret"] is None
    assert "hello" in done.err


@pytest.mark.parametrize("inside", [True, False])
def test_the_main_job_inside_and_outside_the_checkout(inside, tmp_path):
    done = spawn(
        "run", "FrozenLake-v1", "--agent", "sup-lsvi-ucb", "--horizon", 20, "--episodes", 500,
        cwd=ROOT if inside else tmp_path,
    )  # fmt: skip
    assert done.returncode == 0
    (warning,) = done.stderr.splitlines()
    assert warning.startswith(
        "mlmdp: warning: Sup-LSVI-UCB cannot leave exploration in 500 episodes"
    )
    for phrase in (
        "optimal play          0.199",
        "uniform play",
        "not left exploration",
        "alpha=1",
    ):
        assert phrase in done.stdout


def test_a_run_that_has_left_exploration_is_not_told_so(cli):
    options = "--set", "alpha=1", "--set", "eps_tol=0.3", "--episodes", 50_000
    done = cli("run", "linear", "--agent", "sup-lsvi-ucb", *options)
    assert done.status == 0
    assert "exploration" not in done.out


def test_uniform_play_is_measured_where_there_is_no_model(cli, tmp_path):
    done = cli("run", "CartPole-v1", "--horizon", 10, "--episodes", 3, "--plot", tmp_path / "p.png")
    assert "measured over" in done.out
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run FrozenLak-v1", "Did you mean FrozenLake-v1"),
        ("run linear --agent lader", "did you mean 'ladder'"),
        ("run linear --set alpah=1", "did you mean 'alpha'"),
        ("run linear --set ridge=0", "ridge is 0"),
        ("run linear --env-set size=3", "setting of linear"),
        ("run linear --episodes 0", "at least 1"),
        ("run linear --agent lin-ucb", "bandit algorithm"),
        ("run trap --horizon 4", "is a bandit"),
        ("run CliffWalking-v1", "--horizon"),
        ("run MountainCar-v0 --agent lsvi-ucb", "reward_range"),
        ("run absent.csv --label last", "No such file"),
        ("run linear --save absent/agent", "folder does not exist"),
        ("run linear --save same --plot same", "named twice"),
        ("run linear --plot curve.doc", "picture format"),
        ("verify Taxi-v4", "too slow"),
    ],
)
def test_mistakes_get_one_clear_line(arguments, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = cli(*arguments.split())
    assert (done.status, done.out) == (2, "")
    assert message in done.err
    assert not list(tmp_path.iterdir())


def test_info(cli):
    assert f"{mlmdp.__version__}\nkernel: {mlmdp.kernel()}" in cli("info").out


def test_import_and_help_load_nothing_slow():
    code = (
        "import sys, mlmdp._cli; mlmdp._cli.build_parser().format_help();"
        "print(*{'gymnasium', 'scipy', 'pandas', 'matplotlib', 'joblib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "\n"
