"""The example of several workers, in real processes of which some are killed."""

import collections
import importlib
import json
import multiprocessing
import os
import threading

import numpy as np
import pytest
from helpers import ROOT

import mlmdp

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs" / "examples")  # which spawned processes inherit
    monkeypatch.setattr(
        module := importlib.import_module("serve_with_workers"), "SNAPSHOTS_KEPT", 99
    )
    return module


def halt(pipe):
    """Tell the test that this process is where it should be killed, and stay there."""
    pipe.send("halted")
    threading.Event().wait(120)


def work(pipe, folder):
    """Serve as the test asks. None makes it halt in the middle of a line of feedback."""
    example = importlib.import_module("serve_with_workers")
    worker = example.Worker(folder)
    while request := pipe.recv():
        ages, feedback = request
        worker.refresh()
        for key, reward in feedback:
            worker.feedback(key, reward)
        offers = [{"tea": {"price": 2 + age % 3}, "cola": {"price": 3}} for age in ages]
        pipe.send([worker.choose({"age": a}, o) for a, o in zip(ages, offers, strict=True)])
    with worker.log.open("ab") as log:
        log.write(json.dumps({"id": pipe.recv(), "reward": 1}).encode())
    halt(pipe)


def learn(pipe, folder, replacements):
    """Halt with new feedback learned, once that many of the update's two files are in place."""
    example = importlib.import_module("serve_with_workers")
    example.SNAPSHOTS_KEPT = 99
    learner, steps = example.Learner(folder), [os.replace] * replacements
    os.replace = lambda *paths: steps.pop()(*paths) if steps else halt(pipe)
    learner.update()


@pytest.fixture
def start():
    processes = []

    def start(function, *arguments):
        ours, theirs = SPAWN.Pipe()
        processes.append(SPAWN.Process(target=function, args=(theirs, *arguments)))
        processes[-1].start()
        theirs.close()  # so that a crash ends our wait
        return processes[-1], ours

    yield start
    for process in processes:
        process.kill()
        process.join()


def answer(pipe):
    assert pipe.poll(600), "the process is stuck"
    return pipe.recv()


def kill(process, pipe):
    assert answer(pipe) == "halted"
    process.kill()
    process.join()


def test_no_feedback_is_lost_or_repeated_and_the_probabilities_are_true(example, start, tmp_path):
    learner, ages = example.Learner(tmp_path), list(range(20, 80)) * 2
    workers, rewarded = [start(work, tmp_path) for _ in range(2)], collections.Counter()

    def ask(worker, ages, decisions=()):
        worker[1].send((ages, [(key, action == "tea") for key, action in decisions]))
        return answer(worker[1])

    first, second = (ask(worker, ages) for worker in workers)
    # Both have the same snapshot and requests, and toss fair coins: these bounds are 6 sigma out.
    assert 27 < sum(a == b for (_, a), (_, b) in zip(first, second, strict=True)) < 93

    ask(workers[0], [], second[:4] + first[:4] + first[:2])
    learner.update()
    third = ask(workers[0], ages, first[4:60] + second[:40])
    workers[0][1].send(None)
    workers[0][1].send(third[0][0])
    kill(*workers[0])
    kill(*start(learn, tmp_path, 0))
    ask(workers[1], ages, third[1:50] + first[:10])
    kill(*start(learn, tmp_path, 1))

    learner = example.Learner(tmp_path)
    ask(workers[1], ages, third[40:] + second[40:60])
    assert learner.update() and not learner.update()
    rewarded.update(action for _, action in first[:60] + second[:60] + third[1:])
    summary = example.Worker(tmp_path).bandit._data_summary()
    assert dict(zip(summary.identifiers, summary.action_weights, strict=True)) == rewarded

    lines = [line for log in tmp_path.glob("*.jsonl") for line in log.read_text().splitlines()]
    decisions = [record for record in map(json.loads, lines) if "action" in record]
    used = {n: mlmdp.load(tmp_path / f"{n}.bandit") for n in {d["snapshot"] for d in decisions}}
    assert (len(decisions), len(used)) == (5 * 120, 4)
    for one in decisions:
        stated = used[one["snapshot"]].probabilities(one["context"], one["offer"])
        assert one["probability"] == stated[one["action"]]
    assert np.ptp([one["probability"] for one in decisions]) > 0.4


def test_feedback_may_come_first_and_memory_is_bounded(example, tmp_path, monkeypatch):
    monkeypatch.setattr(example, "WINDOW", 100)
    monkeypatch.setattr(example, "SNAPSHOTS_KEPT", 2)
    learner = example.Learner(tmp_path)
    for key in range(500):
        learner.join({"id": key, "reward": 1})
        late = {"context": {}, "offer": {"tea": {"price": 2}}, "action": "tea"}
        learner.join({"id": key - 40} | late)
        assert len(learner.recent) <= 200
    summary = learner.bandit._data_summary()
    assert (summary.action_weights, list(summary.features)) == ([460], ["price"])
    learner.publish(), learner.publish()
    assert example.snapshots(tmp_path) == [2, 3]
