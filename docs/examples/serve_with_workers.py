"""Serve a Bandit from several processes, any of which may be killed at any time.

Workers choose with the newest snapshot, and append decisions and feedback to their own logs. One
learner reads the logs and publishes snapshots. The visitors here are simulated.
"""

import json
import multiprocessing
import os
import pickle
import random
import tempfile
import uuid
from pathlib import Path

import mlmdp

WINDOW = 100_000  # the learner remembers this many ids, so feedback must come within as many
SNAPSHOTS_KEPT = 10
MENU = {"tea": {"hot": True, "price": 2}, "cola": {"hot": False, "price": 3}}


def snapshots(folder):
    return sorted(int(path.stem) for path in folder.glob("*.bandit"))


class Worker:
    def __init__(self, folder):
        # Each start has a new log, so that nothing is ever appended to a torn line.
        self.folder, self.log, self.snapshot = folder, folder / f"{uuid.uuid4().hex}.jsonl", None
        self.refresh()

    def refresh(self):
        newest = snapshots(self.folder)[-1]
        if newest != self.snapshot:  # it has no seed, so every load draws independently
            self.bandit, self.snapshot = mlmdp.load(self.folder / f"{newest}.bandit"), newest

    def choose(self, context, offer):
        """Log a decision, and only then return its id and its action."""
        choice, key = self.bandit.choose(context, offer), uuid.uuid4().hex
        self.write(id=key, snapshot=self.snapshot, context=context, offer=offer, **choice._asdict())
        return key, choice.action

    def feedback(self, key, reward):
        """Log the reward of any worker's decision. Sending it twice does no harm."""
        self.write(id=key, reward=reward)

    def write(self, **record):
        with self.log.open("ab") as log:
            log.write(json.dumps(record).encode() + b"\n")


class Learner:
    def __init__(self, folder):
        self.bandit, self.snapshot = mlmdp.Bandit(explore=0.05), 0
        self.offsets = {}  # the bytes read of each log
        self.recent = {}  # by id: what has come of a decision and its feedback, or None if learned
        self.folder, self.state = folder, folder / "learner.pickle"
        if self.state.exists():
            saved = pickle.loads(self.state.read_bytes())
            self.bandit, self.snapshot, self.offsets, self.recent = saved
        self.publish()

    def update(self):
        """Learn from the logs and publish a snapshot. Return whether anything was new."""
        before = sum(self.offsets.values())
        for log in self.folder.glob("*.jsonl"):
            self.read(log)
        if is_new := sum(self.offsets.values()) > before:
            self.publish()
        return is_new

    def read(self, log):
        """Take a log's new records, up to a number that lets the other logs keep pace."""
        with log.open("rb") as file:
            file.seek(self.offsets.setdefault(log.name, 0))
            for _, line in zip(range(WINDOW // 20), file, strict=False):
                if not line.endswith(b"\n"):  # its worker is still writing it, or was killed
                    break
                self.offsets[log.name] += len(line)
                self.join(json.loads(line))

    def join(self, record):
        """The feedback may be read before its decision, if another worker logged it."""
        joined = self.recent.setdefault(record["id"], {})
        if joined is not None:
            joined.update(record)
            if "action" in joined and "reward" in joined:
                action, features = joined["action"], joined["offer"][joined["action"]]
                self.bandit.learn(joined["context"], action, joined["reward"], features)
                self.recent[record["id"]] = None
        if len(self.recent) > 2 * WINDOW:
            self.recent = dict(list(self.recent.items())[-WINDOW:])

    def publish(self):
        """Save the state as one file, so that the bandit and the offsets can never disagree."""
        self.snapshot += 1
        with self.state.with_suffix(".partial").open("wb") as file:
            pickle.dump((self.bandit, self.snapshot, self.offsets, self.recent), file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, self.state)
        # The snapshot comes second, so that a restart never uses its number again.
        self.bandit.save(self.folder / f"{self.snapshot}.bandit")
        for number in snapshots(self.folder)[:-SNAPSHOTS_KEPT]:
            (self.folder / f"{number}.bandit").unlink()


def serve(folder, visitors):
    """Visitors over 45 prefer tea, and the others cola."""
    worker = Worker(folder)
    for visitor in range(visitors):
        if visitor % 100 == 0:
            worker.refresh()
        age = random.randrange(18, 80)
        key, drink = worker.choose({"age": age}, MENU)
        worker.feedback(key, random.random() < (0.6 if MENU[drink]["hot"] == (age > 45) else 0.2))


if __name__ == "__main__":
    folder = Path(tempfile.mkdtemp(prefix="service-", dir="."))
    learner = Learner(folder)
    workers = [multiprocessing.Process(target=serve, args=(folder, 1000)) for _ in range(2)]
    for worker in workers:
        worker.start()
    for worker in workers:
        while worker.is_alive():
            worker.join(0.2)
            learner.update()
    while learner.update():
        pass
    print(learner.bandit.explain({"age": 70}, MENU))
