"""`cluster`, for rows that are not independent, and the warning that asks for it."""

import numpy as np
import pandas as pd
import pytest

from mlmdp.tables import evaluate

pytestmark = pytest.mark.filterwarnings("error::mlmdp._support.notes.TableWarning")
OWN = "the log's own mean"


def make_log(random, n=100, size=30, spread=1.0, sticky=False):
    """No action matters. Each customer has a level of reward, and if `sticky` a single action."""
    who = np.repeat(np.arange(n), size)
    actions = random.integers(3, size=n)[who] if sticky else random.integers(3, size=len(who))
    rewards = spread * random.normal(size=n)[who] + random.normal(size=len(who))
    ages = random.uniform(18, 80, n).round(2)
    return pd.DataFrame({"customer": who, "age": ages[who], "a": actions, "r": rewards, "p": 1 / 3})


def test_the_interval_is_that_of_the_clusters_means(random):
    log = make_log(random, n=40, size=300).sample(frac=1, random_state=0)  # they span chunks
    report, means = evaluate(log, "a", "r", "p", cluster="customer"), log.groupby("customer")["r"]
    assert np.ptp(report.intervals[OWN]) == pytest.approx(2 * 2.023 * means.mean().sem(), rel=0.06)
    assert report.columns["customer"] == "the cluster"
    assert str(report).startswith("12,000 rows (40 clusters), of which ")
    assert report.effective_rows < 500


@pytest.mark.parametrize("propensity", ["p", None])
def test_an_action_for_each_cluster_raises_no_false_alarm(propensity, random):
    for _ in range(4):
        log = make_log(random, n=150, sticky=True)
        report = evaluate(log, "a", "r", propensity, cluster="customer", features=["age"])
        assert not any("tried" in note or "depend on" in note for note in report.notes)
        assert np.ptp(report.intervals["always 0"]) > 0.4  # 50 customers, and not 1,500 rows


def test_no_cluster_scores_a_policy_that_learned_from_it(random):
    """The columns tell the customers apart, but say nothing of a new one's taste."""
    who, actions = np.repeat(np.arange(40), 50), random.integers(2, size=2000)
    x, taste = random.normal(size=(40, 30))[who], np.tile([-1, 1], 20)[who]
    rewards = taste * (2 * actions - 1) + random.normal(size=2000)
    assert evaluate(x, actions, rewards, np.full(2000, 0.5), cluster=who).interval[0] < 0


def test_an_id_is_warned_of_only_if_its_rows_are_alike(random):
    with pytest.warns(UserWarning, match="give --cluster customer$") as caught:
        evaluate(make_log(random), "a", "r", "p", drop="customer")
    assert len(caught) == 1
    evaluate(make_log(random, spread=0), "a", "r", "p", drop="customer")
    evaluate(make_log(random).rename(columns={"customer": "customer_age"}), "a", "r", "p")


@pytest.mark.parametrize("sticky", [True, False])
@pytest.mark.parametrize("name", ["user_id", "email"])
def test_the_first_warning_asks_for_the_cluster(name, sticky, random):
    log = make_log(random, sticky=sticky).drop(columns="age")
    log[name] = [f"u{i}" for i in log.pop("customer")]
    with pytest.warns(UserWarning, match=".") as caught:
        evaluate(log.sample(frac=1, random_state=0), "a", "r", "p")
    messages = [str(warning.message) for warning in caught]
    assert messages[0].endswith(f"--cluster {name}")
    assert not any(name in message for message in messages[1:])


def test_episodes_are_not_also_called_clusters(random):
    log = make_log(random).assign(visit=np.tile(np.arange(30), 100))
    with pytest.warns(UserWarning, match="--episode customer") as caught:
        evaluate(log, "a", "r", "p")
    assert len(caught) == 1
    evaluate(log, "a", "r", "p", cluster="customer")


def test_blanks_are_clusters_of_their_own(random, cli, tmp_path):
    log = make_log(random)
    log.assign(customer=log["customer"].where(log["customer"] > 1)).to_csv(tmp_path / "log.csv")
    flags = "--action", "a", "--reward", "r", "--propensity", "p", "--cluster", "customer"
    assert cli("evaluate", tmp_path / "log.csv", *flags, "--json").json()["clusters"] == 98 + 60


def test_few_clusters(random):
    with pytest.warns(UserWarning, match="rest on 8 clusters of customer"):
        evaluate(make_log(random, n=8, size=200), "a", "r", "p", cluster="customer")
    with pytest.raises(ValueError, match="only 4 clusters"):
        evaluate(make_log(random, n=4), "a", "r", "p", cluster="customer")
