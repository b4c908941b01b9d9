"""The misfit, from play and from logs: its size, its places, its report and the command."""

import numpy as np
import pandas as pd
import pytest

import mlmdp
from mlmdp.features import Function, PerAction

pytestmark = pytest.mark.filterwarnings("ignore:no episode says how it ended")


def logged(seed, bend, episodes=600, length=3, noise=0.3, drift=0.0):
    """Rewards are linear in the observation, but for `bend` where obs[1] is high."""
    random = np.random.default_rng(seed)
    seen = random.uniform(-1, 1, (episodes, length + 1, 2))
    actions = random.integers(2, size=(episodes, length))
    rewards = actions * seen[:, :-1, 0] + bend * (seen[:, :-1, 1] > 0.75)
    rewards += random.normal(drift * np.arange(length), noise, rewards.shape)
    return [
        {"observations": x, "actions": a, "rewards": r}
        for x, a, r in zip(seen, actions, rewards, strict=True)
    ]


def is_shown(report):
    return report.misfit_interval[0] > 0


def test_the_misfit_is_the_size_of_what_the_features_miss():
    """For x uniform on [-1, 1], a line misses x squared by the root of 4/45."""
    x, noise = np.random.default_rng(0).uniform(-1, 1, (2, 4000))
    log = [
        {"observations": [a, 0], "actions": [0], "rewards": [3 * a * a + b]}
        for a, b in zip(x, noise, strict=True)
    ]
    report = mlmdp.diagnose(log)
    low, high = report.misfit_interval
    assert 0.9 * high < low < 3 * (4 / 45) ** 0.5 < high
    assert (report.episodes, report.steps, report.eps_mis, report.loss) == (4000, 4000, None, None)
    assert not is_shown(mlmdp.diagnose(log, Function(lambda a: [1, a * a], PerAction(2, 1))))


def test_it_rises_with_the_planted_error():
    reports = [
        mlmdp.diagnose(mlmdp.envs.linear(horizon=2, eps_mis=x), episodes=3000)
        for x in (0, 0.1, 0.3)
    ]
    assert list(map(is_shown, reports)) == [False, True, True]
    assert reports[0].misfit < reports[1].misfit < reports[2].misfit < 0.3 * 3
    assert "start from eps_tol=0.1" in " ".join(reports[1].notes)


@pytest.mark.slow
def test_false_alarms_are_rare_and_a_real_error_is_found():
    def alarms(bend):
        return sum(is_shown(mlmdp.diagnose(logged(seed, bend, 300))) for seed in range(30))

    assert alarms(0) <= 3 <= 27 <= alarms(0.6)


def test_the_place_of_the_error_is_named():
    report = mlmdp.diagnose(logged(0, 1))
    assert report.places["place"][0].startswith("obs[1] from 0.")
    assert report.places["misfit"][0] > report.misfit_interval[1]
    assert "largest at obs[1]" in " ".join(report.notes)
    assert "not an upper bound" in report.notes[-1]


def test_an_error_in_the_transitions_alone_is_found(random):
    log = []
    for x in random.uniform(-1, 1, 500):
        log.append({"observations": [x, x * x, 0], "actions": [0, 0], "rewards": [x, x * x]})
    assert mlmdp.diagnose(log).places["place"].tolist().count("step 0") == 1


def test_rounding_is_no_misfit():
    log = logged(0, 0, 100, 1, noise=0)
    for episode in log:
        episode["rewards"] = episode["rewards"].astype(np.float32)
    report = mlmdp.diagnose(log)
    assert (is_shown(report), len(report.places)) == (False, 0)


def test_a_line_that_the_features_fit_does_not_hide_the_rest():
    """A tenth of the steps has the mean error that was predicted for it."""
    features = mlmdp.features.Fourier([-1, -1, -8], [1, 1, 8], 5, p=32)
    env = mlmdp.envs.make("Pendulum-v1", 50)
    predicted, found, _ = mlmdp.diagnose(env, features, 80, stationary=True)._calibration
    assert np.ptp(found) == pytest.approx(np.ptp(predicted), rel=0.3)


def test_episodes_that_a_table_cuts_short_raise_no_false_alarm(cli, random, tmp_path):
    rows = []
    for episode in range(6000):
        for _ in range(random.integers(1, 5)):
            x = random.integers(5) / 4
            done = random.random() < 0.05 + 0.9 * x
            rows.append((episode, x, random.integers(2), random.normal(1, 0.1), done))
            if done:
                break
    pd.DataFrame(rows, columns=list("exard")).to_csv(path := tmp_path / "log.csv", index=False)
    flags = "--episode", "e", "--action", "a", "--reward", "r", "--done", "d", "--json"
    assert cli("diagnose", path, *flags).json()["misfit_interval"][0] == 0


def test_episodes_that_cannot_tell_are_no_all_clear():
    few = mlmdp.diagnose("CartPole-v1", episodes=8)
    assert few.misfit_interval[1] > 10
    blind = Function(lambda obs: [1.0], PerAction(1, 3))
    for report in (few, mlmdp.diagnose("MountainCar-v0", blind, 10, horizon=20)):
        assert "cannot tell good features from bad" in report.notes[0]
        assert "Nothing here speaks against" not in " ".join(report.notes)


def test_a_change_with_the_step_is_a_misfit_only_if_steps_are_pooled():
    log = logged(0, 0, 200, drift=0.5)
    assert [is_shown(mlmdp.diagnose(log, stationary=x)) for x in (None, True)] == [False, True]


def test_the_units_and_the_order_of_the_columns_do_not_matter():
    log = logged(0, 1, 200)
    scaled = [
        x | {"rewards": 1e6 * x["rewards"], "observations": x["observations"][:, ::-1] / 1e4}
        for x in log
    ]
    assert mlmdp.diagnose(scaled).misfit == pytest.approx(1e6 * mlmdp.diagnose(log).misfit)


def test_a_seed_fixes_the_report_and_the_environment_is_left_alone():
    env = mlmdp.envs.make("CartPole-v1")
    env.reset(seed=5)
    before = env.np_random.bit_generator.state
    reports = [str(mlmdp.diagnose(env, PerAction(4, 2), 40, seed)) for seed in (0, 0, 1)]
    assert reports[0] == reports[1] != reports[2]
    assert env.np_random.bit_generator.state == before


def test_the_command(cli, tmp_path):
    log = logged(0, 1, 300)
    pd.DataFrame(
        (i, *x["observations"][step], "ab"[x["actions"][step]], x["rewards"][step])
        for i, x in enumerate(log)
        for step in range(3)
    ).to_csv(tmp_path / "log.csv", index=False, header=["who", "age", "$x$", "offer", "profit"])
    printed = cli(
        "diagnose", tmp_path / "log.csv", "--episode", "who", "--action", "offer", "--reward",
        "profit", "--json", "--plot", tmp_path / "log.png",
    ).json()  # fmt: skip
    assert (printed["eps_mis"], printed["steps"]) == (None, 900)
    assert printed["places"][0]["place"].startswith("$x$ from 0.")
    assert (tmp_path / "log.png").read_bytes().startswith(b"\x89PNG")
    done = cli("diagnose", "linear", "--horizon", 2, "--env-set", "eps_mis=0.2", "--episodes", 50)
    assert done.out.splitlines()[1].split()[0] == "eps_mis"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((logged(0, 0, 5),), "episodes"),
        ((logged(0, 0, 20), None, 50), "a log has its own"),
        ((logged(0, 0, 20), PerAction(2, 1)), "different actions"),
        ((logged(0, 0, 20), lambda obs: obs[None, None]), "a row for each"),
        ((logged(0, 0, 20), lambda obs: np.full((2, 2), np.nan)), "NaN"),
        (("linear", None, 2), "episodes"),
        ((pd.DataFrame({"a": [1]}),), "not a table"),
        ((__file__,), "not a table"),
        (("linear", mlmdp.LinUCB(2)), "agent.features"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mlmdp.diagnose(*arguments)
