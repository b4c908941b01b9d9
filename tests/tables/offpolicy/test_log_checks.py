"""Each defect of a log gets a warning with its cause, and a log without it gets none."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import mlmdp
from mlmdp.tables import evaluate, predict, replay, train
from mlmdp.tables._encoding.dataset import ReadOptions
from mlmdp.tables._offpolicy.estimate_checks import confounders
from mlmdp.tables._offpolicy.log import Log

N = 3000


def with_warnings(function, log, *columns, **options):
    """The result, and the warnings that Python's users get, which must also be in its notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(log, "a", "r", *columns, **options)
    texts = [str(warning.message) for warning in caught]
    assert all(warning.filename == __file__ for warning in caught)
    if function is not train:
        assert [n[9:] for n in result.notes if n.startswith("warning: ")] == texts
    return result, "\n".join(texts)


def log_warnings(log, propensity=None):
    """The warnings of the checks that need no reward model."""
    notes = Log(log, "a", "r", propensity, ReadOptions()).notes
    return "\n".join(note for note in notes if note.startswith("warning: "))


def make_log(random, p_b, mean, **columns):
    """`p_b` is the probability of action B, and `mean` maps taking B to the mean reward."""
    took = random.random(N) < p_b
    return pd.DataFrame(
        {
            "x": random.normal(size=N).round(3),
            **columns,
            "a": np.where(took, "B", "A"),
            "r": (random.random(N) < mean(took)).astype(int),
            "p": np.where(took, p_b, 1 - p_b),
        }
    )


@pytest.fixture
def sound(random):
    return make_log(random, 0.5, lambda took: 0.3 + 0.2 * took)


@pytest.fixture
def targeted(random):
    """No action matters, but B mostly went to those who buy anyway."""
    vip = random.random(N) < 0.5
    return make_log(random, np.where(vip, 0.9, 0.1), lambda _: 0.2 + 0.6 * vip, vip=vip * 1)


@pytest.mark.parametrize("function", [evaluate, replay, train])
@pytest.mark.parametrize("order", ["x", "a", "r"])
def test_a_sound_log_gets_no_warning_however_it_is_sorted(function, order, sound):
    log = sound.assign(x=sound["x"].round()).sort_values(order, kind="stable")
    assert (
        with_warnings(function, log, "p")[1]
        == with_warnings(function, log.drop(columns="p"))[1]
        == ""
    )


def test_targeting_without_propensities(targeted):
    log = targeted.drop(columns="p")
    assert "they depend on vip, so the estimate is biased" in with_warnings(replay, log)[1]
    for columns in (["x", "vip", "a", "r"], ["a", "r", "x", "vip"]):
        report, text = with_warnings(evaluate, log[columns])
        assert (report.interval[0] < 0.5 < report.interval[1], text) == (True, "")


@pytest.mark.parametrize("function", [evaluate, replay, train])
@pytest.mark.parametrize("name", ["p", "propensity", "w"])
def test_a_propensity_among_the_features(function, name, targeted):
    text = with_warnings(function, targeted.rename(columns={"p": name}))[1]
    assert f"{name} looks like a propensity, and was left out" in text
    assert f"--propensity {name}" in text


def test_a_fraction_that_is_not_a_propensity_stays(sound, random):
    report, text = with_warnings(
        evaluate, sound.drop(columns="p").assign(share=random.uniform(0.3, 1, N))
    )
    assert (report.columns["share"][:7], text) == ("numbers", "")


@pytest.mark.parametrize(
    ("name", "centre", "outcome"),
    [
        ("prob", 0.25, "was left out"),
        ("prob", 0.9, "is among"),  # too large for four actions
        ("prob", 0.1, "is among"),  # too small
        ("fraction", 0.25, None),  # of the right size, but unrelated to the logging policy
        ("p2", 0.9, None),
    ],
)
def test_a_suspected_propensity_must_behave_like_one(name, centre, outcome, random):
    log = pd.DataFrame({"a": random.integers(4, size=N), "r": random.integers(2, size=N)})
    log[name] = centre + random.uniform(-0.01, 0.01, N)
    found = re.findall("looks like a propensity, and (was left out|is among)", log_warnings(log))
    assert found == [outcome] * bool(outcome)


@pytest.mark.parametrize("function", [evaluate, replay])
@pytest.mark.parametrize("known", [True, False])
def test_an_action_never_tried_in_some_rows(function, known, random):
    member = random.random(N) < 0.5
    log = make_log(random, 0.5 * member, lambda took: 0.1 + 0.7 * took, member=member * 1)
    result, text = (
        with_warnings(function, log, "p")
        if known
        else with_warnings(function, log.drop(columns="p"))
    )
    assert "B was never tried where member is 0" in text
    assert result.interval[0] - 0.01 < 0.45 < result.interval[1] + 0.01
    assert predict(result.agent, {"x": [0, 0], "member": [0, 1]}).tolist() == ["A", "B"]
    if function is evaluate:
        assert np.isnan(result.baselines["always B"])
        assert result.verdict.endswith("Read the warning before you rely on this.")


def test_an_action_that_is_absent_by_accident_gets_no_warning(random):
    few = np.arange(N) % 60 == 0
    log = make_log(random, np.where(few, 0.02, 0.5), lambda took: 0.5, few=few)
    log.loc[few, ["a", "p"]] = "A", 0.98
    log.loc[0, ["a", "p"]] = "C", 0.01
    report, text = with_warnings(evaluate, log, "p")
    assert "B was never tried" not in text
    assert any("B was hardly tried where few is True" in note for note in report.notes)


def test_a_column_that_follows_from_the_action(sound):
    log = sound.assign(cost=np.where(sound["a"] == "A", 2, 5))
    assert "give --drop cost" in with_warnings(evaluate, log, "p")[1]


def test_one_tiny_propensity(sound):
    log = sound.assign(r=sound["a"] == "B")
    log.loc[(row := log["r"].argmax()), "p"] = 0.001
    cause = f"the smallest propensity is 0.001, in row {row + 1}"
    assert cause in with_warnings(replay, log, "p")[1]
    report, text = with_warnings(evaluate, log, "p")
    assert (report.value, cause in text) == (pytest.approx(1, abs=0.01), True)


def test_clipped_weights(sound):
    log = sound.assign(r=sound["a"] == "B")
    row = log["r"].argmax()
    for propensity, clipped in ((1 / 290, False), (1 / 310, True)):  # a tenth of the rows is 300
        log.loc[row, "p"] = propensity
        assert ("weights were clipped" in with_warnings(evaluate, log, "p")[1]) == clipped


def test_a_policy_whose_actions_the_log_seldom_took(random):
    log = make_log(random, 0.02, lambda took: 0.1 + 0.8 * took)
    assert "because the log seldom took the policy's" in with_warnings(evaluate, log, "p")[1]


def test_a_model_whose_actions_lack_support_in_a_few_rows(sound, random):
    model = evaluate(sound, "a", "r", "p").agent
    new = np.arange(N) % 20 == 0
    log = make_log(random, 0.5 * ~new, lambda took: 0.5, new=new)
    text = with_warnings(evaluate, log, "p", model=model)[1]
    assert "in 5% of the rows the model takes an action that the log never tried" in text


def test_few_effective_rows(sound):
    assert "because 60 rows are few for 2 actions" in with_warnings(evaluate, sound[:60], "p")[1]
    assert "the half-life leaves" in with_warnings(evaluate, sound, "p", half_life=20)[1]


@pytest.mark.parametrize(
    ("propensity", "message"), [(0.2, "do not fit the log"), (1, "cover only 5")]
)
def test_propensities_that_are_wrong(propensity, message, sound):
    assert message in with_warnings(evaluate, sound.assign(p=propensity), "p")[1]


@pytest.mark.parametrize(
    ("action", "factor", "policy"),
    [("B", 1.3, "the learned policy"), ("A", 1.3, None), ("A", 4, "uniform play")],
)
def test_propensities_that_are_too_large_for_one_action(action, factor, policy, random):
    """The learned policy always takes B."""
    log = make_log(random, 0.5 if action == "B" else 0.8, lambda took: 0.3 + 0.4 * took)
    log.loc[log["a"] == action, "p"] *= factor
    text = with_warnings(evaluate, log, "p")[1]
    assert re.findall(r"cover only \d+% of (.*?),", text) == [policy] * bool(policy)


def test_rounded_propensities_are_accepted():
    log = pd.DataFrame({"a": ["A", "B"] * 20_000, "r": [0, 0, 1, 1] * 10_000})
    assert log_warnings(log.assign(p=0.48), "p") == ""
    assert "do not fit the log" in log_warnings(log.assign(p=0.45), "p")


@pytest.mark.parametrize("function", [evaluate, replay, train])
@pytest.mark.parametrize(("name", "known"), [("z", True), ("z", False), ("opened", False)])
def test_a_column_that_came_after_the_action(function, name, known, sound, random):
    log = sound.assign(r=random.random(N) < 0.3)
    log[name] = random.random(N) < np.where(log["a"] == "B", 0.2 + 0.6 * log["r"], 0.05)
    log = log[[name, *sound]] if name == "opened" or known else log
    text = (
        with_warnings(function, log, "p")
        if known
        else with_warnings(function, log.drop(columns="p"))
    )[1]
    assert f"{name} looks like an outcome" in text


def test_a_column_that_duplicates_the_reward(sound, random):
    text = with_warnings(evaluate, sound.assign(spent=sound["r"] * random.gamma(2, 9, N)), "p")[1]
    assert "spent looks like an outcome, as it nearly duplicates r" in text


def test_a_column_that_duplicates_a_continuous_reward(sound, random):
    log = sound.assign(r=random.normal(size=N))
    assert "nearly duplicates r" in log_warnings(log.assign(z=log["r"] + log["x"] / 4), "p")
    assert log_warnings(log.assign(z=log["r"] + log["x"] / 2), "p") == ""


def test_drift_counts_only_if_it_differs_between_the_actions(random):
    late = np.arange(N) >= N / 2
    assert log_warnings(make_log(random, 0.5, lambda took: 0.2 + 0.5 * late), "p") == ""
    assert "--half-life" in log_warnings(make_log(random, 0.5, lambda b: 0.2 + 0.5 * late * b), "p")


@pytest.mark.parametrize("function", [evaluate, replay, train])
def test_an_outlier_is_named_and_the_rest_is_learned(function, random):
    log = make_log(random, 0.5, lambda took: 0)
    log["r"] = (random.random(N) < np.where((log["x"] > 0) == (log["a"] == "B"), 0.7, 0.3)) * 1
    log.loc[7, "r"] = 500
    result, text = with_warnings(function, log, "p")
    assert "too heavy-tailed for the interval to be trusted: its outlier 500, in row 8" in text
    chosen = predict(getattr(result, "agent", result), log)
    assert np.mean((chosen == "B") == (log["x"] > 0)) > 0.85


def test_several_outliers_do_not_decide_the_policy(random):
    log = make_log(random, 0.5, lambda took: 0.3 + 0.4 * took)
    log.loc[:3, ["a", "r"]] = "A", 500
    assert set(predict(with_warnings(evaluate, log, "p")[0].agent, log)) == {"B"}


def test_rewards_that_are_too_rare(sound):
    assert (
        "in only 5 of the rows" in with_warnings(evaluate, sound.assign(r=sound.index < 5), "p")[1]
    )
    assert "0 in every row" in with_warnings(evaluate, sound.assign(r=0), "p")[1]
    sparse = sound.assign(r=50 * (sound.index % 120 == 0))
    assert "of the rows used" in with_warnings(replay, sparse, "p", agent="uniform")[1]
    assert with_warnings(evaluate, sparse, "p")[1] == ""


def test_a_confounder_that_the_features_lack(random):
    time = np.linspace(0, 1, N)
    drifting = make_log(random, 0.1 + 0.8 * time, lambda _: 0.1 + 0.5 * time)
    assert (
        "depend on the order of the rows" in with_warnings(evaluate, drifting.drop(columns="p"))[1]
    )
    assert with_warnings(evaluate, drifting, "p")[1] == ""
    shop, keen = random.integers(150, size=N), random.random(150)
    shops = make_log(random, 0.1 + 0.8 * keen[shop], lambda _: 0.8 * keen[shop], shop=shop)
    assert "and r depend on shop" in with_warnings(evaluate, shops.drop(columns="p"))[1]


def test_a_biased_reward_model_does_not_make_small_groups_a_confounder(sound, random):
    """Each row's residual follows its own action, but says nothing of the rest of its group."""
    frame = sound.assign(visitor=random.permutation(N) // 2)
    log = Log(frame, "a", "r", "p", ReadOptions())
    assert list(confounders(log, log.propensities, log.actions * 1.0)) == []


def test_one_decision_in_several_rows(sound):
    assert (
        "repeat the columns of another" in with_warnings(evaluate, pd.concat([sound] * 3), "p")[1]
    )


@pytest.mark.parametrize("digits", [0, 9])
@pytest.mark.parametrize("kind", ["policy", "bandit"])
def test_a_model_that_has_learned_from_the_log(kind, digits, sound, random):
    """With no digits, rows recur by coincidence, and only the whole log can be recognised."""
    first, other = (make_log(random, 0.5, lambda took: 0.3 + 0.2 * took) for _ in range(2))
    for log in (first, other):
        log["x"] = random.normal(size=N).round(digits)
    model = evaluate(first, "a", "r", "p").agent
    if kind == "bandit":
        model = mlmdp.Bandit(seed=0)
        for x, action, reward in zip(first["x"], first["a"], first["r"], strict=True):
            model.learn({"x": x}, action, reward)
    grown = pd.concat([first, other[: 500 * bool(digits)]])[::-1]
    assert "trained on rows of this log" in with_warnings(evaluate, grown, "p", model=model)[1]
    assert with_warnings(evaluate, other, "p", model=model)[1] == ""


def test_the_command_prints_each_warning_once(targeted, cli, tmp_path):
    targeted.to_csv(tmp_path / "log.csv", index=False)
    for command in ("evaluate", "replay"):
        done = cli(command, tmp_path / "log.csv", "--action", "a", "--reward", "r")
        assert done.err.count("mlmdp: warning: p looks like a propensity") == 1
