"""Tables with a row for each step of an episode."""

import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from episode_logs import BEST, NAMES, balance, play, table, true_value

import mlmdp
from mlmdp.tables._encoding.dataset import ReadOptions
from mlmdp.tables._offpolicy.episode_columns import EpisodeKeys
from mlmdp.tables._offpolicy.episode_table import episodes_of
from mlmdp.tables._offpolicy.log import Log

FLAGS = "--action", "offer", "--reward", "profit", "--episode", "customer"


def evaluate(log, **options):
    return mlmdp.tables.evaluate(log, "offer", "profit", **{"episode": "customer"} | options)


def read(frame, step="week", done=None, **options):
    keys = EpisodeKeys("customer", step, done)
    return episodes_of(
        Log(frame, "offer", "profit", None, ReadOptions(), episodes=keys, **options)
    )[0]


def contents(log):
    return [x.tolist() for x in (log.observations, log.actions, log.rewards, log.terminated)]


def mentions(log, text):
    return any(text in note for note in log.notes)


@pytest.fixture(scope="module")
def report():
    return evaluate(table(500), step="week")


def test_from_a_table_to_a_policy(report):
    def act(loyalty, step):
        return NAMES.index(report.agent.act({"loyalty": loyalty, "town": "Bern", "x": 1}, step))

    assert report.interval[0] < true_value(act) == BEST < report.interval[1]
    assert report.intervals["always sell"][0] < 4 < report.intervals["always sell"][1]
    assert report.columns["week"] == "the step"


def test_predict_and_act_agree(report):
    frame = table(20, seed=1).assign(loyalty=lambda f: f["loyalty"] * 7.0)
    frame.loc[3, "loyalty"], frame.loc[5, "town"] = np.nan, "Chur"
    expected = report.agent.act_batch(frame, frame["week"] - 1).tolist()
    assert set(expected) == set(NAMES)
    with pytest.warns(UserWarning, match="Chur|missing|first row here"):
        assert mlmdp.tables.predict(report.agent, frame).tolist() == expected
        assert mlmdp.tables.predict(report.agent, frame.drop(columns="week")).tolist() == expected
    with pytest.raises(ValueError, match="row 1: give each row's step, counted from 1"):
        mlmdp.tables.predict(report.agent, frame.assign(week=0))


def test_the_command(report, cli, tmp_path):
    table(500).sample(frac=1, random_state=0).to_csv(path := tmp_path / "log.csv", index=False)
    saved, plot = tmp_path / "policy", tmp_path / "values.png"
    found = cli("evaluate", path, *FLAGS, "--json", "--save", saved, "--plot", plot).json()
    assert (found["value"], found["episodes"]) == (report.value, 500) and plot.exists()
    assert cli("evaluate", path, *FLAGS, "--json", "--model", saved).json()["value"] == report.value
    (tmp_path / "new.csv").write_text("town,loyalty,n\nBern,2,2\nBern,2,4\n")
    done = cli("predict", saved, tmp_path / "new.csv", "--step", "n", "--scores")
    rows = [line.split(",") for line in done.out.split()]
    assert [row[0] for row in rows] == ["offer", "nurture", "sell"]
    assert float(rows[1][1]) > float(rows[1][2])
    assert "--episode" in cli("evaluate", path, *FLAGS[:4], "--step", "week").err
    assert "independent rows" in cli("evaluate", path, *FLAGS, "--half-life", 9).err


def test_a_policy_of_the_users():
    def rule(row, step):
        assert row["week"] == step + 1 and row["town"] in ("Bern", "Genf")
        return NAMES[row["loyalty"] >= 3]

    low, high = evaluate(table(500), model=rule).interval
    assert low < BEST < high < low + 1.5
    with pytest.warns(UserWarning, match="looks like episodes"):
        myopic = mlmdp.tables.evaluate(table(seed=1), "offer", "profit", drop=["customer"]).agent
    found = evaluate(table(500), model=myopic)
    assert found.interval[0] < 4 < found.interval[1]


def test_a_policy_from_a_file_plays_the_task(cli, tmp_path):
    log = play(gym.make("CartPole-v1", max_episode_steps=100), balance, 10)
    frames = [
        pd.DataFrame(one["observations"][:-1], columns=list("xvaw")).assign(
            customer=i, offer=one["actions"], profit=one["rewards"]
        )
        for i, one in enumerate(log)
    ]
    pd.concat(frames).to_csv(path := tmp_path / "log.csv", index=False)
    assert cli("evaluate", path, *FLAGS, "--save", tmp_path / "p").status == 0
    played = cli("play", tmp_path / "p", "CartPole-v1", "--horizon", 100, "--episodes", 2, "--json")
    assert played.json()["mean_return"] == 100


DAYS = pd.Timestamp("2024-01-29") + pd.to_timedelta([0, 0, 1, 4, 15], "D")


@pytest.mark.parametrize(
    "times",
    [
        [0, 0, 1, 2, 3],
        [0, 9, 10, 100, 1000],
        [0, 0.5, 0.75, 2, 10],
        DAYS,
        DAYS.strftime("%d.%m.%Y"),
        DAYS.strftime("%m/%d/%Y %H:%M"),
        ["", "2024-01-01T09:00+05:00", "2024-01-01T06:00Z", "2024-01-01T07:00Z", "2024-01-02"],
    ],
)
def test_rows_are_sorted_by_any_kind_of_time(times):
    frame = table(20)
    shuffled = frame.assign(week=np.array(times)[frame["week"]]).sample(frac=1, random_state=0)
    assert contents(read(shuffled)) == contents(read(frame))


def test_without_a_step_column():
    frame = table(20)
    interleaved = frame.sort_values("week", kind="stable").drop(columns="week")
    assert contents(read(interleaved, None)) == contents(read(frame))
    dated = frame.assign(date=DAYS[frame["week"]]).drop(columns="week")
    assert mentions(read(dated.sample(frac=1, random_state=0), None), "give --step date")
    assert not mentions(read(dated, None), "give --step")


def changed(row, **cells):
    frame = table(20).astype(object).assign(done=False)
    for name, cell in cells.items():
        frame.loc[row, name] = cell
    return frame


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (table(20).drop(index=13), "episode c3 .* has a gap between week 1 and week 3"),
        (table(20).drop(index=12), "episode c3 .* begins with week 2"),
        (changed(13, week=1), "episode c3 .* has week 1 more than once"),
        (changed(13, week=None), "row 14, of episode c3"),
        (changed(13, profit=None), "episode c3 .* has no profit in row 14.*--blank-reward"),
        (changed(13, offer=None), "episode c3 .* has no offer in row 14"),
        (changed(15, offer=None), "episode c3 .* has no offer in row 16, its last, but has a"),
        (changed(13, customer=None), "customer is blank in row 14"),
        (changed(13, done=True), "episode c3 .* goes on after row 14"),
        (table(20).assign(customer=range(80)), "no episode has a second step"),
    ],
)
def test_an_error_names_the_episode(frame, message):
    with pytest.raises(ValueError, match=message):
        read(frame)


def test_termination_and_truncation():
    frame = table(20).drop(index=[3, 7])
    frame["left"] = np.where(frame.index.isin([2, 11]), "Yes", None)
    assert np.flatnonzero(read(frame, done="left").terminated).tolist() == [0, 2]
    assert mentions(read(frame, done="left"), "2 terminated, 17 truncated at 4 steps, 1 cut short")
    guessed = read(frame.drop(columns="left"))
    assert np.flatnonzero(guessed.terminated).tolist() == [0, 1]
    assert mentions(guessed, "taken to terminate in its last row, but for those of 4 steps")
    last = ~frame.duplicated("customer", keep="last")
    assert contents(read(frame.drop(columns="left").assign(done=last))) == contents(guessed)
    with pytest.raises(ValueError, match="column town holds 'Bern'"):
        read(frame, done="town")


def test_columns_that_give_the_future_away():
    frame = table(40)
    leaky = frame.assign(
        next_loyalty=frame["loyalty"].shift(-1, fill_value=0),
        churned=(frame["week"] == 4) & (frame["town"] == "Bern"),
    )
    assert contents(read(leaky)) == contents(read(frame))
    assert mentions(read(leaky), "give --done churned")
    total = frame.assign(total=frame.groupby("customer")["profit"].transform("sum"))
    assert mentions(read(total), "warning: total nearly duplicates an episode's return")


def test_a_last_row_may_hold_only_an_observation():
    frame = table(20)
    finals = frame[frame["week"] == 4].assign(week=5, offer=None, profit=np.nan)
    log = read(pd.concat([frame, finals], ignore_index=True))
    assert contents(log) == contents(read(frame)) and not mentions(log, "warning")


def test_a_lone_column_lists_states_however_many():
    frame = table(200).drop(columns="town")
    frame["loyalty"] = [f"s{i % 100}" for i in range(len(frame))]
    log = read(frame)
    assert log.discrete and len(np.unique(log.observations)) == 100


def test_available_actions():
    frame = table(20)
    frame["can"] = np.where(frame["offer"] == "sell", "sell|nurture", "nurture")
    assert read(frame, available="can").allowed.tolist() == [
        [True, x == "sell"] for x in frame["offer"]
    ]


def warns(frame):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        notes = mlmdp.tables.evaluate(frame, "offer", "profit").notes
    return next((note for note in notes if "looks like episodes" in note), "")


def test_a_table_of_episodes_gets_a_warning():
    frame = table()
    assert "week counts the rows of each customer" in warns(frame.sample(frac=1, random_state=0))
    assert "an action changes loyalty" in warns(frame.drop(columns="week"))
    dated = frame.assign(week=DAYS[frame["week"]]).sample(frac=1, random_state=0)
    assert "an action changes loyalty" in warns(dated)
    assert "step counts up" in warns(
        frame.drop(columns="customer").rename(columns={"week": "step"})
    )
    named = frame[["customer", "offer", "profit"]].rename(columns={"customer": "episode"})
    assert warns(named).endswith("--episode episode")


def test_customers_who_return_do_not():
    random = np.random.default_rng(0)
    frame = table().assign(loyalty=random.integers(5, size=800))
    frame["week"] = np.arange(800) % 7
    frame["customer"] = random.permutation(frame["customer"])
    assert not warns(frame)


def test_a_policy_knows_its_log_with_other_columns_and_in_another_order(report):
    frame = table(500).assign(budget=1_000 + np.arange(2_000) % 7)
    again = evaluate(frame[frame.columns[::-1]], step="week", model=report.agent)
    assert again.value == pytest.approx(report.value, abs=0.15)
    with pytest.warns(UserWarning, match="fitted to episodes of this log"):
        evaluate(frame[:800], step="week", model=report.agent)
    with pytest.raises(ValueError, match="give --episode COL"):
        evaluate(frame, episode=None, model=report.agent)


def test_act_keeps_to_the_actions_that_a_row_lists():
    frame = table(100).assign(can="nurture|sell")
    policy, row = evaluate(frame, available="can").agent, {"loyalty": 0, "town": "Bern"}
    cells = ["nurture|sell", "Sell", ["sell"], "sell, upsell", None]
    expected = ["nurture", "sell", "sell", "sell", "nurture"]
    assert [policy.act(row | {"can": cell}) for cell in cells] == expected
    assert policy.act_batch(pd.DataFrame({"can": cells} | row)).tolist() == expected
    assert policy.explain(row | {"can": "sell"}).action == policy.act(row, 0, ["sell"]) == "sell"
    assert policy.act_batch([row] * 2, 0, [["sell"], NAMES]).tolist() == ["sell", "nurture"]
    with pytest.warns(UserWarning, match="obs lacks can"):
        assert policy.act(row) == "nurture"
    with pytest.raises(ValueError, match="list at least one of those"):
        policy.act(row | {"can": "upsell"})


def test_a_column_that_holds_an_episodes_outcome():
    frame = table(60).drop(index=range(3, 120, 4))
    frame["status"] = np.where(frame.index < 120, "left", "open")
    assert mentions(read(frame), "status nearly duplicates an episode's length")
    frame["done"] = (frame["status"] == "left") & (frame["week"] == 3)
    assert mentions(read(frame), "status nearly duplicates whether an episode terminates")
    assert not mentions(read(frame.drop(columns="status")), "duplicates")


def test_episodes_that_begin_at_different_times():
    frame = table(20)
    late = read(frame.drop(index=range(0, 40, 4)))
    assert mentions(late, "warning: 10 episodes begin after week 1")
    calendar = read(frame.assign(week=frame["week"] + frame.index // 4))
    assert mentions(calendar, "taken for a calendar") and not mentions(calendar, "warning")


def test_one_episode_that_outlasts_the_time_limit():
    frame = table(30).assign(done=False)
    log = read(pd.concat([frame, frame[12:16].assign(week=[5, 6, 7, 8], done=[0, 0, 0, 1])]))
    assert contents(log) == contents(read(frame)) and log.time_limit == 4
    assert mentions(log, "29 episodes were truncated at 4 steps and only 1 went on")


def test_other_commands_do_not_wait_for_the_solvers_to_be_imported():
    code = "import sys, mlmdp.tables; sys.exit('scipy.optimize' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
